"""Whether an object reaches outside the volume, and how many more voxels would hold all that the rays meet."""

import math
from dataclasses import replace
from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dbt_lightning.correction.field.coarse import spread_views
from dbt_lightning.correction.field.extrapolation import noise_of, profiles, shadow, shadow_radius_mm
from dbt_lightning.geometry import Geometry, Grid
from dbt_lightning.geometry.grid import resample_axis
from dbt_lightning.geometry.orbit import Orbit
from dbt_lightning.projector import Projector
from dbt_lightning.scan import Scan

_VIEWS, _BLOCKS = 15, (48, 96)
_THICK, _TISSUE, _AIR = 0.4, 0.12, 0.04  # shares of the attenuation along the densest rays
_LEAST_OUTSIDE = 0.04  # of a ray
_FLUSH_PIXELS = 0.02
MOST_MOTION_MM = 8.0  # the largest shift of a breast that alignment accepts
_STEEP = math.cos(math.radians(60))


def lies_on_support(geometry: Geometry) -> bool:
    """Whether every view looks from above or below, as in tomosynthesis, where an object can only leave sideways."""
    rows, cols = geometry.detector_shape
    beams = geometry.rays([(rows - 1) / 2], [(cols - 1) / 2])[1][:, 0, 0]
    return not geometry.is_ct and bool((np.abs(beams[:, 0]) > _STEEP * np.linalg.norm(beams, axis=1)).all())


def cut_sides(scan: Scan) -> Tensor:
    """(view, side): whether the detector's first, or its last, column cuts through thick tissue."""
    groups = profiles(scan)
    thick = max(_THICK * float(np.quantile(groups.numpy(), 0.99)), 6 * noise_of(groups, -1), 0)
    return groups[..., [0, -1]].amax(1) > thick


def behind_chest_wall(geometry: Geometry) -> Tensor | None:
    """(view, row, 1): the rows into which motion has brought tissue from behind the volume's face at the chest wall.

    Too few views see that tissue to reconstruct it, and a network that tries draws a dark band along the chest wall.
    """
    if geometry.is_2d or not lies_on_support(geometry):
        return None
    corners, rows = geometry.grid.corners_mm, geometry.detector_shape[0]
    for face_mm in corners[:, 1].min(), corners[:, 1].max():
        shadow_rows = geometry.pixel_of(corners[corners[:, 1] == face_mm])[..., 0]
        for insets, order in (shadow_rows + 0.5, np.arange(rows)), (rows - 0.5 - shadow_rows, np.arange(rows)[::-1]):
            inset, reach = insets.max(1), np.abs(insets).max()
            # Only a face in the plane of the sources casts about the same shadow from every depth.
            is_edge_on = reach * geometry.pixel_mm[0] < MOST_MOTION_MM and np.ptp(insets, axis=1).max() < 0.4 * reach
            if is_edge_on and inset.min() <= _FLUSH_PIXELS < inset.max() < rows / 4:
                return torch.from_numpy(order < inset[:, None] - _FLUSH_PIXELS)[..., None]
    return None


def grown(geometry: Geometry, margins: np.ndarray) -> Geometry:
    """With more voxels (axis, low or high side)."""
    grid = geometry.grid
    low = grid.low_mm - margins[:, 0] * grid.voxel_mm
    return (
        geometry.with_grid(Grid.from_corner(grid.shape + margins.sum(1), grid.voxel_mm, low))
        if margins.any()
        else geometry
    )


def _margins(grid: Grid, low_mm: np.ndarray, high_mm: np.ndarray) -> np.ndarray:
    return np.ceil(np.stack([grid.low_mm - low_mm, high_mm - grid.high_mm], 1).T / grid.voxel_mm).T.clip(0).astype(int)


class _Rays(NamedTuple):
    """A ray (view, row, col) for each block of pixels, between the volume's faces along the closed axes."""

    ends_mm: np.ndarray
    """(2, view, row, col, 3)"""
    length_mm: np.ndarray
    inside: np.ndarray
    """The share within the volume, as the projector counts it."""
    width_mm: float
    """Of a block or a voxel, whichever is wider."""


@lru_cache(maxsize=8)
def _block_rays(geometry: Geometry, blocks: tuple[int, int], closed: tuple[int, ...]) -> _Rays:
    vectors, grid = geometry.vectors.copy(), geometry.grid
    vectors[:, 2:] *= np.divide(geometry.detector_shape, blocks)[:, None]
    geometry = replace(geometry, vectors=vectors, detector_shape=blocks)
    origin, direction = geometry.rays(*map(np.arange, blocks))
    steps = np.where(np.abs(direction) < 1e-12, 1e-12, direction)[..., closed]
    faces = np.stack([(corner[list(closed)] - origin[..., closed]) / steps for corner in (grid.low_mm, grid.high_mm)])
    first, last = faces.min(0).max(-1), faces.max(0).min(-1)
    length = (last - first).clip(min=0) * np.linalg.norm(direction, axis=-1)
    # Voxels a quarter of a block wide blur the volume's sides as the real ones do.
    shape = np.minimum(grid.shape, np.ceil(4 * grid.size_mm / (geometry.pixel_mm[1], *geometry.pixel_mm)))
    box = Grid(shape, grid.size_mm / shape, grid.center_mm)
    within = Projector(geometry.with_grid(box))(torch.ones(box.shape, dtype=torch.float32, device="cpu")).numpy()
    widths = (
        geometry.pixel_mm[1],
        grid.voxel_mm[2],
        *(() if geometry.is_2d else (geometry.pixel_mm[0], grid.voxel_mm[1])),
    )
    ends = origin + np.stack([first, last])[..., None] * direction
    return _Rays(ends, length, (within / length.clip(min=1e-9)).clip(max=1), max(widths))


def _block_means(values: Tensor, views: list[int], blocks: tuple[int, int]) -> Tensor:
    values = values.detach()[views].float()
    for dim, count in zip((1, 2), blocks, strict=True):
        if (width := values.shape[dim] / count) > 1:
            values = resample_axis(values, dim, (np.arange(count) + 0.5) * width - 0.5, width)
    return values.cpu()


def under_paddle(scan: Scan) -> Geometry:
    """The geometry with only the slices of the thickness mask."""
    geometry = scan.geometry
    if scan.thickness_mm is None:
        return geometry
    slices = math.ceil(float(scan.thickness_mm) / geometry.voxel_mm[0] - 1e-6)
    return geometry.with_grid(geometry.grid.crop(0, 0, min(max(slices, 1), geometry.volume_shape[0])))


def margins_beside(scan: Scan, closed: tuple[int, ...]) -> np.ndarray:
    """(axis, side): the voxels to add beyond the faces that one scan's object passes, but along the `closed` axes.

    A ray that runs partly outside the volume loses that share of its attenuation if the object ends there. The object
    passes a face if the rays that run furthest beyond it keep most of the attenuation of their neighbours within.
    """
    geometry, views = under_paddle(scan), spread_views(scan.geometry.views, _VIEWS)
    rows, cols = np.minimum(geometry.detector_shape, _BLOCKS).tolist()
    rays, grid = _block_rays(geometry.select_views(views), (rows, cols), closed), geometry.grid
    data, usable = _block_means(scan.projections, views, (rows, cols)), rays.length_mm > 0.2 * rays.length_mm.max()
    if scan.valid is not None:  # the others are 0
        share = _block_means(scan.valid, views, (rows, cols))
        data, usable = data / share.clamp(min=0.8), usable & (share >= 0.8).numpy()
        rays = rays._replace(inside=(rays.inside / share.clamp(min=0.8).numpy()).clip(max=1))  # they may lie outside
    margins, outside = np.zeros((3, 2), int), (1 - rays.inside) * usable
    if outside.max() < _LEAST_OUTSIDE:
        return margins
    length = np.where(usable, rays.length_mm, np.inf)
    per_mm, noise = data.numpy() / length, 5 * noise_of(data, -1) / length
    level = np.quantile(per_mm[usable], 0.98)
    tissue = usable & (per_mm > np.maximum(_TISSUE * level, noise)) & (level > 0)
    if not (tissue & (outside >= _LEAST_OUTSIDE)).any():
        return margins
    kept = rays.inside + np.maximum(outside / 2, _LEAST_OUTSIDE)
    too_dense = per_mm > _nearest_within(per_mm, rays.inside * usable) * kept * (rays.inside > 0.01) + noise / 2
    near = np.stack(
        [rays.ends_mm.min(0) < grid.low_mm + rays.width_mm, rays.ends_mm.max(0) > grid.high_mm - rays.width_mm]
    )
    for axis, side in product({0, 2} - set(closed) if geometry.is_2d else {0, 1, 2} - set(closed), (0, 1)):
        beyond = outside * near[side, ..., axis]
        if not geometry.is_2d and len(closed) == 1:  # at a corner, a ray may have left by the other face
            other = near[0, ..., 3 - axis] | near[1, ..., 3 - axis]
            beyond = beyond if other[beyond > 0].all() else beyond * ~other
        telling = tissue & (beyond >= max(0.8 * beyond.max(), _LEAST_OUTSIDE))
        if too_dense[telling].sum() >= max(0.25 * telling.sum(), 2):
            ends = rays.ends_mm[:, usable & (per_mm > np.maximum(_AIR * level, noise))].reshape(-1, 3)
            margins[axis, side] = _margins(grid, ends.min(0) - 2 * rays.width_mm, ends.max(0) + 2 * rays.width_mm)[
                axis, side
            ]
    return margins


def _nearest_within(per_mm: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """For each ray, the attenuation within the volume along the nearest ray of its view that stays most within it."""
    from scipy.ndimage import distance_transform_edt

    leaving = inside < 0.999 * inside.max((1, 2), keepdims=True)
    nearest = distance_transform_edt(leaving, (1e4, 1, 1), return_distances=False, return_indices=True)
    return (per_mm / inside.clip(min=1e-3))[tuple(nearest)]


def margins_around(orbit: Orbit, groups: Tensor) -> np.ndarray:
    """(axis, side): the voxels to add in z and x, if the shadow in these `profiles` is wider than the volume's."""
    geometry, grid = orbit.geometry, orbit.geometry.grid
    slack = max(*grid.voxel_mm[::2], orbit.pixel_mm)
    rows, cols = geometry.detector_shape
    origin, direction = (v[:, 0, :, ::2] for v in geometry.rays([(rows - 1) / 2], np.arange(cols)))
    normal = direction[..., ::-1] * (1, -1)
    misses = np.abs(((origin - grid.center_mm[::2]) * normal).sum(-1)) > np.abs(normal) @ (
        grid.size_mm[::2] / 2 + slack
    )
    if (misses & shadow(groups)).sum() < 2:
        return np.zeros((3, 2), int)
    low, high, radius = grid.low_mm, grid.high_mm, shadow_radius_mm(groups, orbit) + 2 * slack
    low[::2], high[::2] = orbit.axis_mm - radius, orbit.axis_mm + radius
    return _margins(grid, low, high)
