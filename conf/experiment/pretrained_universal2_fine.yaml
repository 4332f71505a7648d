# @package _global_
# The fine stage of pretrained:universal2. Add init= with the run that trained the coarse stage.
defaults:
  - override /model: universal2
  - override /data: lesion_bands
  - override /loss: mse  # in place of the coarse stage's, since this stage trains on a loss of its own
model: {trains: fine}
data: {batch_size: 24, patch: 40, reuse: 12, phantoms: 170, val_cases: 2, test_cases: 2, cache: true}
optimizer: {lr: 1.5e-3, weight_decay: 0.01}
trainer: {max_steps: 11000, gradient_clip_val: 0.5}
baselines: []
