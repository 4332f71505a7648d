# @package _global_
# What made pretrained:red_cnn, on slabs of the paper's own voxels. Its labels are the phantoms themselves.
defaults:
  - override /geometry: koning_bct
  - override /data: breast_ct
  - override /model: red_cnn
  - override /xray: w_al
geometry: {binning: 1, volume_shape: [640, 10, 640], detector_shape: [16, 700]}
photons: 2000
data: {slab: true, split: [16, 1, 1], target: phantom, recipe: varied, lesions: realistic}
trainer: {max_steps: 2500, val_check_interval: 2500}
checkpoint_every_n_steps: 500
baselines: []
