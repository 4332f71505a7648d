"""How sharp the simulated scanners are: a bead's spread in depth, and the MTF along and across the tube's travel."""

import numpy as np
from figures import record

import dbt_lightning as dbt
from dbt_lightning.analysis.measures.image_quality import asf, mtf
from dbt_lightning.geometry import Grid
from dbt_lightning.simulation.slab import QualityPhantom

titles, rows = ("ASF FWHM (mm)", "MTF50 along the travel (1/mm)", "MTF50 across it (1/mm)"), []
for name in ("hologic_dimensions", "ge_senoclaire", "siemens_inspiration"):
    whole = dbt.scanner(name, thickness_mm=40)
    origin_mm = (*whole.grid.low_mm[:2], 0)
    phantom = QualityPhantom(origin_mm, 40)
    shape = np.ceil(np.divide((40, 32, 100), whole.voxel_mm))
    grid = Grid.from_corner(shape, whole.voxel_mm, np.subtract(origin_mm, (0, 0, 50)))
    scan = dbt.simulate(
        whole.with_grid(grid).cropped_to_shadow(8), phantom=phantom, detector=name.split("_")[0], photons=1e9
    )
    volume = dbt.reconstruct(scan, "fbp")
    figures = [asf(volume, grid, phantom.beads_mm[0]).fwhm_mm]
    figures += [mtf(volume, grid, phantom.wires_mm[axis], axis).mtf50_per_mm for axis in "xy"]
    cells = (f"{value:.1f}" if np.isfinite(value) else "" for value in figures)
    rows.append({"Scanner": f"`{name}`", **dict(zip(titles, cells, strict=True))})
record("image_quality", rows)
