# Your own scan files, with labels. They bring their geometry.
defaults: [auto, _self_]
_target_: dbt_lightning.training.ScanFolder
folder: ???
