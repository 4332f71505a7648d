# GE Senographe Pristina. The views and the detector's size are those of the public collection EA1141.
# Not a vendor's calibration.
source_to_detector_mm: 660  # assumed to be as a SenoClaire's, as are the pivot, the gap and the arc
pivot_mm: 40
gap_mm: 22
views: 9
first_angle_deg: -12.5
last_angle_deg: 12.5
detector_shape: [2394, 2850]
pixel_mm: [0.1, 0.1]
