# @package _global_
# A single-slice MS-RDN and a RED-CNN, on slabs of 0.55 mm voxels. Run it with -m.
# The views are thinned along with the pixels, or a third of them would no longer be sparse.
defaults:
  - override /geometry: koning_bct
  - override /data: breast_ct
  - override /model: ms_rdn
geometry: {binning: 2, views: 150, last_angle_deg: 357.6, volume_shape: [512, 24, 512], detector_shape: [32, 560]}
photons: 2000
model: {slices: 1}
data: {slab: true, split: [30, 1, 1]}
trainer: {max_steps: 1500, val_check_interval: 1500}
checkpoint_every_n_steps: 500
baselines: []
hydra:
  sweeper:
    params:
      model: ms_rdn,red_cnn
