# @package _global_
# What made pretrained:unet.
defaults:
  - override /geometry: dbtor_fan
  - override /model: unet
  - override /xray: w_rh
geometry: {binning: 4}
photons: [1000, 4000, 16000]
model: {filters: 8}
data: {recipe: varied, lesions: realistic, reuse: 8}
trainer: {max_steps: 1200, val_check_interval: 400}
baselines: []
