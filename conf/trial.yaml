# `dbt trial`. Its other keys, and their defaults, are the fields of `Design`.
defaults:
  - schema: geometry
  - _self_
  - geometry: null
  - xray: null
  - detector: null
models: []
checkpoints: []
model:
  iterations: null
experiment: null
resume: null
launcher: null
out: trial
overwrite: false
