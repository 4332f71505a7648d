# @package _global_
# What made pretrained:dir_dbtnet.
defaults:
  - override /geometry: mammo890i
  - override /model: dir_dbtnet
geometry: {binning: 4}
model: {iterations: 6, x_steps: 3, filters: 8, context_filters: 32}
data: {batch_size: 1, band_rows: 16, reuse: 6, recipe: varied, specks_per_cm3: 1.5}
optimizer: {lr: 4.0e-3}
trainer: {max_steps: 3600, gradient_clip_val: 0.2}
