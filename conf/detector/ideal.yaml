# Counts every photon where it lands.
blur_sigma_pixels: 0
readout_photons: 0
mtf: null
