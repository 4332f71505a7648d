# @package _global_
# Fu et al. 2020, Implementation. They train model.slices=1 first, and start from it: init= that run.
# They give 100 epochs but no number of steps, so that is assumed.
defaults:
  - override /geometry: koning_bct
  - override /data: breast_ct
  - override /loss: l1
  - override /optimizer: adam
  - override /model: ms_rdn
geometry: {binning: 1}
model: {slices: 5, normalise: true, features: 64, growth: 32, blocks: 8, units: 9, bf16: false}
data: {batch_size: 8, patch: 128, band_rows: 192, reuse: 500, split: [20, 5, 9]}
optimizer: {lr: 1.0e-4, schedule: step, decay: 0.5, decay_steps: 200000, warmup_steps: 0}
trainer: {max_steps: 600000, gradient_clip_val: null}
