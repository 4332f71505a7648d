defaults:
  - schema: geometry
  - geometry: null
  - input: scan
  - _self_
out: null
overwrite: false
