defaults:
  - schema: geometry
  - geometry: null
  - xray: null
  - input: scan
  - _self_
out: aligned.h5
overwrite: false
