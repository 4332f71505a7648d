defaults:
  - schema: geometry
  - geometry: null
  - xray: null
  - input: scan
  - detector: ideal
  - _self_
models: []
checkpoints: []
model:
  iterations: null
native: false
device: null
phantom: null
voxel_mm: null
labels: null
align: true
lesions: null
subjects: null
cases: 5
validation_cases: 2
tune_for: psnr_db
photons: 16000
recipe: lobular
tissues: null
calcifications: null
band_mm: null
density: false
dose: false
dose_photons: 500000
slice_mm: 1.0
seed: 0
resume: null
launcher: null
out: evaluation
overwrite: false
