# @package _global_
# The suite that ships as pretrained:dngan, a denoiser for each dose:
#   dbt train -m experiment=dngan_suite photons=500,2000,8000 out=runs/dngan
# The field is a part of the GE GEN2's, which is enough for patches and far quicker to reconstruct.
defaults:
  - override /geometry: ge_gen2
  - override /data: dose_pairs
  - override /detector: indirect
  - override /loss: adversarial
  - override /model: dngan
geometry: {binning: 1, keep_views: 9, detector_shape: [300, 420], volume_shape: [40, 300, 420]}
model: {filters: 24}
data: {band_rows: 48, val_cases: 1, test_cases: 1, batch_size: 3, patch: 48, reuse: 1000}
optimizer: {lr: 2.0e-3}
trainer: {max_steps: 1200, val_check_interval: 1200}
