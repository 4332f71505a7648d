# Coronal slices and their fan-beam sinograms, at the three noise levels of the DBToR paper.
defaults: [auto, _self_]
_target_: dbt_lightning.training.CoronalSlices
training: {photons: [4000, 16000, 64000], batch_size: 4}
