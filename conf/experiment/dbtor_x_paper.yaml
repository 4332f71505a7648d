# @package _global_
# Michielsen et al., section II: pixels of 0.25 mm and voxels of 1.0 x 0.75 x 0.75. The paper gives neither the
# network's size nor its schedule, so these are DBToR's (assumed).
defaults:
  - override /geometry: siemens_inspiration
  - override /data: dbt_volumes
  - override /loss: mse
  - override /optimizer: adam
  - override /model: dbtor_x
geometry: {binning: 1, detector_shape: [958, 1219], pixel_mm: [0.25, 0.25], voxel_mm: [1.0, 0.75, 0.75]}
photons: 16000
model: {iterations: 10, filters: 64, state_channels: 5, data_shortcut: false, bf16: false}
data: {batch_size: 1, band_rows: null, split: [106, 4, 32], reuse: 1}
optimizer: {lr: 1.0e-4, schedule: cosine, warmup_steps: 0}
trainer: {max_steps: 100000, gradient_clip_val: null}
