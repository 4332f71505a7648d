# United Imaging Mammo 890i as simulated by Su et al. 2021 (DIR-DBTnet). Not a vendor's calibration.
source_to_detector_mm: 700
pivot_mm: 20  # assumed
gap_mm: 20
views: 21
first_angle_deg: -20
last_angle_deg: 20
detector_shape: [512, 1024]  # the paper's crop of the native 2304 x 2945 at 0.099 mm, read out 2 x 2
pixel_mm: [0.198, 0.198]
volume_shape: [30, 512, 1024]
voxel_mm: [1.75, 0.15, 0.15]
