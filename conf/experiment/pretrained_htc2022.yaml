# @package _global_
# What made pretrained:htc2022.
defaults:
  - override /geometry: htc2022
  - override /data: acrylic_discs
  - override /model: arc_net
geometry: {binning: 4}
data: {batch_size: 4, reuse: 4, val_cases: 32, test_cases: 32}
baselines: [sart, tv]
trainer: {max_steps: 3600, gradient_clip_val: 0.2}
