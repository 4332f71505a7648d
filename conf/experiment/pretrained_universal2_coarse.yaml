# @package _global_
# The coarse stage of pretrained:universal2. Add init=pretrained:universal2 to go on from its weights.
defaults:
  - override /geometry: ge_senoclaire
  - override /model: universal2
  - override /data: varied_breasts
  - override /xray: any
geometry: {binning: 12}
data: {batch_size: 1, reuse: 3, val_cases: 6}
optimizer: {lr: 2.0e-3}
trainer: {max_steps: 2200, gradient_clip_val: 6}
