# Pendant breasts, with sparse-view and full-view cone-beam CT.
defaults: [auto, _self_]
_target_: dbt_lightning.training.BreastCT
every: 3  # the model is given every third view
target: fdk  # of all views; or first, phantom
slab: null  # true: the volume is a cut from a longer breast
training: {photons: 400}
