# @package _global_
# Teuwen et al. 2021, sections 2.2 and 3.7: slices of 300 x 1000 from 50 phantoms. The paper also uses 4000 and 64000 photons.
defaults:
  - override /geometry: dbtor_fan
  - override /data: coronal_slices
  - override /loss: mse
  - override /optimizer: adam
  - override /model: lpd
geometry: {binning: 1}
photons: 16000
model: {iterations: 10, filters: 64, state_channels: 5, data_shortcut: false, bf16: false}
data: {batch_size: 8, phantoms: 50, folds: 3, reuse: 1}
optimizer: {lr: 1.0e-4, schedule: cosine, warmup_steps: 0}
trainer: {max_steps: 100000, gradient_clip_val: null}
