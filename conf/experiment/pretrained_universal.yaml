# @package _global_
# What made pretrained:universal. Of the geometry, only its pixels and voxels of 1.2 mm count.
defaults:
  - override /geometry: ge_senoclaire
  - override /model: universal
  - override /data: many_scanners
  - override /xray: any
geometry: {binning: 12}
data: {batch_size: 1, reuse: 3, val_cases: 8}
optimizer: {lr: 4.0e-3}
trainer: {max_steps: 3000, gradient_clip_val: 0.05}
