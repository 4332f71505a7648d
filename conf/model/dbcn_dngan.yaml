# DBCN, regularised by a denoiser.
_target_: dbt_lightning.models.DBCNDNGAN
iterations: 10
subsets: 3
beta: 0.5
delta: 1.0
warm_up: 7
beta_red: 0.5
denoisers: pretrained:dngan  # or a checkpoint, a sweep folder, or a list of them
