# A Siemens Inspiration: selenium, in pixels of 0.085 mm, under a tube that moves during each pulse.
blur_sigma_pixels: 0.12  # assumed to be as a Hologic's
readout_photons: 2.5  # assumed
mtf: null
presampling_blur_mm: 0.028  # assumed
focal_spot_mm: 0.3  # this and the travel are those of the US FDA's VICTRE trial
travel_deg: 0.18
