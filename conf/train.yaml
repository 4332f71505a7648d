# `dbt train`. Later entries win, and the command line wins over all.
defaults:
  - schema: geometry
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
projector: null  # {_target_: module.Class}, for physics of your own
monitor: null  # the logged measure that chooses best.ckpt: val/psnr_db, or val/loss without labels
monitor_mode: null  # min or max, for a measure of your own
photons: ${hints.photons}  # per unbinned pixel, or a list to mix
baselines: ${hints.baselines}
init: null
like: null  # a scan whose scanner, tube, detector and dose are to be simulated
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
