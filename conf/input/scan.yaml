# @package _global_
# How to read scans. What is null comes from the file, or is inferred: see docs/reference/reading.md.
scan: null
angles: null
angle_column: null
reverse_angles: false
thickness_mm: null
correct: true  # for the tube, where it is known
quantity: null
blank: null
flat: null
dark: null
log_scale: null
header: null
gantry_deg: null
axes: null
variable: null
raw_shape: null
raw_dtype: null
raw_byte_order: null
raw_offset: 0
