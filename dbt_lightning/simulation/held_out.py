"""A second generator of compressed breasts, to score models that were trained on the first. It shares nothing with it.

Gland is made of fibres that run toward the nipple. Growing fat sweeps them into sheets and strands, as a random flow
sweeps particles into caustics (Zel'dovich 1970). They are likelier toward the middle (Huang et al. 2011).
"""

from collections.abc import Sequence

import numpy as np
import scipy
import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from dbt_lightning.geometry import Grid
from dbt_lightning.geometry.grid import resample
from dbt_lightning.physics.tissues import Tissue, attenuation_per_mm
from dbt_lightning.simulation.phantom import Phantom

_SAMPLE_MM, _SKIN_MM = 0.6, 1.5
_BEYOND_MM = 3.0  # of air around the breast in its box
_SLAB_VOXELS = 2**22
_FIBRES_PER_MM3, _FIBRE_NODES, _NODE_MM = 0.14, 7, 2.0


def rounded_radii_mm(size_mm: Sequence[float], rng: np.random.Generator) -> np.ndarray:
    """(angle, height): a half ellipse of this thickness, length and width, whose side is an off-centre arch."""
    thickness, length, width = size_mm
    angle, height = np.linspace(-np.pi / 2, np.pi / 2, 64)[:, None], np.linspace(0, 1, 32)
    widest = 1 / np.hypot(np.cos(angle) / length, 2 * np.sin(angle) / width)
    middle = rng.uniform(0.38, 0.52) + rng.uniform(-0.08, 0.08) * np.sin(angle)
    bulge = thickness * rng.uniform(0.2, 0.35) * (0.6 + 0.4 * np.cos(angle))
    arch = 1 - np.sqrt(1 - (1.4 * (height - middle)) ** 2)
    return np.asarray(widest * (1 + rng.uniform(-0.08, 0.08) * np.sin(2 * angle)) - 3 * bulge * arch)


class HeldOutBreast(Phantom):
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
        nipple_mm = np.add(origin_mm, (thickness_mm / 2, length + 10, 0))
        density = _fibre_density(self.box, nipple_mm, rng)
        # Set against its surroundings, a lone fibre shows in fat, and so does a gap between fibres in gland.
        score = np.log(density + 0.1) - rng.uniform(0.35, 0.7) * np.log(scipy.ndimage.uniform_filter(density, 5) + 0.1)
        score += rng.uniform(0.5, 1.5) * in_depth * in_plane - 2 * np.exp(-under.clip(0) / 2.5)
        score -= np.quantile(score[::2, ::3, ::3][under[::2, ::3, ::3] > 0], 1 - gland_share)
        # What lies outside the box is resampled as 0, so 0 must stand for air.
        self._fields = torch.from_numpy(np.stack([side + _BEYOND_MM, score]))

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


def _fibre_density(box: Grid, nipple_mm: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """How much fibre each voxel holds, relative to the mean."""
    around = Grid(np.ceil(box.size_mm / _NODE_MM) + 8, (_NODE_MM,) * 3, box.center_mm)
    count = round(_FIBRES_PER_MM3 * around.size_mm.prod())
    middles = rng.uniform(around.low_mm, around.high_mm, (count, 1, 3))
    headings = (nipple_mm - middles) * (0.4, 1, 0.7)
    headings /= np.linalg.norm(headings, axis=-1, keepdims=True)
    headings += rng.normal(0, 0.3, (count, 1, 3)) * (0.5, 1, 1)
    nodes = torch.from_numpy(middles + headings * _NODE_MM * np.linspace(-3, 3, _FIBRE_NODES)[:, None]).float()
    places = (nodes - torch.tensor(around.center_mm)) / torch.from_numpy(around.size_mm / 2).float()
    flow = _sweeping_flow(around, rng)
    nodes += grid_sample(flow[None], places.flip(-1)[None, None], align_corners=False)[0, :, 0].permute(1, 2, 0)
    nodes = (nodes - torch.from_numpy(box.low_mm).float()) / torch.tensor(box.voxel_mm)
    counts, limit = np.zeros(box.voxels, np.float32), torch.tensor(box.shape)
    for share in (0, 0.25, 0.5, 0.75):
        voxels = torch.lerp(nodes[:, :-1], nodes[:, 1:], share).floor().long().reshape(-1, 3)
        i, j, k = voxels[((voxels >= 0) & (voxels < limit)).all(1)].numpy().T
        counts += np.bincount((i * box.shape[1] + j) * box.shape[2] + k, minlength=box.voxels)
    smoothed = scipy.ndimage.gaussian_filter(counts.reshape(box.shape), (0.5, 0.8, 0.72), truncate=3)
    return np.asarray(smoothed / counts.mean())


def _sweeping_flow(grid: Grid, rng: np.random.Generator) -> Tensor:
    """(3, z, y, x): a displacement in mm along the slope of a random potential, strong enough to make caustics."""
    stretch = np.array([rng.uniform(0.45, 0.9), rng.uniform(1.3, 2.2), 1]) * rng.uniform(0.8, 1.4)
    potential = np.zeros(grid.shape, np.float32)
    for scale_mm, weight in ((2.2, 0.45), (4.5, 1), (9, 2)):
        white = rng.standard_normal(grid.shape, np.float32)
        field = scipy.ndimage.gaussian_filter(white, scale_mm * stretch / _NODE_MM)
        potential += weight * field / field.std()
    slopes = np.stack(np.gradient(potential, _NODE_MM)) * (stretch**2)[:, None, None, None]
    squeezing = sum(np.gradient(slope, _NODE_MM, axis=axis) for axis, slope in enumerate(slopes))
    return torch.from_numpy(slopes * rng.uniform(1.2, 1.8) / np.std(squeezing)).float()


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
