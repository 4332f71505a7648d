# As many_scanners, with realistic lesions, implants, slabs, and breasts that run off the detector.
defaults: [many_scanners, _self_]
_target_: dbt_lightning.training.VariedBreasts
