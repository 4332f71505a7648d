"""The scanners of a simulated study, and the breasts that it scans."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dbt_lightning.detector import Detector
from dbt_lightning.geometry import Geometry, Grid
from dbt_lightning.simulation.detection import pixels_per_bin
from dbt_lightning.simulation.held_out import HeldOutBreast, rounded_radii_mm
from dbt_lightning.xray import XRay

CORRECTION_ERRORS = 0.5  # in what the correction is told: up to 0.5 kVp, 10% of the scatter, 1 mm and 2.5% attenuation


@dataclass(frozen=True)
class System:
    """A scanner with its tube and its detector."""

    name: str
    whole: Geometry
    """Its whole field, in a volume of any depth."""
    xray: XRay
    detector: Detector

    @property
    def origin_mm(self) -> tuple[float, float, float]:
        """Where the middle of the chest wall meets the support."""
        grid = self.whole.grid
        return float(grid.low_mm[0]), float(grid.low_mm[1]), grid.center_mm[2]

    def holding(self, box: Grid, depth_mm: float, margin_mm: float, binning: int = 1) -> Geometry:
        """Its geometry with a volume of this depth, which reaches `margin_mm` beyond the box in plane."""
        grid = self.whole.grid
        geometry = self.whole.with_grid(grid.crop(0, 0, math.ceil(depth_mm / grid.voxel_mm[0] - 1e-6))).binned(binning)
        grid = geometry.grid
        first, last = np.floor(grid.index_of([box.low_mm - margin_mm, box.high_mm + margin_mm])).astype(int).tolist()
        for axis in (1, 2):
            grid = grid.crop(axis, max(first[axis], 0), min(last[axis] + 1, grid.shape[axis]))
        return geometry.with_grid(grid)


def photons_per_pixel(photons_per_mm2: float, geometry: Geometry) -> float:
    """Per unbinned pixel and view, from the photons in air over all views."""
    return photons_per_mm2 * math.prod(geometry.pixel_mm) / geometry.views / pixels_per_bin(geometry)


def held_out_breast(
    size_mm: tuple[float, float, float],
    origin_mm: Sequence[float],
    rng: np.random.Generator,
    gland_share: float | None = None,
) -> HeldOutBreast:
    """Trials and the benchmark draw their breasts here, from a generator that no shipped model is trained on.

    `size_mm` is the thickness, the length and the width. By default the share of gland is drawn from 10 to 50%.
    """
    radii_mm = rounded_radii_mm(size_mm, rng)
    share = rng.uniform(0.1, 0.5) if gland_share is None else gland_share
    return HeldOutBreast(radii_mm, size_mm[0], origin_mm, share, rng)
