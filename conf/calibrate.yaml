defaults:
  - schema: geometry
  - geometry: null
  - xray: null
  - input: scan
  - _self_
material: pmma
slab_mm: null
diameter_mm: null
beads: null
out: beam.yaml
overwrite: false
