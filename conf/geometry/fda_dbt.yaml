# The simulated scanner of ReconDBT (Rongping Zeng, US FDA; github.com/DIDSR/ReconDBT).
source_to_detector_mm: 650
pivot_mm: 45
gap_mm: 0
views: 7
first_angle_deg: 15  # its views run from positive to negative angles
last_angle_deg: -15
detector_shape: [170, 615]
pixel_mm: [0.4, 0.4]
volume_shape: [64, 156, 504]
voxel_mm: [0.8, 0.4, 0.4]
