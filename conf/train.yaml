# `dbt train`. Later entries win, and the command line wins over all.
defaults:
  - schema: train  # the keys of a geometry, and those that belong to no group: see `dbt train --help`
  - _self_
  - geometry: mammo890i
  - data: auto
  - detector: ideal
  - xray: ideal
  - loss: auto
  - optimizer: soap
  - trainer: default
  - logger: wandb
  - callbacks: null
  - module: null  # a LightningModule of your own
  - launcher: null
  - search: null
  - model: dir_dbtnet
  - experiment: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

# What suits the model, the data and a laptop. The DataModule's and the model's own hints replace these.
hints:
  binning: null
  photons: null
  baselines: null
  batch_size: null
  band_rows: null
  patch: null
  reuse: null
  lr: 1.0e-3
  max_steps: 500

geometry:
  binning: ${hints.binning}
data:  # data/auto.yaml has the other keys that all DataModules share
  batch_size: ${hints.batch_size}
  band_rows: ${hints.band_rows}  # train on bands of this many detector rows; null takes whole volumes
  patch: ${hints.patch}  # the side of a slice-wise model's patches; null takes whole slices
  reuse: ${hints.reuse}  # samples cut from each phantom
loss: {mse: null, l1: null, ssim: null, perceptual: null, adversarial: null, view_split: null, dose_split: null}  # weights
callbacks: {}
photons: ${hints.photons}
baselines: ${hints.baselines}

hydra:
  output_subdir: null
  sweep:
    subdir: .
