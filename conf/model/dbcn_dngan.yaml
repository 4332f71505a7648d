# DBCN, regularised by a denoiser.
_target_: dbt_lightning.models.DBCNDNGAN
iterations: 10
subsets: 9
beta: 3.0
delta: 1.5
warm_up: 7
beta_red: 0.5
denoisers: pretrained:dngan  # or a checkpoint, a sweep folder, or a list of them
