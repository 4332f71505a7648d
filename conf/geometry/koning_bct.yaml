# The Koning breast CT scanner of Fu et al. 2020 (MS-RDN). Not a vendor's calibration.
source_to_detector_mm: 898  # assumed
pivot_mm: 248  # puts the axis 650 mm from the source
gap_mm: null  # the volume is centred on the axis
views: 300
first_angle_deg: 0
last_angle_deg: 358.8
detector_turn: 1
detector_shape: [768, 1024]
pixel_mm: [0.388, 0.388]
volume_shape: [1024, 640, 1024]
voxel_mm: [0.273, 0.273, 0.273]
