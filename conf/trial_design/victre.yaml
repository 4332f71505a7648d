# The design of the US FDA's VICTRE trial (Badano et al. 2018), which read 2,986 breasts at known places only.
geometry: victre
models: [fbp, mammogram]
breasts: 100
mass_mm: [5]
specks: 0
