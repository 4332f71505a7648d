# @package _global_
# LPD and U-Net on the data and steps of pretrained_dbtor, for docs/findings.md. Run it with -m.
defaults:
  - override /geometry: dbtor_fan
  - override /model: lpd
geometry: {binning: 4}
data: {batch_size: 2}
trainer: {max_steps: 1600}
baselines: []
hydra:
  sweeper:
    params:
      model: lpd,unet
