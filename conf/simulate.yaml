defaults:
  - schema: geometry
  - geometry: mammo890i
  - xray: ideal
  - detector: ideal
  - _self_

angles: null
angle_column: null
phantom: null
voxel_mm: null
axes: null
labels: null
variable: null
recipe: lobular
lesions: simple
tissues: null
photons: 16000
seed: 0
correct: false
out: scan.h5
overwrite: false
