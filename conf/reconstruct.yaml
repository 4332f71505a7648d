defaults:
  - schema: geometry
  - _self_
  - geometry: null
  - xray: null
  - input: scan
  - detector: null
  - model: null

model: {}
detector: {}
align: true
checkpoint: null
init: null
native: false
save_iterations: null
memory_gb: null
device: null
out: volume.npy
resume: null
launcher: null
identity: none
key: null
pictures: true
overwrite: false
