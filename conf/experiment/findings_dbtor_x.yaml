# @package _global_
# The coarse DBToR-X that starts MLTR in docs/results/findings.md.
defaults:
  - override /geometry: mammo890i
  - override /model: dbtor_x
baselines: []
