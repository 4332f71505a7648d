# Siemens Mammomat Inspiration, from public research code. Not a vendor's calibration.
source_to_detector_mm: 650
pivot_mm: 47
gap_mm: 17
views: 25
first_angle_deg: -25
last_angle_deg: 25
detector_shape: [2816, 3584]  # assumed
pixel_mm: [0.085, 0.085]
