# @package _global_
# Su et al. 2021, section IV: 30 passes over 1,000 phantoms, on whole volumes of 30 x 512 x 1024.
defaults:
  - override /geometry: mammo890i
  - override /data: dbt_volumes
  - override /loss: mse
  - override /optimizer: adam
  - override /model: dir_dbtnet
geometry: {binning: 1}
model: {iterations: 10, x_steps: 5, z_steps: 1, filters: 16, hidden_layers: 2, cnn_input: z, data_step: plain, bf16: false}
data:
  batch_size: 1
  band_rows: null
  phantoms: 1104
  val_cases: 4
  test_cases: 100
  reuse: 1
  cache: true
  cache_gb: 40
  tissues: dir_dbtnet_paper
  gland_percent: [13.7, 25.6]
  calcifications: test
optimizer: {lr: 1.0e-5, schedule: step, decay: 0.98, decay_steps: 1000, warmup_steps: 0}
trainer: {max_steps: 30000, gradient_clip_val: null}
