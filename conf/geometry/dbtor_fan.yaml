# The limited-angle fan beam of Teuwen et al. 2021 (DBToR): one coronal slice, and a detector that turns with the source.
source_to_detector_mm: 700
pivot_mm: 50
gap_mm: null  # the volume is centred on the axis
views: 25
first_angle_deg: -24
last_angle_deg: 24
detector_turn: 1
half_cone: false
detector_shape: [1, 1280]
pixel_mm: [0.2, 0.2]
volume_shape: [300, 1, 1000]
voxel_mm: [0.2, 0.2, 0.2]
