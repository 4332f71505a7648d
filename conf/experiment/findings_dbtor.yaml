# @package _global_
# DBToR, LPD and the U-Net of docs/results/findings.md. Run it with -m.
# Four pixels are binned, so each gets the paper's 4000, 16000 or 64000 photons. The last dose stands for no noise.
defaults:
  - override /geometry: dbtor_fan
  - override /model: lpd
geometry: {binning: 4}
photons: [1000, 4000, 16000, 1.0e+9]
data: {reuse: 4}
trainer: {max_steps: 600, val_check_interval: 300}
baselines: []
hydra:
  sweeper:
    params:
      model: dbtor,lpd,unet
