# GE SenoClaire, from public research code. Not a vendor's calibration.
source_to_detector_mm: 660
pivot_mm: 40
gap_mm: 22
views: 9
first_angle_deg: -12.5
last_angle_deg: 12.5
detector_shape: [2394, 3062]
pixel_mm: [0.1, 0.1]
