# @package _global_
# DBToR-X with fewer filters, on the 0.25 mm voxels that the paper could not train on, in bands of detector rows.
defaults:
  - dbtor_x_paper
  - _self_
geometry: {voxel_mm: [0.25, 0.25, 0.25]}
model: {filters: 16}
data: {band_rows: 32, phantoms: null, test_cases: 8}
