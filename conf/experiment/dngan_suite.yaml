# @package _global_
# The suite that ships as pretrained:dngan, a denoiser for each dose:
#   dbt train -m experiment=dngan_suite photons=500,2000,8000 out=runs/dngan
# The field is a corner of the GE GEN2's, which is enough for patches and far quicker to reconstruct.
defaults:
  - override /geometry: ge_gen2
  - override /data: dose_pairs
  - override /detector: indirect
  - override /loss: adversarial
  - override /model: dngan
geometry: {binning: 1, keep_views: 9, detector_shape: [64, 640], volume_shape: [45, 64, 640]}
model: {filters: 24}
data: {phantoms: 12, val_cases: 1, test_cases: 1, batch_size: 8, patch: 32, reuse: 1}
trainer: {max_steps: 600, val_check_interval: 600}
