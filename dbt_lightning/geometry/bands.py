"""Bands of detector rows. The source moves in the chest-wall plane, so such a band sees only a band of y."""

import math
from dataclasses import dataclass

import numpy as np

from dbt_lightning.geometry.vectors import Geometry


@dataclass(frozen=True)
class Band:
    """Some detector rows, with every voxel in y that their rays touch, so that the band's projection is exact."""

    geometry: Geometry
    rows: slice
    voxels: slice
    complete: np.ndarray
    """(z, y, 1) on the band's grid: true where all of a voxel's rays are in the band."""


def _shadows(geometry: Geometry) -> tuple[np.ndarray, np.ndarray]:
    """(z, y): the lowest and highest detector row, fractional, that a line of voxels along x touches in any view."""
    grid = geometry.grid
    low = np.full(grid.shape[:2], np.inf)
    high = -low
    for x in (grid.low_mm[2], grid.high_mm[2]):
        # Within a slice the row is affine in y for every detector whose rows run along y, so two points settle it.
        ends = [[z, y, x] for z in grid.axis_mm(0) for y in (grid.low_mm[1], grid.high_mm[1])]
        for first, last in geometry.pixel_of(ends)[..., 0].reshape(geometry.views, -1, 2).transpose(0, 2, 1):
            edges = first[:, None] + (last - first)[:, None] * np.linspace(0, 1, grid.shape[1] + 1)
            low = np.minimum(low, np.minimum(edges[:, :-1], edges[:, 1:]))
            high = np.maximum(high, np.maximum(edges[:, :-1], edges[:, 1:]))
    reach = 0.5 * max(geometry.voxel_mm[1] / geometry.pixel_mm[0] * 1.5, 1.0)  # of a pixel, widened to about a voxel
    reach = reach if reach > 1 else 0.5
    return low - reach, high + reach


class Bands:
    """Cuts one geometry into bands."""

    def __init__(self, geometry: Geometry) -> None:
        self.geometry = geometry
        self._low, self._high = _shadows(geometry)

    @staticmethod
    def possible(geometry: Geometry) -> bool:
        """Whether the detector's rows run along y, and there are several."""
        aligned = np.allclose(geometry.row_step_mm[:, ::2], 0) and np.allclose(geometry.col_step_mm[:, 1], 0)
        return aligned and geometry.detector_shape[0] > 1 and geometry.volume_shape[1] > 1

    def of_rows(self, start: int, stop: int) -> Band:
        touched = np.flatnonzero(((self._high > start) & (self._low < stop - 1)).any(0))
        voxels = slice(int(touched[0]), int(touched[-1]) + 1) if touched.size else slice(0, 1)
        after_start = (self._low >= start - 1) | (start == 0)
        before_stop = (self._high <= stop) | (stop == self.geometry.detector_shape[0])
        geometry = self.geometry.select_rows(start, stop).with_grid(
            self.geometry.grid.crop(1, voxels.start, voxels.stop)
        )
        return Band(geometry, slice(start, stop), voxels, (after_start & before_stop)[:, voxels, None])

    def around(self, start: int, stop: int, margin: int = 0) -> Band:
        """The narrowest band in which voxels `start` to `stop` along y, and `margin` more on each side, are complete."""
        wanted = slice(max(start - margin, 0), stop + margin)
        rows = self.geometry.detector_shape[0]
        first = int(np.clip(math.floor(self._low[:, wanted].min()) + 1, 0, rows - 1))
        band = self.of_rows(first, int(np.clip(math.ceil(self._high[:, wanted].max()), first + 1, rows)))
        if band.voxels.start <= start and stop <= band.voxels.stop:
            return band
        # Voxels that no ray meets still need their place in the band.
        voxels = slice(min(band.voxels.start, start), max(band.voxels.stop, stop))
        grown = ((0, 0), (band.voxels.start - voxels.start, voxels.stop - band.voxels.stop), (0, 0))
        geometry = band.geometry.with_grid(self.geometry.grid.crop(1, voxels.start, voxels.stop))
        return Band(geometry, band.rows, voxels, np.pad(band.complete, grown, constant_values=True))
