# @package _global_
# Submitit's local executor: every job at once, each in its own process. A rehearsal for launcher=slurm.
defaults:
  - override /hydra/launcher: submitit_local
hydra:
  launcher:
    timeout_min: 1440
