# Your own scans, which bring their geometry. Without labels, use loss=view_split or loss=dose_split.
defaults: [auto, _self_]
_target_: dbt_lightning.training.ScanFolder
folder: ???
simulated_share: null  # of the steps, on simulated pairs for your scanner; null is 0.5 for init= on unlabelled DBT, and else 0
