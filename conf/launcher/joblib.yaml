# @package _global_
# Several jobs at a time on this machine, which share its cores.
defaults:
  - override /hydra/launcher: joblib
hydra:
  launcher:
    n_jobs: 2
