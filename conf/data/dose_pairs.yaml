# Low-dose scans, labelled with reconstructions at a high dose.
defaults: [auto, _self_]
_target_: dbt_lightning.training.DosePairs
dose_ratio: 100
exposure_spread: 1.3
specks_per_cm3: 40
training: {photons: 1000}
