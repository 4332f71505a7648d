defaults:
  - schema: geometry
  - geometry: null
  - xray: null
  - input: scan
  - _self_
align: true
out: null
overwrite: false
