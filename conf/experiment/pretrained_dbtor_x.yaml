# @package _global_
# What made pretrained:dbtor_x, on voxels about as wide as the paper's.
defaults:
  - override /geometry: mammo890i
  - override /model: dbtor_x
  - override /xray: w_al
geometry: {binning: 6}
data: {recipe: varied, lesions: realistic}
trainer: {max_steps: 400, val_check_interval: 200}
baselines: []
