"""The discrete model that every kernel computes, and the tables that describe it for one geometry.

A ray is cut at the mid-plane of each slab of voxels along its main axis. There its pixel covers a rectangle, and the
ray takes the mean of the voxels under that rectangle, times its path through the slab. This is the distance-driven
model of De Man and Basu (2004). Along each lateral axis, a voxel at distance d from the ray, under a rectangle of
width w (both in voxels), has the weight

    clamp((w + 1) / 2 - |d|, 0, min(w, 1)) / w.

Where voxels are much wider than pixels, that would show their edges as steps. So the rectangle is widened to the whole
number of pixels nearest to one voxel, which approaches linear interpolation and still tiles the slab evenly.

All positions here are voxel indices, with voxel centres at whole numbers.
"""

from functools import cached_property
from typing import Literal

import numpy as np

from dbt_lightning.geometry import Geometry

Kind = Literal["fixed", "turning", "general"]

_STEEPEST_FIXED_RAY = 1.25  # the tangent beyond which slices along z sample a ray too sparsely
_WIDEST_APERTURE = 64

# The last axis of `Plan.columns`. In slab s a ray is at LATERAL + s * LATERAL_STEP, and t = T + s * T_STEP.
AXIS, FIRST_SLAB, END_SLAB, LATERAL, LATERAL_STEP, T, T_STEP, WIDTH, PLANE_MM2, PER_MAIN = range(10)


class Plan:
    """A ray is origin + t * direction. Footprints grow as t in a cone beam, where t > 0, and not in a parallel beam."""

    def __init__(self, geometry: Geometry) -> None:
        self.geometry = geometry
        self.parallel, self.flat = geometry.parallel, geometry.is_2d
        self.voxel_mm = np.array(geometry.voxel_mm)
        source, center, row_step, col_step = geometry.vectors_in_use().swapaxes(0, 1)
        rows, cols = geometry.detector_shape
        self.source = source / self.voxel_mm if self.parallel else geometry.grid.index_of(source)
        self.first_pixel = geometry.grid.index_of(center - (rows - 1) / 2 * row_step - (cols - 1) / 2 * col_step)
        self.row_step, self.col_step = row_step / self.voxel_mm, col_step / self.voxel_mm
        self.kind = self._classify(row_step, col_step)
        self.aperture = self._aperture(self.row_step), self._aperture(self.col_step)

    def _classify(self, row_step: np.ndarray, col_step: np.ndarray) -> Kind:
        def negligible(step: np.ndarray, axes: list[int]) -> bool:
            return bool((np.abs(step[:, axes]) <= 1e-7 * np.linalg.norm(step, axis=1, keepdims=True)).all())

        rows, cols = self.geometry.detector_shape
        corners = np.abs(self.geometry.rays([0, rows - 1], [0, cols - 1])[1])
        if not (negligible(row_step, [0, 2]) and negligible(col_step, [1])):
            return "general"
        if (corners[..., 1] > _STEEPEST_FIXED_RAY * np.hypot(corners[..., 0], corners[..., 2])).any():
            return "general"
        upright = (corners[..., 2] <= _STEEPEST_FIXED_RAY * corners[..., 0]).all()
        return "fixed" if upright and negligible(col_step, [0]) and not self.flat else "turning"

    def _aperture(self, step: np.ndarray) -> int:
        """How many pixels along `step` span about one voxel, at the middle of the volume."""
        shrink = 1.0
        if not self.parallel:
            normal = np.cross(self.row_step, self.col_step)
            middle = (np.array(self.geometry.volume_shape) - 1) / 2
            shrink = ((middle - self.source) * normal).sum(1) / ((self.first_pixel - self.source) * normal).sum(1)
            # A middle that lies beside the source has no magnification, so its distance stands in.
            to_middle, to_detector = (np.linalg.norm(end - self.source, axis=1) for end in (middle, self.first_pixel))
            shrink = np.maximum(np.abs(shrink), 0.5 * to_middle / to_detector)
        footprint = np.median(shrink * np.linalg.norm(step, axis=1))
        return int(np.clip(np.floor(1 / max(footprint, 1e-9) + 0.5 + 1e-6), 1, _WIDEST_APERTURE))

    def first_rays(self) -> tuple[np.ndarray, np.ndarray]:
        """Origin and direction (views, 3) of the ray to pixel (0, 0)."""
        return (self.first_pixel, self.source) if self.parallel else (self.source, self.first_pixel - self.source)

    @cached_property
    def slices(self) -> np.ndarray:
        """For a fixed detector, (view, z, axis y or x, 5): `start, step, slope, height, cap`.

        Pixel i lies at start + i * step, and voxel j has the weight clamp(height - slope * |distance|, 0, cap).
        """
        origin, direction = self.first_rays()
        t = (np.arange(self.geometry.volume_shape[0]) - origin[:, :1]) / direction[:, :1]
        ahead = (t > 1e-6) | self.parallel
        growth = np.where(ahead & (not self.parallel), t, 1.0)[..., None]
        start = origin[:, None, 1:] + t[..., None] * direction[:, None, 1:]
        step = np.stack([self.row_step[:, 1], self.col_step[:, 2]], axis=1)[:, None] * growth
        width = np.abs(step) * self.aperture
        cap = np.minimum(width, 1) / width * ahead[..., None]
        return np.stack([start, step, 1 / width, (width + 1) / (2 * width), cap], axis=-1)

    @cached_property
    def transposed_slices(self) -> np.ndarray:
        """The same weights seen from the voxels, (z, view, axis, 5): voxel j lies at pixel start + j * step."""
        start, step, slope, height, cap = np.moveaxis(self.slices.swapaxes(0, 1), -1, 0)
        return np.stack([-start / step, 1 / step, slope * np.abs(step), height, cap], axis=-1).copy()

    @cached_property
    def path_terms(self) -> tuple[np.ndarray, np.ndarray]:
        """For a fixed detector, (view, row) and (view, col): a ray's path through a slice is the root of their sum."""
        rows, cols = self.geometry.detector_shape
        direction, spread = self.first_rays()[1], 0 if self.parallel else 1
        along = (direction[:, 1:2] + spread * np.arange(rows) * self.row_step[:, 1:2]) * self.voxel_mm[1]
        across = (direction[:, 2:] + spread * np.arange(cols) * self.col_step[:, 2:]) * self.voxel_mm[2]
        per_row = self.voxel_mm[0] ** 2 + (along / direction[:, :1]) ** 2
        return per_row.astype(np.float32), ((across / direction[:, :1]) ** 2).astype(np.float32)

    @cached_property
    def columns(self) -> np.ndarray:
        """For a turning detector, (view, col, 10), indexed by the constants above.

        AXIS is 0 for rays that run mainly along z, and 1 along x. WIDTH is the lateral footprint at t = 1. A ray's path
        through a slab is PER_MAIN times the root of PLANE_MM2 plus the square of its direction's y in mm.
        """
        nz, _, nx = self.geometry.volume_shape
        shift = np.arange(self.geometry.detector_shape[1])[:, None] * self.col_step[:, None, ::2]
        origin, direction = (np.broadcast_to(v[:, None, ::2], shift.shape) for v in self.first_rays())
        origin, direction = (origin + shift, direction) if self.parallel else (origin, direction + shift)
        direction_mm = direction * self.voxel_mm[::2]
        along_x = np.abs(direction_mm[..., 1]) > np.abs(direction_mm[..., 0]) * (1 + 1e-9)

        def main_and_lateral(pair: np.ndarray) -> np.ndarray:
            return np.moveaxis(np.where(along_x[..., None], pair[..., ::-1], pair), -1, 0)

        (origin_main, origin_side), (main, side) = main_and_lateral(origin), main_and_lateral(direction)
        step_main, step_side = main_and_lateral(self.col_step[:, None, ::2])
        slabs, lateral_count = main_and_lateral(np.array([nz, nx]))
        slope = side / main
        lateral, t, t_step = origin_side - origin_main * slope, -origin_main / main, 1 / main
        width = np.abs(step_side - step_main * slope) * self.aperture[1]

        growth = 1.0 if self.parallel else np.maximum(np.maximum(t, t + slabs * t_step), 0)
        reach = (width * growth + 1) / 2
        with np.errstate(divide="ignore", invalid="ignore"):
            ends = np.stack([-reach - lateral, lateral_count - 1 + reach - lateral]) / slope
        first, end = np.floor(np.fmin(*ends)), np.ceil(np.fmax(*ends)) + 1
        if not self.parallel:
            first = np.where(main > 0, np.maximum(first, np.floor(origin_main + 1e-6 * main) + 1), first)
            end = np.where(main < 0, np.minimum(end, np.ceil(origin_main + 1e-6 * main)), end)
        first, end = np.clip(first, 0, slabs), np.clip(end, 0, slabs)
        table = (along_x, first, end, lateral, slope, t, t_step, width, (direction_mm**2).sum(-1), np.abs(t_step))
        return np.stack(table, axis=-1).astype(np.float64)

    @cached_property
    def rows(self) -> np.ndarray:
        """For a turning detector, (view, 3): row 0's ray is at y = [0] + t * [1], and rows are [2] apart at t = 1."""
        origin, direction = self.first_rays()
        return np.stack([origin[:, 1], direction[:, 1], self.row_step[:, 1]], axis=1)
