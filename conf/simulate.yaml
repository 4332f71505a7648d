defaults:
  - schema: geometry
  - geometry: mammo890i
  - _self_
out: scan.h5
