# @package _global_
# MS-RDN against RED-CNN on both targets, for docs/findings.md. Run it with -m.
# The views are thinned along with the pixels, or a third of them would no longer be sparse.
defaults:
  - override /geometry: koning_bct
  - override /data: breast_ct
  - override /model: ms_rdn
geometry: {binning: 8, views: 90, last_angle_deg: 356, volume_shape: [1024, 320, 1024], detector_shape: [448, 1024]}
data: {phantoms: 14, val_cases: 1, test_cases: 1}
trainer: {max_steps: 300, val_check_interval: 300}
baselines: []
hydra:
  sweeper:
    params:
      model: ms_rdn,red_cnn
      data.target: fdk,first
