# @package _global_
# What made pretrained:dbtor.
defaults:
  - override /geometry: dbtor_fan
  - override /model: dbtor
geometry: {binning: 4}
trainer: {max_steps: 1600}
