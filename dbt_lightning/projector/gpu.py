"""Running the Triton kernels: their tables, kept on each device, and the layouts that they read."""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dbt_lightning.projector import gpu_kernels
from dbt_lightning.projector.plan import (
    AXIS,
    END_SLAB,
    FIRST_SLAB,
    LATERAL,
    LATERAL_STEP,
    PER_MAIN,
    PLANE_MM2,
    T_STEP,
    WIDTH,
    Plan,
    T,
)

OLDEST_CAPABILITY = (7, 0)
_FIXED_TILE = (16, 64)
_TURNING_TILE = 512  # outputs a program, of which up to `_MOST_ALONG` lie along y
_MOST_ALONG = 32


def check(device: torch.device) -> None:
    """Raise unless Triton can compile and launch a kernel on this GPU."""
    capability = torch.cuda.get_device_capability(device)
    if capability < OLDEST_CAPABILITY:  # asked first, since the compiler may abort the process and not raise
        raise RuntimeError(
            "its compute capability is {}.{}, and Triton needs {}.{}".format(*capability, *OLDEST_CAPABILITY)
        )
    out = torch.zeros(1, device=device)
    _launch(gpu_kernels.write_one, 1, out)
    if out.item() != 1:
        raise RuntimeError("a trial kernel did not run")


def project(volumes: Tensor, plan: Plan) -> Tensor:
    """(batch, z, y, x) to (batch, view, row, col)."""
    return _transform(volumes, plan, False).mul_(_paths_mm(plan, volumes.device))


def backproject(projections: Tensor, plan: Plan) -> Tensor:
    return _transform(projections * _paths_mm(plan, projections.device), plan, True)


def _transform(values: Tensor, plan: Plan, transposed: bool) -> Tensor:
    shape = plan.geometry.volume_shape if transposed else plan.geometry.projection_shape
    if plan.kind == "fixed":
        out = values.new_empty(len(values), *shape)
        slices, sizes = _slices(plan, values.device, transposed), (*values.shape[1:], *shape)
        _launch(gpu_kernels.sum_resampled, _tiles(out, _FIXED_TILE), values, *slices, out, *sizes, *_FIXED_TILE)
        return out

    # All rays of a column cross a slab at one lateral position, so neighbouring threads take neighbours along y.
    # In 2D they take neighbours in the batch.
    lines = (values.permute(2, 1, 3, 0) if plan.flat else values.transpose(2, 3)).contiguous()
    out = values.new_empty(len(lines), shape[0], shape[2], len(values) if plan.flat else shape[1])
    along = min(1 << (out.shape[3] - 1).bit_length(), _MOST_ALONG)
    tile = (min(_TURNING_TILE // along, 128), along)
    tables = _turning(plan, values.device)
    shared = (float(plan.aperture[0]), plan.flat, *tile)
    if transposed:
        sizes = (*out.shape[1:], *lines.shape[1:], tables.margin, tables.row_taps)
        arguments = (lines, tables.columns, tables.shadows, out, *sizes, *shared)
        _launch(gpu_kernels.backproject_turning, _tiles(out, tile), *arguments)
    else:
        sizes = (*lines.shape[1:], *out.shape[1:], tables.side_taps, tables.y_taps)
        _launch(gpu_kernels.project_turning, _tiles(out, tile), lines, tables.columns, out, *sizes, *shared)
    del lines
    return (out.permute(3, 1, 0, 2) if plan.flat else out.transpose(2, 3)).contiguous()


def _tiles(out: Tensor, tile: tuple[int, int]) -> int:
    return len(out) * out.shape[1] * math.ceil(out.shape[2] / tile[0]) * math.ceil(out.shape[3] / tile[1])


def _launch(kernel: Any, programs: int, *arguments: Any) -> None:
    with torch.cuda.device_of(arguments[0]):  # Triton launches on the current device, wherever the tensors are
        kernel[(programs,)](*arguments)


def _upload(table: np.ndarray, device: torch.device, dtype: torch.dtype = torch.float32) -> Tensor:
    return torch.tensor(np.ascontiguousarray(table), dtype=dtype, device=device)


@lru_cache(maxsize=128)
def _slices(plan: Plan, device: torch.device, transposed: bool) -> tuple[Tensor, Tensor]:
    """The starts and the steps in fixed point, and the rest of the table."""
    table = plan.transposed_slices if transposed else plan.slices
    places = _fixed_point(table[..., :2])
    return _upload(places, device, torch.int64), _upload(table[..., 2:], device)


def _fixed_point(values: np.ndarray) -> np.ndarray:
    return np.rint((values * 2.0**gpu_kernels.FRACTION_BITS).clip(-(2.0**62), 2.0**62)).astype(np.int64)


def _column_table(plan: Plan) -> np.ndarray:
    """(view, col, 11), as `gpu_kernels` reads it. All that varies along a ray is linear in the slab's number."""
    table, (origin_y, direction_y, row_step) = plan.columns, plan.rows.T[..., None, None]
    t, first = table[..., [T, T_STEP]], np.array([1.0, 0.0])
    growth = np.broadcast_to(first, t.shape) if plan.parallel else t
    lines = table[..., [LATERAL, LATERAL_STEP]], table[..., [WIDTH]] * growth, origin_y * first + direction_y * t
    fixed = _fixed_point(np.concatenate([*lines, row_step * growth], -1))
    return np.concatenate([table[..., [AXIS, FIRST_SLAB, END_SLAB]].astype(np.int64), fixed], -1)


@lru_cache(maxsize=64)
def _path_terms(plan: Plan, device: torch.device) -> tuple[Tensor, ...]:
    """(view, row), (view, col) and (view, col): a ray's path through a slab is the root of [0] + [1], times [2]."""
    if plan.kind == "fixed":
        terms = (*plan.path_terms, np.ones((1, 1)))
    else:
        spread = np.arange(plan.geometry.detector_shape[0]) * (not plan.parallel)
        along_mm = (plan.rows[:, 1:2] + spread * plan.rows[:, 2:]) * plan.voxel_mm[1]
        terms = (along_mm**2, plan.columns[..., PLANE_MM2], plan.columns[..., PER_MAIN])
    return tuple(_upload(term, device) for term in terms)


def _paths_mm(plan: Plan, device: torch.device) -> Tensor:
    per_row, per_col, scale = _path_terms(plan, device)
    return (per_row[:, :, None] + per_col[:, None]).sqrt_().mul_(scale[:, None])


class _Turning(NamedTuple):
    columns: Tensor
    shadows: Tensor
    """(view, 2, 3): the column of the point (z, x) is the ratio of these two rows' products with (z, x, 1)."""
    margin: float
    """How many columns beyond a voxel's shadow can still touch it."""
    side_taps: int
    y_taps: int
    row_taps: int


@lru_cache(maxsize=64)
def _turning(plan: Plan, device: torch.device) -> _Turning:
    (nz, ny, nx), (rows, cols), table = plan.geometry.volume_shape, plan.geometry.detector_shape, plan.columns
    crosses = table[..., FIRST_SLAB] < table[..., END_SLAB]
    ends = np.stack([table[..., FIRST_SLAB], table[..., END_SLAB] - 1])
    growth = np.where(crosses & (not plan.parallel), table[..., T] + ends * table[..., T_STEP], 1.0)
    widths, steps = (table[..., WIDTH] * growth)[:, crosses], np.abs(plan.rows[:, 2:] * growth)[:, crosses]

    # A footprint is the tangent to the map from columns to positions. This bounds how far that map bends from it.
    half = plan.aperture[1] / 2
    bend = 0.0 if plan.parallel else half * (np.abs(plan.col_step).max(1)[:, None] * table[..., PER_MAIN]).max()
    return _Turning(
        columns=_upload(_column_table(plan), device, torch.int64),
        shadows=_upload(_shadows(plan), device),
        margin=float(half / (1 - bend) + 0.02 + 1e-5 * cols if bend < 1 else math.inf),
        side_taps=min(math.ceil(widths.max(initial=0) + 1), max(nz, nx)),
        y_taps=min(math.ceil(steps.max(initial=0) * plan.aperture[0] + 1), ny),
        row_taps=min(math.ceil(plan.aperture[0] + 1 / steps.min(initial=np.inf)), rows),
    )


def _shadows(plan: Plan) -> np.ndarray:
    origin, direction = (vector[:, ::2] for vector in plan.first_rays())

    def across(vector: np.ndarray) -> np.ndarray:
        """The cross product of a point's offset from the origin with `vector`, as coefficients of (z, x, 1)."""
        normal = vector[:, ::-1] * (1, -1)
        return np.column_stack([normal, -(normal * origin).sum(1)])

    step = plan.col_step[:, ::2]
    if plan.parallel:
        return np.stack([across(direction), (across(direction)[:, :2] * step).sum(1)[:, None] * (0, 0, 1)], axis=1)
    return np.stack([across(direction), -across(step)], axis=1)
