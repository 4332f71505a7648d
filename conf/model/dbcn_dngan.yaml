# DBCN, regularised by a denoiser.
_target_: dbt_lightning.models.DBCNDNGAN
iterations: 10
subsets: 3
beta: 1.0
delta: 3.0
warm_up: 8
beta_red: 0.1
denoisers: pretrained:dngan  # or a checkpoint, a sweep folder, or a list of them
