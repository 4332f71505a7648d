# @package _global_
# Gao et al.: the central 9 views of the GE GEN2 at 0.1 mm. They leave the denoiser's size and schedule to another
# paper, so these are ours. Sweep photons for a suite.
defaults:
  - override /geometry: ge_gen2
  - override /data: dose_pairs
  - override /detector: indirect
  - override /loss: adversarial
  - override /optimizer: adam
  - override /model: dngan
geometry: {binning: 1, keep_views: 9}
model: {bf16: false}
data: {batch_size: 32, patch: 32, band_rows: 160, phantoms: 70, reuse: 100}
optimizer: {lr: 1.0e-3}
trainer: {max_steps: 50000}
