# @package _global_
# What made pretrained:dbtor.
defaults:
  - override /geometry: dbtor_fan
  - override /model: dbtor
geometry: {binning: 3}
model: {iterations: 8}
data: {thickness_slack_mm: 6}
optimizer: {lr: 3.0e-3}
trainer: {max_steps: 1300, gradient_clip_val: 0.2}
