"""CPU kernels for any per-view vectors, one ray at a time. One routine serves both directions."""

import math
from functools import partial

import numpy as np

from dbt_lightning._threads import inlined, kernel, run_tasks
from dbt_lightning.projector.plan import Plan

_SLABS = 16  # slabs that a thread fills in one pass over the rays


def project(volumes: np.ndarray, plan: Plan, out: np.ndarray) -> None:
    views, rows, _ = plan.geometry.projection_shape
    for volume, projections in zip(volumes, out, strict=True):
        run_tasks(partial(_project, volume, _rays(plan), projections), views * rows)


def backproject(projections: np.ndarray, plan: Plan, out: np.ndarray) -> None:
    out[:] = 0
    for item, volume in zip(projections, out, strict=True):
        for axis, slabs in enumerate(volume.shape):
            run_tasks(partial(_backproject, volume, _rays(plan), item, axis), math.ceil(slabs / _SLABS))


_Rays = tuple[np.ndarray, np.ndarray, bool, tuple[int, int]]


def _rays(plan: Plan) -> _Rays:
    vectors = np.stack([*plan.first_rays(), plan.row_step, plan.col_step], axis=1)
    return vectors, plan.voxel_mm, plan.parallel, plan.aperture


@kernel
def _project(volume: np.ndarray, rays: _Rays, projections: np.ndarray, start: int, stop: int) -> None:
    for task in range(start, stop):
        view, row = divmod(task, projections.shape[1])
        _trace_row(volume, rays, projections[view, row], view, row, -1, 0, max(volume.shape))


@kernel
def _backproject(volume: np.ndarray, rays: _Rays, projections: np.ndarray, axis: int, start: int, stop: int) -> None:
    for view in range(projections.shape[0]):
        for row in range(projections.shape[1]):
            _trace_row(volume, rays, projections[view, row], view, row, axis, start * _SLABS, stop * _SLABS)


@inlined
def _slabs_within(position: float, slope: float, reach: float, count: int, low: int, high: int) -> tuple[int, int]:
    """Narrow the slabs `low` to `high` to those in which the ray comes within `reach` of a lateral axis's voxels."""
    if slope == 0:
        return (low, high) if -reach < position < count - 1 + reach else (0, 0)
    one, other = (-reach - position) / slope, (count - 1 + reach - position) / slope
    return math.floor(min(max(min(one, other), low), high)), math.ceil(min(max(max(one, other) + 1, low), high))


@kernel
def _trace_row(
    volume: np.ndarray, rays: _Rays, pixels: np.ndarray, view: int, row: int, only_axis: int, low: int, high: int
) -> None:
    """Project onto one detector row, or with `only_axis`, backproject its rays along that axis into some slabs."""
    vectors, voxel_mm, parallel, aperture = rays
    flat, shape = volume.reshape(-1), volume.shape
    strides = (shape[1] * shape[2], shape[2], 1)
    row_step, col_step = vectors[view, 2], vectors[view, 3]
    origin, direction = vectors[view, 0].copy(), vectors[view, 1].copy()
    for col in range(len(pixels)):
        main = 0
        for axis in range(3):
            shift = row * row_step[axis] + col * col_step[axis]
            origin[axis] = vectors[view, 0, axis] + (shift if parallel else 0.0)
            direction[axis] = vectors[view, 1, axis] + (0.0 if parallel else shift)
            if abs(direction[axis]) * voxel_mm[axis] > abs(direction[main]) * voxel_mm[main] * (1 + 1e-9):
                main = axis
        if only_axis >= 0 and main != only_axis:
            continue
        a, b = (1 if main == 0 else 0), (1 if main == 2 else 2)
        t_step = 1 / direction[main]
        slope_a, slope_b = direction[a] * t_step, direction[b] * t_step
        start_a, start_b = origin[a] - origin[main] * slope_a, origin[b] - origin[main] * slope_b
        width_a = max(
            aperture[0] * abs(row_step[a] - row_step[main] * slope_a),
            aperture[1] * abs(col_step[a] - col_step[main] * slope_a),
        )
        width_b = max(
            aperture[0] * abs(row_step[b] - row_step[main] * slope_b),
            aperture[1] * abs(col_step[b] - col_step[main] * slope_b),
        )
        most = 1.0 if parallel else max(-origin[main] * t_step, (shape[main] - origin[main]) * t_step, 0.0)
        first, end = _slabs_within(start_a, slope_a, (width_a * most + 1) / 2, shape[a], low, min(high, shape[main]))
        first, end = _slabs_within(start_b, slope_b, (width_b * most + 1) / 2, shape[b], first, end)
        path = math.sqrt(voxel_mm[main] ** 2 + (slope_a * voxel_mm[a]) ** 2 + (slope_b * voxel_mm[b]) ** 2)
        total, value = 0.0, pixels[col] * path
        for slab in range(first, end):
            growth = 1.0 if parallel else (slab - origin[main]) * t_step
            if growth <= 1e-6:
                continue
            at_a, at_b = start_a + slab * slope_a, start_b + slab * slope_b
            w_a, w_b = width_a * growth, width_b * growth
            reach_a, reach_b, per_area = (w_a + 1) / 2, (w_b + 1) / 2, 1 / (w_a * w_b)
            first_b, end_b = max(math.floor(at_b - reach_b) + 1, 0), min(math.ceil(at_b + reach_b), shape[b])
            for i in range(max(math.floor(at_a - reach_a) + 1, 0), min(math.ceil(at_a + reach_a), shape[a])):
                weight_a = min(reach_a - abs(at_a - i), w_a, 1.0) * per_area
                for j in range(first_b, end_b):
                    weight = weight_a * min(reach_b - abs(at_b - j), w_b, 1.0)
                    voxel = np.uint64(slab * strides[main] + i * strides[a] + j * strides[b])
                    if only_axis < 0:
                        total += weight * flat[voxel]
                    else:
                        flat[voxel] += weight * value
        if only_axis < 0:
            pixels[col] = total * path
