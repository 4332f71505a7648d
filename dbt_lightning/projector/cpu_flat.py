"""CPU kernels for 2D problems. The batch is innermost, so that one set of weights serves up to 16 images at once."""

from collections.abc import Callable
from functools import lru_cache, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dbt_lightning._threads import hot_loop, run_tasks
from dbt_lightning.projector.buffers import aligned_zeros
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
)  # fmt: skip
from dbt_lightning.projector.simd import LANES, load_narrow, multiply_add, store_narrow

_RUN = 256  # the most columns whose weights are tabulated together


class _Rays(NamedTuple):
    runs: np.ndarray
    """(run, 6): first ray, end ray, main axis, first slab, end slab, taps. A run's rays share a view and an axis."""
    lines: np.ndarray
    """(4, ray): lateral position and footprint in slab 0, and the step of each from slab to slab."""
    paths_mm: np.ndarray
    margin: int
    """Zeros after each row and column of the volume, which taps beyond its end land in."""


@lru_cache(maxsize=64)
def _rays(plan: Plan) -> _Rays:
    table = plan.columns.reshape(-1, plan.columns.shape[-1]).T
    growth = (1.0, 0.0) if plan.parallel else (table[T], table[T_STEP])
    lines = np.stack([table[LATERAL], table[LATERAL_STEP], table[WIDTH] * growth[0], table[WIDTH] * growth[1]])
    column = np.arange(table.shape[1]) % plan.geometry.detector_shape[1]
    edges = np.flatnonzero((column % _RUN == 0) | (np.diff(table[AXIS], prepend=-1) != 0))
    crosses = table[FIRST_SLAB] < table[END_SLAB]
    first = np.minimum.reduceat(np.where(crosses, table[FIRST_SLAB], np.inf), edges)
    end = np.maximum.reduceat(np.where(crosses, table[END_SLAB], 0), edges)
    widest = np.maximum(*(lines[2] + table[slab] * lines[3] for slab in (FIRST_SLAB, END_SLAB))) * crosses
    taps = np.maximum(np.ceil(np.maximum.reduceat(widest, edges) + 1 - 1e-9), 2)
    runs = np.column_stack([list(pairwise([*edges, len(column)])), table[AXIS][edges], first, end, taps])
    paths = (np.sqrt(table[PLANE_MM2]) * table[PER_MAIN]).astype(np.float32)
    return _Rays(runs[first < end].astype(np.int64), lines, paths, int(taps.max()) + 1)


def _lanes(count: int) -> tuple[int, ...]:
    """A tuple whose length tells the compiler how wide a vector to use."""
    return (0,) * next(width for width in (2, 8, LANES) if count <= width)


def _with_scratch(work: Callable[..., None], margin: int, sums: int, start: int, stop: int) -> None:
    weights = aligned_zeros((margin + 3) * _RUN).reshape(-1, _RUN)
    work((np.empty(_RUN, np.int32), weights, aligned_zeros(sums)), start, stop)


def project(volumes: np.ndarray, plan: Plan, out: np.ndarray) -> None:
    rays, (nz, _, nx) = _rays(plan), plan.geometry.volume_shape
    for first in range(0, len(volumes), LANES):
        images, sinograms = volumes[first : first + LANES, :, 0], out[first : first + LANES]
        lanes, pitch = _lanes(len(images)), nx + rays.margin
        packed = aligned_zeros((nz + rays.margin) * pitch * len(lanes))
        run_tasks(partial(_repack, images, packed, pitch, len(lanes), True), nz)
        sinograms[:] = 0
        work = partial(_project, packed, (nz, nx), *rays, lanes, sinograms.reshape(len(images), -1))
        run_tasks(partial(_with_scratch, work, rays.margin, _RUN * len(lanes)), len(rays.runs))


def backproject(projections: np.ndarray, plan: Plan, out: np.ndarray) -> None:
    rays, (nz, _, nx) = _rays(plan), plan.geometry.volume_shape
    for first in range(0, len(out), LANES):
        images = out[first : first + LANES, :, 0]
        lanes, pitch = _lanes(len(images)), nx + rays.margin
        weighted = aligned_zeros(len(rays.paths_mm) * len(lanes))
        sinograms = projections[first : first + LANES].reshape(len(images), 1, -1) * rays.paths_mm
        _repack(sinograms, weighted, 0, len(lanes), True, 0, 1)
        packed = aligned_zeros((nz + rays.margin) * pitch * len(lanes))
        for axis in (0, 1):
            runs = rays.runs[rays.runs[:, 2] == axis]
            work = partial(_backproject, weighted, (nz, nx), runs, rays.lines, rays.margin, lanes, packed)
            sums = ((nx, nz)[axis] + rays.margin) * len(lanes)
            run_tasks(partial(_with_scratch, work, rays.margin, sums), (nz, nx)[axis] if len(runs) else 0)
        run_tasks(partial(_repack, images, packed, pitch, len(lanes), False), nz)


@hot_loop
def _repack(images: np.ndarray, packed: np.ndarray, pitch: int, lanes: int, pack: bool, start: int, stop: int) -> None:
    """Copy (item, z, x) to (z, x, item), or back."""
    for z in range(start, stop):
        for item in range(len(images)):
            row, spread = images[item, z], packed[z * pitch * lanes + item :: lanes]
            for x in range(len(row)):
                if pack:
                    spread[x] = row[x]
                else:
                    row[x] = spread[x]


@hot_loop
def _tabulate(
    lines: np.ndarray, low: int, high: int, slab: int, count: int, taps: int, firsts: np.ndarray, weights: np.ndarray
) -> None:
    """Each ray's first voxel in a slab, and its weights (tap, ray). The last three rows of `weights` are scratch."""
    lateral, lateral_step = lines[0, low:high], lines[1, low:high]
    width, width_step = lines[2, low:high], lines[3, low:high]
    offsets, widths, scales = weights[-3], weights[-2], weights[-1]
    for i in range(high - low):
        position, footprint = lateral[i] + slab * lateral_step[i], width[i] + slab * width_step[i]
        first = min(max(np.floor(position - (footprint - 1) / 2), 0.0), count)
        firsts[i], offsets[i], widths[i] = np.int32(first), position - first, footprint
    zero, half, one = np.float32(0), np.float32(0.5), np.float32(1)
    for i in range(high - low):
        scales[i] = one / widths[i] if widths[i] > zero else zero  # behind the source the width is negative
    for tap in range(taps + 1):  # the projection takes taps in pairs, and may use one more
        row = weights[tap]
        for i in range(high - low):
            overlap = half * (widths[i] + one) - abs(offsets[i] - np.float32(tap))
            row[i] = min(max(overlap, zero), min(widths[i], one)) * scales[i]


@hot_loop
def _project(
    packed: np.ndarray, shape: tuple[int, int], runs: np.ndarray, lines: np.ndarray, paths_mm: np.ndarray, margin: int,
    lanes: tuple[int, ...], out: np.ndarray, scratch: tuple[np.ndarray, ...], start: int, stop: int,
) -> None:  # fmt: skip
    n, pitch = len(lanes), (shape[1] + margin) * len(lanes)
    firsts, weights, sums = scratch
    for run in range(start, stop):
        low, high, axis, first_slab, end_slab, taps = runs[run]
        slab_pitch, side = (n, pitch) if axis else (pitch, n)
        sums[:] = 0
        for slab in range(first_slab, end_slab):
            _tabulate(lines, low, high, slab, shape[1 - axis], taps, firsts, weights)
            for tap in range(0, taps, 2):
                base, w0, w1 = slab * slab_pitch + tap * side, weights[tap], weights[tap + 1]
                for i in range(high - low):
                    at = base + firsts[i] * side
                    total = multiply_add(w0[i], load_narrow(packed, at, lanes), load_narrow(sums, i * n, lanes))
                    store_narrow(sums, i * n, multiply_add(w1[i], load_narrow(packed, at + side, lanes), total), lanes)
        for item in range(len(out)):
            for i in range(high - low):
                out[item, low + i] = sums[i * n + item] * paths_mm[low + i]


@hot_loop
def _backproject(
    weighted: np.ndarray, shape: tuple[int, int], runs: np.ndarray, lines: np.ndarray, margin: int,
    lanes: tuple[int, ...], packed: np.ndarray, scratch: tuple[np.ndarray, ...], start: int, stop: int,
) -> None:  # fmt: skip
    n, pitch, axis = len(lanes), (shape[1] + margin) * len(lanes), runs[0, 2]
    slab_pitch, side = (n, pitch) if axis else (pitch, n)
    count = shape[1 - axis]
    firsts, weights, sums = scratch
    for slab in range(start, stop):
        sums[:] = 0
        for low, high, _, first_slab, end_slab, taps in runs:
            if first_slab <= slab < end_slab:
                _tabulate(lines, low, high, slab, count, taps, firsts, weights)
                for tap in range(0, taps, 2):
                    w0, w1 = weights[tap], weights[tap + 1]
                    for phase in range(4):  # neighbouring rays add to the same voxels, and would wait for each other
                        for step in range((high - low - phase + 3) >> 2):
                            i = np.uint64(phase + 4 * step)
                            value, to = (
                                load_narrow(weighted, (low + phase + 4 * step) * n, lanes),
                                (firsts[i] + tap) * n,
                            )
                            store_narrow(sums, to, multiply_add(w0[i], value, load_narrow(sums, to, lanes)), lanes)
                            to += n
                            store_narrow(sums, to, multiply_add(w1[i], value, load_narrow(sums, to, lanes)), lanes)
        for index in range(count):
            to = slab * slab_pitch + index * side
            store_narrow(packed, to, load_narrow(packed, to, lanes) + load_narrow(sums, index * n, lanes), lanes)
