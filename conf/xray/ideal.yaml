# One energy and no scatter. The other beams start from these keys.
anode: null  # W, Mo or Rh
filter: null  # Al, Rh, Ag, Mo, Cu or Ti
filter_mm: null  # null is what is usual for the tube
kvp: null  # null is the file's, or what is usual for the breast's thickness
paddle_mm: 2.4  # of PMMA
support_mm: 1.0  # of carbon fibre
absorber: se  # or csi, or ideal, which absorbs all and weights by energy
absorber_mm: null  # null is 0.2, or 0.6 for breast CT
scatter: true  # or false, or monte_carlo to simulate it exactly and slowly
scatter_scale: 1.0  # under 1 behind a grid
grid: null  # true for an anti-scatter grid, which makes scatter_scale 0.3 unless that is set
scatter_photons: 60000000  # Monte Carlo histories for a whole scan
spectrum: null  # pairs of keV and share of the signal, as `dbt calibrate` writes them
