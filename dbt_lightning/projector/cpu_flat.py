"""CPU kernels for 2D problems. The batch is innermost, so that one set of weights serves up to 16 images at once."""

from collections.abc import Callable
from functools import lru_cache, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable

from dbt_lightning._threads import hot_loop, inlined, run_tasks
from dbt_lightning.projector import simd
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
from dbt_lightning.projector.simd import LANES, load, load_narrow, multiply_add, splat, store, store_narrow

_RUN = 256  # the most columns whose weights are tabulated together
_GROUP = 4  # slabs that a ray's sum or value serves while it is in a register
_SPAN = 16  # slabs over which positions are followed in float32, from a start that is found in float64
_WHOLE, _FRACTION, _STEP, _WIDTH, _GROWTH = (_RUN * row for row in range(5))  # the rows of `anchors`


class _Rays(NamedTuple):
    runs: np.ndarray
    """(run, 5): first ray, end ray, main axis, first slab, end slab. A run's rays share a view and an axis."""
    taps: np.ndarray
    """(run, group): how many voxels of a slab a ray's footprint may touch, in each group of slabs."""
    lines: np.ndarray
    """(4, ray): lateral position and footprint in slab 0, and the step of each from slab to slab."""
    paths_mm: np.ndarray
    margin: int
    """Zeros around the volume, which taps beyond its edges land in."""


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
    runs = np.column_stack([list(pairwise([*edges, len(column)])), table[AXIS][edges], first, end])[first < end]
    starts = np.arange(0, max(plan.geometry.volume_shape) + _GROUP, _GROUP)[:, None]

    def widest(low: int, high: int) -> np.ndarray:
        """A footprint grows or shrinks steadily, so it is widest at one end of a group, or of the ray's own slabs."""
        slabs = np.clip(starts, table[FIRST_SLAB, low:high], table[END_SLAB, low:high])
        widths = ((lines[2, low:high] + slabs * lines[3, low:high]) * crosses[low:high]).max(1)
        return np.asarray(np.maximum(widths[1:], widths[:-1]))

    widths = np.reshape([widest(int(low), int(high)) for low, high, *_ in runs], (len(runs), len(starts) - 1))
    taps = np.maximum(np.ceil(widths + 1 - 1e-9), 2).astype(np.int64)
    paths = (np.sqrt(table[PLANE_MM2]) * table[PER_MAIN]).astype(np.float32)
    return _Rays(runs.astype(np.int64), taps, lines, paths, int(taps.max(initial=2)) + _GROUP)


def _lanes(count: int) -> tuple[int, ...]:
    """A tuple whose length tells the compiler how wide a vector to use."""
    return (0,) * next(width for width in (2, 8, LANES) if count <= width)


def _with_scratch(work: Callable[..., None], margin: int, sums: int, start: int, stop: int) -> None:
    firsts, weights = np.zeros(_GROUP * _RUN, np.int32), aligned_zeros(margin * _GROUP * _RUN)
    work((aligned_zeros(_GROWTH + _RUN), firsts, weights, aligned_zeros(sums)), start, stop)


def project(volumes: np.ndarray, plan: Plan, out: np.ndarray) -> None:
    rays, (nz, _, nx) = _rays(plan), plan.geometry.volume_shape
    for first in range(0, len(volumes), LANES):
        images, sinograms = volumes[first : first + LANES, :, 0], out[first : first + LANES]
        lanes, pitch = _lanes(len(images)), nx + rays.margin
        packed = aligned_zeros((nz + 2 * rays.margin) * pitch * len(lanes))
        run_tasks(partial(_repack, images, packed[rays.margin * pitch * len(lanes) :], pitch, len(lanes), True), nz)
        sinograms[:] = 0
        work = partial(_project, packed, (nz, nx), *rays, lanes, sinograms.reshape(len(images), -1))
        run_tasks(partial(_with_scratch, work, rays.margin, _RUN * len(lanes)), len(rays.runs))


def backproject(projections: np.ndarray, plan: Plan, out: np.ndarray) -> None:
    rays, (nz, _, nx) = _rays(plan), plan.geometry.volume_shape
    for first in range(0, len(out), LANES):
        images = out[first : first + LANES, :, 0]
        lanes = _lanes(len(images))
        weighted = aligned_zeros(len(rays.paths_mm) * len(lanes))
        sinograms = projections[first : first + LANES].reshape(len(images), 1, -1) * rays.paths_mm
        _repack(sinograms, weighted, 0, len(lanes), True, 0, 1)
        packed = aligned_zeros(nz * nx * len(lanes))
        for axis, (slabs, count) in enumerate(((nz, nx), (nx, nz))):
            used = rays.runs[:, 2] == axis
            tables = rays.runs[used], rays.taps[used], rays.lines, rays.margin
            work = partial(_backproject, weighted, (nz, nx), *tables, lanes, packed)
            sums = _SPAN * _sums_pitch(count, rays.margin) * len(lanes)
            run_tasks(partial(_with_scratch, work, rays.margin, sums), -(-slabs // _SPAN) if used.any() else 0)
        run_tasks(partial(_repack, images, packed, nx, len(lanes), False), nz)


@register_jitable
def _sums_pitch(count: int, margin: int) -> int:
    return count + 2 * margin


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
def _anchor(lines: np.ndarray, low: int, high: int, slab: int, anchors: np.ndarray) -> None:
    """Where each ray's footprint begins in a slab, how wide it is, and the steps of both. Voxel i begins at i."""
    lateral, lateral_step = lines[0, low:high], lines[1, low:high]
    width, growth = lines[2, low:high], lines[3, low:high]
    wholes, fractions, steps = anchors[_WHOLE:], anchors[_FRACTION:], anchors[_STEP:]
    widths, growths = anchors[_WIDTH:], anchors[_GROWTH:]
    for i in range(high - low):
        footprint = width[i] + slab * growth[i]
        begin = lateral[i] + slab * lateral_step[i] + (1 - footprint) / 2
        wholes[i], fractions[i], widths[i] = np.floor(begin), begin - np.floor(begin), footprint
    for i in range(high - low):
        steps[i], growths[i] = lateral_step[i] - growth[i] / 2, growth[i]


@hot_loop
def _tabulate(
    anchors: np.ndarray, rays: int, onward: int, count: int, taps: int, side: int, firsts: np.ndarray,
    weights: np.ndarray,
) -> None:  # fmt: skip
    """For the group that begins `onward` slabs after the anchors: the offset (slab, ray) of each ray's first voxel,
    and its weights (tap, slab, ray)."""
    none = splat(0.0)
    for i in range(0, rays, LANES):
        for slab in range(_GROUP):
            at, steps = slab * _RUN + i, splat(onward + slab)
            begin = multiply_add(steps, load(anchors, _STEP + i), load(anchors, _FRACTION + i))
            width = multiply_add(steps, load(anchors, _GROWTH + i), load(anchors, _WIDTH + i))
            whole = simd.round_down(begin)
            first = simd.clamp(whole + load(anchors, _WHOLE + i), -taps, count)
            simd.store_offsets(firsts, at, none, 0, first, side, none)
            per_width = 1.0 / simd.at_least(width, 1e-20)
            total = simd.clamp_from_zero(width * 1e20, 1.0)  # behind the source the width is negative
            share, below = (whole - begin) * per_width, none
            for tap in range(taps - 1):
                share = share + per_width
                reached = simd.clamp_from_zero(share, total)
                store(weights, tap * _GROUP * _RUN + at, reached - below)
                below = reached
            store(weights, (taps - 1) * _GROUP * _RUN + at, total - below)


@inlined
def _gather(
    packed: np.ndarray, at: int, slab_pitch: int, side: int, rays: int, tap: int, taps: int, lanes: tuple[int, ...],
    firsts: np.ndarray, weights: np.ndarray, sums: np.ndarray,
) -> None:  # fmt: skip
    """Add a group's slabs to the rays' sums, through so many taps from `tap` on. `taps` must be a constant."""
    at, weights = at + tap * side, weights[tap * _GROUP * _RUN :]
    for i in range(rays):
        total = load_narrow(sums, i * len(lanes), lanes)
        for slab in range(_GROUP):
            first = at + slab * slab_pitch + firsts[slab * _RUN + i]
            part = load_narrow(packed, first, lanes) * weights[slab * _RUN + i]
            for more in range(1, taps):
                weight = weights[(more * _GROUP + slab) * _RUN + i]
                part = multiply_add(weight, load_narrow(packed, first + more * side, lanes), part)
            total = total + part
        store_narrow(sums, i * len(lanes), total, lanes)


@inlined
def _scatter(
    weighted: np.ndarray, low: int, rays: int, tap: int, taps: int, lanes: tuple[int, ...], firsts: np.ndarray,
    weights: np.ndarray, sums: np.ndarray, at: int, slab_pitch: int,
) -> None:  # fmt: skip
    """The transpose of `_gather`."""
    n = len(lanes)
    at, weights = at + tap * n, weights[tap * _GROUP * _RUN :]
    for i in range(rays):
        value = load_narrow(weighted, (low + i) * n, lanes)
        for slab in range(_GROUP):
            first = at + slab * slab_pitch + firsts[slab * _RUN + i]
            for more in range(taps):
                to, weight = first + more * n, weights[(more * _GROUP + slab) * _RUN + i]
                store_narrow(sums, to, multiply_add(weight, value, load_narrow(sums, to, lanes)), lanes)


@hot_loop
def _project(
    packed: np.ndarray, shape: tuple[int, int], runs: np.ndarray, group_taps: np.ndarray, lines: np.ndarray,
    paths_mm: np.ndarray, margin: int, lanes: tuple[int, ...], out: np.ndarray, scratch: tuple[np.ndarray, ...],
    start: int, stop: int,
) -> None:  # fmt: skip
    n, pitch = len(lanes), (shape[1] + margin) * len(lanes)
    anchors, firsts, weights, sums = scratch
    for run in range(start, stop):
        low, high, axis, first_slab, end_slab = runs[run]
        slab_pitch, side = (n, pitch) if axis else (pitch, n)
        sums[:] = 0
        for slab in range(first_slab // _GROUP * _GROUP, end_slab, _GROUP):
            if slab % _SPAN == 0 or slab <= first_slab:
                _anchor(lines, low, high, slab - slab % _SPAN, anchors)
            taps, at = group_taps[run, slab // _GROUP], margin * pitch + slab * slab_pitch
            _tabulate(anchors, high - low, slab % _SPAN, shape[1 - axis], taps, side, firsts, weights)
            if taps % 2:
                _gather(packed, at, slab_pitch, side, high - low, 0, 3, lanes, firsts, weights, sums)
            for tap in range(taps % 2 * 3, taps, 2):
                _gather(packed, at, slab_pitch, side, high - low, tap, 2, lanes, firsts, weights, sums)
        for item in range(len(out)):
            for i in range(high - low):
                out[item, low + i] = sums[i * n + item] * paths_mm[low + i]


@hot_loop
def _backproject(
    weighted: np.ndarray, shape: tuple[int, int], runs: np.ndarray, group_taps: np.ndarray, lines: np.ndarray,
    margin: int, lanes: tuple[int, ...], packed: np.ndarray, scratch: tuple[np.ndarray, ...], start: int, stop: int,
) -> None:  # fmt: skip
    """A task is a span of slabs."""
    n, axis = len(lanes), runs[0, 2]
    slab_pitch, side = (n, shape[1] * n) if axis else (shape[1] * n, n)
    count = shape[1 - axis]
    pitch = _sums_pitch(count, margin) * n
    anchors, firsts, weights, sums = scratch
    for span in range(start * _SPAN, stop * _SPAN, _SPAN):
        sums[:] = 0
        for run in range(len(runs)):
            low, high, _, first_slab, end_slab = runs[run]
            slabs = range(max(first_slab // _GROUP * _GROUP, span), min(end_slab, span + _SPAN), _GROUP)
            if len(slabs):
                _anchor(lines, low, high, span, anchors)
            for slab in slabs:
                taps, at = group_taps[run, slab // _GROUP], (slab - span) * pitch + margin * n
                _tabulate(anchors, high - low, slab - span, count, taps, n, firsts, weights)
                if taps % 2:
                    _scatter(weighted, low, high - low, 0, 3, lanes, firsts, weights, sums, at, pitch)
                for tap in range(taps % 2 * 3, taps, 2):
                    _scatter(weighted, low, high - low, tap, 2, lanes, firsts, weights, sums, at, pitch)
        for slab in range(span, min(span + _SPAN, shape[axis])):
            for index in range(count):
                to, at = slab * slab_pitch + index * side, (slab - span) * pitch + (margin + index) * n
                store_narrow(packed, to, load_narrow(packed, to, lanes) + load_narrow(sums, at, lanes), lanes)
