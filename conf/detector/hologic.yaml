# A Hologic Dimensions: selenium, read in pixels of 0.14 mm, under a tube that moves during each pulse.
blur_sigma_pixels: 0.12  # correlates neighbours' noise by 0.03, as in OpenVCT's noise model
readout_photons: 4  # that model's 2.3 units of noise in 650 of signal, which we take as 1100 photons
mtf: null
presampling_blur_mm: 0.028  # assumed
focal_spot_mm: 0.3
travel_deg: 0.1  # assumed: pulses of 25 ms in a sweep of 3.7 s
