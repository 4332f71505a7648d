# @package _global_
# The baseline of Teuwen et al. 2021, section 3.7.
defaults:
  - override /geometry: dbtor_fan
  - override /data: coronal_slices
  - override /loss: mse
  - override /optimizer: adam
  - override /model: unet
geometry: {binning: 1}
photons: 16000
model: {depth: 4, filters: 32, bf16: false}
data: {batch_size: 4, phantoms: 50, folds: 3, reuse: 1}
optimizer: {lr: 1.0e-4, schedule: cosine, warmup_steps: 0}
trainer: {max_steps: 100000, gradient_clip_val: null}
