# A scintillator: quantum noise, then blur, then readout noise. Values are for an unbinned pixel.
blur_sigma_pixels: 0.7  # assumed
readout_photons: 3  # assumed; a standard deviation
mtf: null  # pairs of cycles/mm and modulation, such as [[0, 1], [2.5, 0.6], [5, 0.2]], in place of the Gaussian
