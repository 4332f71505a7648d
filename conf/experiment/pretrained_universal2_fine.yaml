# @package _global_
# The fine stage of pretrained:universal2. Add init= with the run that trained the coarse stage.
defaults:
  - override /model: universal2
  - override /data: lesion_bands
  - override /loss: mse  # in place of the coarse stage's, since this stage trains on a loss of its own
model: {trains: fine}
data: {batch_size: 20, patch: 48, reuse: 6, phantoms: 300, val_cases: 4, test_cases: 4, cache: true}
optimizer: {lr: 3.0e-3, weight_decay: 0.01}
trainer: {max_steps: 20000, gradient_clip_val: 0.5}
baselines: []
