# @package _global_
# What made pretrained:dir_dbtnet2, on the paper's own voxels. Add init=pretrained:dir_dbtnet.
defaults:
  - override /geometry: mammo890i
  - override /model: dir_dbtnet
  - override /xray: w_al
geometry: {binning: 1}
model: {iterations: 6, x_steps: 3, filters: 8, context_filters: 32}
data: {batch_size: 1, band_rows: 12, reuse: 4, recipe: varied, lesions: realistic, specks_per_cm3: 6, val_cases: 2, test_cases: 2}
optimizer: {lr: 2.0e-3, ramp_steps: 30}
trainer: {max_steps: 300, val_check_interval: 100, gradient_clip_val: 0.2}
checkpoint_every_n_steps: 25
baselines: []
