# A GE SenoClaire or Pristina: caesium iodide, in pixels of 0.1 mm, under a tube that stops for each view.
blur_sigma_pixels: 0.52  # gives the noise kernel of LAVI-USP/SPIE2023-ImageQuality: 0.82, with neighbours of 0.2
readout_photons: 3  # assumed
mtf: null
presampling_blur_mm: 0.02  # assumed
focal_spot_mm: 0.3
travel_deg: 0
