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
flaws:  # to test a method against
  motion_mm: 0.0
  motion: jerk  # or drift, random
  angle_error_deg: 0.0
  axis_offset_mm: 0.0
  axis_tilt_deg: 0.0
  markers: 0
  clips: 0
  implant: false
  stuck_pixels: 0
  weak_lines: 0
  zingers: 0
  gain_percent: 0.0
tissues: null
photons: 16000
seed: 0
correct: false
out: scan.h5
overwrite: false
