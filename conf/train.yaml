# `dbt train`. A null that is marked "auto" is settled from the model's `training` hints and the geometry.
defaults:
  - schema: geometry
  - _self_
  - geometry: mammo890i
  - data: auto
  - detector: ideal
  - loss: auto
  - optimizer: soap
  - trainer: default
  - logger: wandb
  - launcher: null
  - search: null
  - model: dir_dbtnet
  - experiment: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

geometry:
  binning: null  # auto
loss: {mse: null, l1: null, ssim: null, perceptual: null, adversarial: null}  # each term's weight
photons: null  # auto; per unbinned pixel, or a list to mix
baselines: null  # auto
init: null
freeze: []
resume: null
checkpoint_every_n_steps: 100
seed: 0
out: null  # a new folder in runs/
overwrite: false

hydra:
  output_subdir: null
  sweep:
    subdir: .
