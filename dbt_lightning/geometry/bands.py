"""Bands of detector rows. The source moves in the chest-wall plane, so such a band sees only a band of y."""

import math
from dataclasses import dataclass
from functools import lru_cache
from itertools import product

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


@lru_cache(maxsize=2)
def _shadows(geometry: Geometry) -> tuple[np.ndarray, np.ndarray]:
    """(z, y): the lowest and highest detector row, fractional, that a line of voxels along x touches in any view."""
    grid = geometry.grid
    low = np.full((grid.shape[0], grid.shape[1] + 1), np.inf)  # at the voxels' edges in y
    high = -low
    # A ray touches voxels that it passes at some distance, and there it is magnified a little differently.
    beside_mm = max(geometry.pixel_mm[1], 1.5 * max(grid.voxel_mm[::2]))
    directions = np.abs(geometry.rays([0], [0, geometry.detector_shape[1] - 1])[1])
    along_x = (directions[..., 2] > directions[..., 0]).any()
    heights = np.array([-1, 1]) * (grid.voxel_mm[0] / 2 + beside_mm) if along_x else [0.0]
    for x, dz in product((grid.low_mm[2] - beside_mm, grid.high_mm[2] + beside_mm), heights):
        # Within a slice the row is affine in y for every detector whose rows run along y, so two points settle it.
        ends = [[z + dz, y, x] for z in grid.axis_mm(0) for y in (grid.low_mm[1], grid.high_mm[1])]
        for first, last in geometry.pixel_of(ends)[..., 0].reshape(geometry.views, -1, 2).transpose(0, 2, 1):
            edges = first[:, None] + (last - first)[:, None] * np.linspace(0, 1, grid.shape[1] + 1)
            np.minimum(low, edges, out=low)
            np.maximum(high, edges, out=high)
    # The projector widens a pixel to the whole number of rows nearest to a voxel's shadow, at the volume's centre.
    rows = geometry.pixel_of(np.add(grid.center_mm, [(0, 0, 0), (0, grid.voxel_mm[1], 0)]))[..., 0]
    reach = max(math.floor(np.abs(np.diff(rows)).max() + 0.501), 1) / 2
    return np.minimum(low[:, :-1], low[:, 1:]) - reach, np.maximum(high[:, :-1], high[:, 1:]) + reach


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

    def spread_rows(self) -> int:
        """Over how many rows the views spread a voxel of the top slice, at least. 0 if the sources share their y."""
        grid = self.geometry.grid
        line = np.stack(np.broadcast_arrays(grid.high_mm[0], grid.axis_mm(1), grid.center_mm[2]), -1)
        return int(np.ptp(self.geometry.pixel_of(line)[..., 0], axis=0).min())

    def of_rows(self, start: int, stop: int) -> Band:
        touched = np.flatnonzero(((self._high > start) & (self._low < stop - 1)).any(0))
        voxels = slice(int(touched[0]), int(touched[-1]) + 1) if touched.size else slice(0, 1)
        after_start = (self._low >= start - 1) | (start == 0)
        before_stop = (self._high <= stop) | (stop == self.geometry.detector_shape[0])
        geometry = self.geometry.select_rows(start, stop).with_grid(
            self.geometry.grid.crop(1, voxels.start, voxels.stop)
        )
        return Band(geometry, slice(start, stop), voxels, (after_start & before_stop)[:, voxels, None])

    def complete_mask(self) -> np.ndarray:
        """(z, y): true for the lines of voxels whose rays all meet the detector."""
        return np.asarray((self._low >= -1) & (self._high <= self.geometry.detector_shape[0]))

    def complete_voxels(self) -> slice:
        """The voxels in y whose rays all meet the detector, in every slice. All of them if there are none such."""
        whole = np.flatnonzero(self.complete_mask().all(0))
        return slice(int(whole[0]), int(whole[-1]) + 1) if whole.size else slice(None)

    def around(self, start: int, stop: int, margin: int = 0) -> Band:
        """The narrowest band in which voxels `start` to `stop` along y, and `margin` more each side, are complete."""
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
