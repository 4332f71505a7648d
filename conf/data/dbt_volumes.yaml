# Compressed breasts and their tomosynthesis scans.
defaults: [auto, _self_]
_target_: dbt_lightning.training.DBTVolumes
training: {photons: [1000, 4000, 16000]}
