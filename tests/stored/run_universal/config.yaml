format_version: 1
geometry:
  name: mammo890i
  source_to_detector_mm: 700
  pivot_mm: 20
  gap_mm: 20
  views: 9
  first_angle_deg: -20
  last_angle_deg: 20
  angles_deg: null
  detector_turn: 0.0
  beam: cone
  half_cone: true
  detector_shape: [512, 1024]
  pixel_mm: [0.198, 0.198]
  detector_offset_mm: [0.0, 0.0]
  flip_rows: false
  flip_cols: false
  volume_shape: [12, 160, 320]
  voxel_mm: [1.75, 0.15, 0.15]
  volume_center_mm: null
  vectors: null
  binning: 32
  keep_views: null
data: {batch_size: 1, band_rows: null, patch: null, reuse: 3, tissue_patches: null, thickness_slack_mm: null, thickness_error_mm: null,
  specks_per_cm3: null, xray_errors: null, recipe: null, tissues: null, gland_percent: null, calcifications: null, val_cases: 1,
  test_cases: 1, phantoms: null, folds: null, fold: null, split: null, cache: null, cache_dir: null, cache_gb: null, num_workers: null,
  name: dbt_volumes}
loss: {mse: 1.0, name: mse}
callbacks: {}
photons: [1000, 4000, 16000]
baselines: []
init: null
freeze: []
checkpoint_every_n_steps: 100
seed: 0
out: run_universal
overwrite: true
detector: {blur_sigma_pixels: 0, readout_photons: 0, mtf: null, name: ideal}
xray: {anode: null, filter: null, filter_mm: null, kvp: null, paddle_mm: 2.4, support_mm: 1.0, absorber: se, absorber_mm: null,
  scatter: true, scatter_scale: 1.0, scatter_photons: 60000000, spectrum: null, name: ideal}
optimizer:
  algorithm: soap
  lr: 0.003
  betas: [0.9, 0.99]
  weight_decay: 0.0
  schedule: cosine
  decay: 0.5
  decay_steps: 1000
  warmup_steps: 20
  ramp_steps: null
  name: soap
trainer: {max_steps: 3, val_check_interval: 50, check_val_every_n_epoch: null, num_sanity_val_steps: 0, accelerator: cpu,
  devices: 1, gradient_clip_val: 1.0, log_every_n_steps: 10, inference_mode: false, enable_progress_bar: false}
logger: {_target_: pytorch_lightning.loggers.CSVLogger, name: csv}
model:
  rounds: 1
  widths: [2, 2]
  scale_per_mm: 0.05
  name: universal
