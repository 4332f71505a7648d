# @package _global_
# The quickstart's network with 3D and with 2D kernels, for docs/results/findings.md. Run it with -m.
defaults:
  - override /geometry: mammo890i
  - override /model: dir_dbtnet
baselines: []
hydra:
  sweeper:
    params:
      model.kernels: 3d,2d
