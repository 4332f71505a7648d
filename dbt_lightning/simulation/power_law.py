"""A second generator of compressed breasts, to score models that were trained on the first. It shares nothing with it.

Gland is thresholded power-law noise (Reiser and Nishikawa 2010), and likelier toward the middle (Huang et al. 2011).
"""

from collections.abc import Sequence

import numpy as np
import scipy
import torch
from torch import Tensor

from dbt_lightning.geometry import Grid
from dbt_lightning.geometry.grid import resample
from dbt_lightning.physics.tissues import Tissue, attenuation_per_mm
from dbt_lightning.simulation.phantom import Phantom

_SAMPLE_MM, _SKIN_MM = 0.6, 1.5
_BEYOND_MM = 3.0  # of air around the breast in its box
_SLAB_VOXELS = 2**22


def rounded_radii_mm(size_mm: Sequence[float], rng: np.random.Generator) -> np.ndarray:
    """(angle, height): a half ellipse of this thickness, length and width, whose side is an off-centre arch."""
    thickness, length, width = size_mm
    angle, height = np.linspace(-np.pi / 2, np.pi / 2, 64)[:, None], np.linspace(0, 1, 32)
    widest = 1 / np.hypot(np.cos(angle) / length, 2 * np.sin(angle) / width)
    middle = rng.uniform(0.38, 0.52) + rng.uniform(-0.08, 0.08) * np.sin(angle)
    bulge = thickness * rng.uniform(0.2, 0.35) * (0.6 + 0.4 * np.cos(angle))
    arch = 1 - np.sqrt(1 - (1.4 * (height - middle)) ** 2)
    return np.asarray(widest * (1 + rng.uniform(-0.08, 0.08) * np.sin(2 * angle)) - 3 * bulge * arch)


class PowerLawBreast(Phantom):
    """A breast on the support at `origin_mm`, the middle of its chest wall's lower edge.

    Args:
        radii_mm: (angle, height), evenly from -90° to 90° about that point, and from the support to the paddle.
        gland_share: of the tissue under the skin.
    """

    def __init__(
        self,
        radii_mm: np.ndarray,
        thickness_mm: float,
        origin_mm: Sequence[float],
        gland_share: float,
        rng: np.random.Generator,
    ) -> None:
        angles = np.linspace(-np.pi / 2, np.pi / 2, len(radii_mm))[:, None]
        across, length = radii_mm * np.sin(angles), float((radii_mm * np.cos(angles)).max())
        size = np.array([thickness_mm, length + _BEYOND_MM, np.ptp(across) + 2 * _BEYOND_MM])
        shape = np.ceil(size / _SAMPLE_MM)
        self.box = Grid.from_corner(shape, size / shape, np.add(origin_mm, (0, 0, across.min() - _BEYOND_MM)))
        self.thickness_mm, self.extent_y_mm = thickness_mm, (origin_mm[1], origin_mm[1] + length)
        z, y, x = ((self.box.axis_mm(axis) - origin_mm[axis]).astype(np.float32) for axis in range(3))
        side = _from_side_mm(radii_mm, thickness_mm, z, y[:, None], x)
        under = np.minimum(side, np.minimum(z, thickness_mm - z)[:, None, None]) - _SKIN_MM
        in_depth = np.exp(-(((z / thickness_mm - rng.uniform(0.42, 0.52)) / 0.35) ** 2))[:, None, None]
        in_plane = np.exp(-(((y[:, None] / length - 0.5) / 0.6) ** 2) - (x * (2.5 / float(size[2]))) ** 2)
        score = self._noise(rng) + rng.uniform(1.5, 3) * in_depth * in_plane - 3 * np.exp(-under.clip(0) / 2.5)
        score -= np.quantile(score[::2, ::3, ::3][under[::2, ::3, ::3] > 0], 1 - gland_share)
        # What lies outside the box is resampled as 0, so 0 must stand for air.
        self._fields = torch.from_numpy(np.stack([side + _BEYOND_MM, score]))

    def _noise(self, rng: np.random.Generator) -> np.ndarray:
        """Of unit variance, with a power that falls as 1/f^3.2 to 1/f^4, flattened and drawn out toward the nipple."""
        shape = [scipy.fft.next_fast_len(count, real=True) for count in self.box.shape]
        stretch = np.array([rng.uniform(0.5, 0.9), rng.uniform(1.2, 1.8), 1]) / self.box.voxel_mm
        z, y, x = ((np.fft.fftfreq(n) * by).astype(np.float32) for n, by in zip(shape, stretch, strict=True))
        squared = z[:, None, None] ** 2 + y[:, None] ** 2 + x[: shape[2] // 2 + 1] ** 2
        amplitude = (squared + 1 / 40**2) ** (-rng.uniform(3.2, 4.0) / 4) * np.exp(-squared / 0.4**2)
        field = scipy.fft.irfftn(scipy.fft.rfftn(rng.standard_normal(shape, dtype=np.float32)) * amplitude, shape)
        field = field[tuple(map(slice, self.box.shape))]
        return np.asarray((field - field.mean()) / field.std())

    def background(self, grid: Grid) -> np.ndarray:
        volume, (first, stop) = np.zeros(grid.shape, np.float32), _overlap(grid, self.box)
        if (stop > first).all():
            plane = grid.crop(1, first[1], stop[1]).crop(2, first[2], stop[2])
            slices = max(_SLAB_VOXELS // (plane.shape[1] * plane.shape[2]), 1)
            for low in range(first[0], stop[0], slices):
                high = min(low + slices, stop[0])
                volume[low:high, first[1] : stop[1], first[2] : stop[2]] = self._slab(plane.crop(0, low, high)).numpy()
        return volume

    def _slab(self, grid: Grid) -> Tensor:
        first, stop = _overlap(self.box, grid)
        box = Grid.from_corner(stop - first, self.box.voxel_mm, self.box.point_at(first - 0.5))
        side, score = resample(self._fields[(slice(None), *map(slice, first, stop))], box, grid, "linear")
        up = torch.from_numpy(grid.axis_mm(0) - self.box.low_mm[0]).float()[:, None, None]
        plate, (dz, _, dx) = torch.minimum(up, self.box.size_mm[0] - up), grid.voxel_mm
        filled, beneath = (
            torch.minimum((side - (_BEYOND_MM + depth)) / max(dx, dz / 2), (plate - depth) / dz).add_(0.5).clamp_(0, 1)
            for depth in (0, _SKIN_MM)
        )
        fat, gland, skin = attenuation_per_mm(self.table)[[Tissue.ADIPOSE, Tissue.GLAND, Tissue.SKIN]].tolist()
        return filled.mul_(skin).addcmul_(beneath, torch.where(score > 0, gland - skin, fat - skin))


def _overlap(grid: Grid, other: Grid) -> tuple[np.ndarray, np.ndarray]:
    """The first and the past-the-last indices of `grid`'s voxels in and next to `other`."""
    first, last = (np.floor(grid.index_of(corner)).astype(int) for corner in (other.low_mm, other.high_mm))
    return first.clip(0, np.subtract(grid.shape, 1)), (last + 2).clip(1, grid.shape)


def _from_side_mm(radii_mm: np.ndarray, thickness_mm: float, z: np.ndarray, y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """(z, y, x): about the distance to the free surface, positive inside."""
    angles, heights = np.linspace(-np.pi / 2, np.pi / 2, len(radii_mm)), np.linspace(0, thickness_mm, radii_mm.shape[1])
    by_angle, by_height = np.gradient(radii_mm, angles, heights)
    tables = np.stack([radii_mm, 1 / np.sqrt(1 + (by_angle / radii_mm) ** 2 + by_height**2)])
    tables = scipy.interpolate.make_interp_spline(heights, tables, 1, axis=2)(z).transpose(2, 0, 1)
    angle, distance = np.arctan2(x, y), np.hypot(x, y)
    slices = [(np.interp(angle, angles, r) - distance) * np.interp(angle, angles, cos) for r, cos in tables]
    return np.stack(slices).astype(np.float32)
