"""A breast on a coarse grid, and its columns along z, whose sums a limited arc measures well."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from dbt_lightning.geometry import Grid

_PIXEL_MM = 1.0
_SLAB_SHARE = 0.25  # of the breast's thickness


@dataclass(frozen=True, eq=False)
class Columns:
    """The tissue under the skin, in voxels of about 1 mm in plane. Maps are (y, x), with the chest wall at y = 0."""

    values: np.ndarray
    """(z, y, x), and 0 outside the `core`."""
    core: np.ndarray
    voxel_mm: np.ndarray
    index: tuple[np.ndarray, np.ndarray]
    """For each row and column of the full volume, the coarse one that holds it."""

    @classmethod
    def of(cls, values: np.ndarray, core: np.ndarray, grid: Grid) -> "Columns":
        factors = [max(round(_PIXEL_MM / size), 1) for size in grid.voxel_mm[1:]]
        rows, cols = (np.arange(count) for count in grid.shape[1:])

        def summed(plane: np.ndarray) -> np.ndarray:
            by_rows = np.add.reduceat(plane, rows[:: factors[0]], 0, np.float32)
            return np.asarray(np.add.reduceat(by_rows, cols[:: factors[1]], 1))

        counts = np.stack([summed(plane) for plane in core])
        sums = np.stack([summed(plane * inside) for plane, inside in zip(values, core, strict=True)])
        coarse = counts > np.prod(factors) / 2
        voxel_mm = np.multiply(grid.voxel_mm, (1, *factors))
        return cls(coarse * sums / counts.clip(1), coarse, voxel_mm, (rows // factors[0], cols // factors[1]))

    @cached_property
    def thickness_mm(self) -> np.ndarray:
        return np.asarray(self.core.sum(0) * self.voxel_mm[0])

    @cached_property
    def mean(self) -> np.ndarray:
        return np.asarray(self.values.sum(0) / self.core.sum(0).clip(1))

    @cached_property
    def peak(self) -> np.ndarray:
        """The mean value of each column's brightest slab. Muscle and implants fill such a slab; gland seldom does."""
        slices = max(round(_SLAB_SHARE * self.thickness_mm.max() / self.voxel_mm[0]), 1)
        sums = ndimage.uniform_filter1d(self.values, slices, 0, mode="constant") * slices
        return np.asarray(sums.max(0) / self.core.sum(0).clip(1, slices))

    def blurred(self, image: np.ndarray, weights: np.ndarray, sigma_mm: float) -> np.ndarray:
        """The weighted local mean of a map, or of each slice."""
        total, weight = (
            ndimage.gaussian_filter(each.astype(np.float32), sigma_mm / self.voxel_mm[1:], axes=(-2, -1))
            for each in (image * weights, weights)
        )
        return np.asarray(total / weight.clip(1e-12))

    def distance_mm(self, region: np.ndarray) -> np.ndarray:
        """From each pixel to a region."""
        if not region.any():
            return np.full(region.shape, np.inf)
        return np.asarray(ndimage.distance_transform_edt(~region, self.voxel_mm[1:]))

    def enlarged(self, image: np.ndarray) -> np.ndarray:
        """A map on the full volume's pixels."""
        return np.asarray(image[np.ix_(*self.index)])
