# @package _global_
# What made pretrained:dir_dbtnet.
defaults:
  - override /geometry: mammo890i
  - override /model: dir_dbtnet
geometry: {binning: 4}
model: {iterations: 6}
data: {batch_size: 1, band_rows: 16, reuse: 8, thickness_slack_mm: 12}
optimizer: {lr: 5.0e-3}
trainer: {max_steps: 2400, gradient_clip_val: 0.2}
