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
thickness_mm: null
view: cc  # or mlo
laterality: L
paddle_tilt_deg: 0.0
flaws:  # to test a method against
  motion_mm: 0.0
  motion: jerk  # or drift, random
  motion_toward: null  # or chest_wall, nipple
  creep_mm: 0.0
  spot_paddle_mm: 0.0
  angle_error_deg: 0.0
  axis_offset_mm: 0.0
  axis_tilt_deg: 0.0
  markers: 0
  clips: 0
  implant: false
  eggshells: 0
  solid_calcifications: 0
  stuck_pixels: 0
  weak_lines: 0
  zingers: 0
  gain_percent: 0.0
  saturation: null  # or marked, clipped, none. This key and those below are for DICOM
  ceiling: null
  offset: null
  thickness_error_mm: 0.0
  kvp_error: 0.0
  missing_tags: []
tissues: null
photons: auto  # 16000, or exposure control for DICOM
seed: 0
correct: false
out: scan.h5
overwrite: false
