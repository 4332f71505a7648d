# @package _global_
# What made pretrained:dbtor2. Add init=pretrained:dbtor.
defaults:
  - override /geometry: dbtor_fan
  - override /model: dbtor
  - override /xray: w_rh
geometry: {binning: 4}
photons: [1000, 4000, 16000]
data: {recipe: varied, lesions: realistic, reuse: 2}
optimizer: {lr: 1.5e-3}
trainer: {max_steps: 1000, val_check_interval: 250}
baselines: []
