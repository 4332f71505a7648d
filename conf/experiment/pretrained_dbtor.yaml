# @package _global_
# What made pretrained:dbtor. It goes on from the laptop config's coarser run:
#   dbt train model=dbtor out=runs/dbtor
#   dbt train experiment=pretrained_dbtor init=runs/dbtor out=runs/pretrained_dbtor
defaults:
  - override /geometry: dbtor_fan
  - override /model: dbtor
geometry: {binning: 3}
data: {thickness_slack_mm: 6}
optimizer: {lr: 2.0e-3}
trainer: {max_steps: 900, gradient_clip_val: 0.2}
