# The GE GEN2 prototype of Gao et al. (DBCN+DNGAN), who keep the central 9 views: geometry.keep_views=9.
# Not a vendor's calibration.
source_to_detector_mm: 660  # assumed
pivot_mm: 20  # assumed
gap_mm: 20  # assumed
views: 21
first_angle_deg: -30
last_angle_deg: 30
detector_shape: [1920, 2304]  # assumed
pixel_mm: [0.1, 0.1]  # assumed
