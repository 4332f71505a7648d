# Hologic Selenia Dimensions, from public research code. Not a vendor's calibration.
source_to_detector_mm: 700
pivot_mm: 0
gap_mm: 25
views: 15
first_angle_deg: -7.5
last_angle_deg: 7.5
detector_turn: 0.28  # the detector tilts 2.1 degrees while the tube moves 7.5
detector_shape: [1664, 2048]
pixel_mm: [0.14, 0.14]
