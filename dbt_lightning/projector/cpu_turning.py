"""CPU kernels for a detector that turns about y.

All rays of one detector column cross a slab at the same lateral position. So with y innermost, a column takes a blend
of a few whole lines of voxels, and then resamples that line onto its rows. In the transpose each thread owns whole
slabs, so it needs no atomics.
"""

import math
from functools import partial

import numpy as np

from dbt_lightning._threads import hot_loop, inlined, run_tasks
from dbt_lightning.projector import simd
from dbt_lightning.projector.buffers import aligned_zeros, padded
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
from dbt_lightning.projector.simd import LANES, load, load_first, multiply_add, splat, store, store_first

_GAP = 48  # zeros before and after each line, as far as `_resample` may read past its ends
_FRACTION_BITS = 36
_ONE = 1 << _FRACTION_BITS
_SLABS = 4  # slabs that a thread fills in one pass over the projections


def project(volumes: np.ndarray, plan: Plan, out: np.ndarray) -> None:
    for volume, projections in zip(volumes, out, strict=True):
        _project_one(volume, plan, projections)


def backproject(projections: np.ndarray, plan: Plan, out: np.ndarray) -> None:
    for item, volume in zip(projections, out, strict=True):
        _backproject_one(item, plan, volume)


def _project_one(volume: np.ndarray, plan: Plan, out: np.ndarray) -> None:
    (nz, ny, nx), rows = volume.shape, out.shape[1]
    lines = aligned_zeros(nz * nx * padded(ny))
    run_tasks(lambda *tasks: _to_lines(volume, lines, 0, padded(ny), _tile(), *tasks), nz)

    def work(start: int, stop: int) -> None:
        blends, sums = aligned_zeros(_GAP + LANES * (padded(ny) + _GAP)), aligned_zeros(LANES * padded(rows))
        scratch = blends, sums, _tile(), np.zeros(LANES, bool)
        _project(lines, volume.shape, *_tables(plan), out, scratch, order[start:stop])

    order = _block_order(plan)
    run_tasks(work, len(order))


def _backproject_one(projections: np.ndarray, plan: Plan, out: np.ndarray) -> None:
    (nz, ny, nx), (views, rows, cols) = out.shape, projections.shape
    pitch = padded(rows) + _GAP
    columns, order = aligned_zeros(_GAP + views * cols * pitch), _block_order(plan)
    run_tasks(lambda *tasks: _to_lines(projections, columns, _GAP, pitch, _tile(), *tasks), views)
    run_tasks(lambda *tasks: _weigh_columns(columns, rows, *_tables(plan), *tasks), views)

    def add(lines: np.ndarray, first_z: int, axis: int, start: int, stop: int) -> None:
        spread = aligned_zeros(padded(ny))
        _backproject(columns, rows, *_tables(plan), order, axis, lines, first_z, out.shape, spread, start, stop)

    def finish_groups(start: int, stop: int) -> None:
        for group in range(start, stop):
            lines, slabs = aligned_zeros(_SLABS * nx * padded(ny)), out[group * _SLABS : (group + 1) * _SLABS]
            add(lines, group * _SLABS, 0, group, group + 1)
            _from_lines(lines, slabs, _tile(), 0, len(slabs))

    if not plan.columns[..., AXIS].any():  # all slabs are slices, so no turned copy of the whole volume is needed
        run_tasks(finish_groups, math.ceil(nz / _SLABS))
        return
    lines = aligned_zeros(nz * nx * padded(ny))
    for axis, slabs in enumerate((nz, nx)):
        if (plan.columns[..., AXIS] == axis).any():
            run_tasks(partial(add, lines, 0, axis), math.ceil(slabs / _SLABS))
    run_tasks(lambda *tasks: _from_lines(lines, out, _tile(), *tasks), nz)


def _block_order(plan: Plan) -> np.ndarray:
    """Every view's blocks of 16 columns, as view * blocks + block.

    On a narrow arc, blocks that cross the same voxels follow each other, and find them in the cache.
    """
    firsts = plan.columns[:, ::LANES].reshape(-1, plan.columns.shape[-1])
    if firsts[:, AXIS].any():
        return np.arange(len(firsts))
    return np.argsort(firsts[:, LATERAL] + plan.geometry.volume_shape[0] / 2 * firsts[:, LATERAL_STEP], kind="stable")


def _tile() -> np.ndarray:
    """Room for a tile and its transpose."""
    return aligned_zeros(2 * LANES * LANES)


def _tables(plan: Plan) -> tuple[np.ndarray, np.ndarray, bool, float, float]:
    return plan.columns, plan.rows, plan.parallel, float(plan.aperture[0]), float(plan.voxel_mm[1])


@hot_loop
def _to_lines(
    images: np.ndarray, lines: np.ndarray, offset: int, pitch: int, tile: np.ndarray, start: int, stop: int
) -> None:
    """(image, y, x) to (image, x, y), with lines `pitch` apart."""
    _, height, width = images.shape
    flat = images.reshape(-1)
    for image in range(start, stop):
        for x in range(0, width, LANES):
            for y in range(0, height, LANES):
                for lane in range(LANES):
                    count = width - x if y + lane < height else 0
                    store(tile, lane * LANES, load_first(flat, (image * height + y + lane) * width + x, count))
                simd.transpose(tile, 0, LANES, tile, LANES * LANES, LANES)
                for lane in range(min(LANES, width - x)):
                    store(lines, offset + (image * width + x + lane) * pitch + y, load(tile, (LANES + lane) * LANES))


@hot_loop
def _write_columns(lines: np.ndarray, at: int, pitch: int, image: np.ndarray, x: int, tile: np.ndarray) -> None:
    """Up to 16 lines become the columns of `image` from `x` on."""
    height, width = image.shape
    flat = image.reshape(-1)
    for y in range(0, height, LANES):
        for lane in range(min(LANES, width - x)):
            store(tile, lane * LANES, load(lines, at + lane * pitch + y))
        simd.transpose(tile, 0, LANES, tile, LANES * LANES, LANES)
        for lane in range(min(LANES, height - y)):
            store_first(flat, (y + lane) * width + x, load(tile, (LANES + lane) * LANES), width - x)


@hot_loop
def _from_lines(lines: np.ndarray, out: np.ndarray, tile: np.ndarray, start: int, stop: int) -> None:
    _, ny, nx = out.shape
    for z in range(start, stop):
        for x in range(0, nx, LANES):
            _write_columns(lines, (z * nx + x) * padded(ny), padded(ny), out[z], x, tile)


@hot_loop
def _weigh_by_path(lines: np.ndarray, at: int, rows: int, column: np.ndarray, first_mm: float, step_mm: float) -> None:
    for row in range(0, rows, LANES):
        along = multiply_add(simd.lane_numbers(), step_mm, first_mm + row * step_mm)
        path = simd.square_root(multiply_add(along, along, column[PLANE_MM2])) * column[PER_MAIN]
        store(lines, at + row, load(lines, at + row) * path)


@hot_loop
def _weigh_columns(
    columns: np.ndarray, rows: int, table: np.ndarray, row_table: np.ndarray, parallel: bool, aperture: float,
    dy_mm: float, start: int, stop: int,
) -> None:  # fmt: skip
    cols = table.shape[1]
    for view in range(start, stop):
        first_mm, step_mm = row_table[view, 1] * dy_mm, 0.0 if parallel else row_table[view, 2] * dy_mm
        for col in range(cols):
            at = _GAP + (view * cols + col) * (padded(rows) + _GAP)
            _weigh_by_path(columns, at, rows, table[view, col], first_mm, step_mm)


@inlined
def _resample_unrolled(
    source: np.ndarray, at: int, count: int, start: float, step: float, reach: float, slope: float, cap: float,
    target: np.ndarray, to: int, outputs: int, add: bool,
) -> None:  # fmt: skip
    """`_resample` where pixels are about as large as voxels: at most three taps, all within the same two vectors.

    Positions advance in fixed point, which leaves the floating-point units to the vectors.
    """
    lanes, height, edge = simd.lane_numbers() * step, splat(slope * reach), splat(reach - 1)
    fall, top, stride, origin = splat(-slope), splat(cap), step * LANES, start - reach + 1
    end = int(min(max((count - origin) / stride + 1, 0), padded(outputs) // LANES)) * LANES
    begin = int(min(max(-(origin + 4) / stride, 0), end // LANES)) * LANES
    for output in range(0, 0 if add else outputs, LANES):
        store(target, to + output, 0.0)
    position, advance = int((origin + step * begin) * _ONE), int(stride * _ONE)
    for output in range(begin, end, LANES):
        window = at + (position >> _FRACTION_BITS)
        relative = multiply_add(position & (_ONE - 1), 1 / _ONE, lanes)
        first = simd.round_down(relative)
        distance = relative - first + edge
        weight = simd.clamp(multiply_add(simd.magnitude(distance), fall, height), 0.0, top)
        total = multiply_add(weight, simd.gather_near(source, window, first), load(target, to + output))
        weight = simd.clamp(multiply_add(simd.magnitude(distance - 1.0), fall, height), 0.0, top)
        total = multiply_add(weight, simd.gather_near(source, window, first + 1.0), total)
        if reach > 1:
            weight = simd.clamp(multiply_add(simd.magnitude(distance - 2.0), fall, height), 0.0, top)
            total = multiply_add(weight, simd.gather_near(source, window, first + 2.0), total)
        store(target, to + output, total)
        position += advance


@inlined
def _resample(
    source: np.ndarray, at: int, count: int, start: float, step: float, reach: float, slope: float, cap: float,
    target: np.ndarray, to: int, outputs: int, add: bool,
) -> None:  # fmt: skip
    """Output i, at source index start + i * step, takes each sample by clamp(slope * (reach - distance), 0, cap)."""
    taps = math.ceil(2 * reach)
    near = abs(step) <= 2 and taps <= 8
    lanes = simd.lane_numbers() * step
    backward = min(step, 0.0) * (LANES - 1)
    if taps <= 3 and 0 < step <= 1.75:
        _resample_unrolled(source, at, count, start, step, reach, slope, cap, target, to, outputs, add)
        return
    for output in range(0, outputs, LANES):
        total = load(target, to + output) if add else splat(0.0)
        # Positions are float64 up to here, and float32 only within a vector, so that both directions agree on them.
        position = start + step * output
        base = math.floor(position + backward - reach) + 1
        if -abs(step) * (LANES - 1) - taps - 1 < base < count:
            relative = lanes + (position - base)
            first = simd.clamp(simd.round_down(relative + (1 - reach)), 0.0, 31.0 if near else 1e9)
            distance = relative - first
            for tap in range(taps):
                weight = simd.clamp(multiply_add(simd.magnitude(distance), -slope, slope * reach), 0.0, cap)
                if near:
                    values = simd.gather_near(source, at + base + tap, first)
                else:
                    values = simd.gather(source, at, simd.clamp(first + (base + tap), -1.0, count))
                total = multiply_add(weight, values, total)
                distance = distance - 1.0
        store(target, to + output, total)


@inlined
def _lateral_taps(position: float, width: float, count: int) -> tuple[int, int]:
    reach = (width + 1) / 2
    return max(math.floor(position - reach) + 1, 0), min(math.ceil(position + reach), count)


@inlined
def _lateral_weight(distance: float, width: float, per_width: float) -> float:
    return min((width + 1) / 2 - abs(distance), width, 1.0) * per_width


@hot_loop
def _project(
    lines: np.ndarray, shape: tuple[int, int, int], table: np.ndarray, row_table: np.ndarray, parallel: bool,
    aperture: float, dy_mm: float, out: np.ndarray, scratch: tuple[np.ndarray, ...], order: np.ndarray,
) -> None:  # fmt: skip
    (nz, ny, nx), (_, rows, cols) = shape, out.shape
    line, pitch = padded(ny), padded(ny) + _GAP
    blocks = (cols + LANES - 1) // LANES
    blends, sums, tile, crossing = scratch
    for task in order:
        view, left = task // blocks, task % blocks * LANES
        block = table[view, left : left + LANES]
        origin_y, direction_y, row_step = row_table[view, 0], row_table[view, 1], row_table[view, 2]
        sums[:] = 0
        first_slab, end_slab = max(nz, nx), 0
        for c in range(len(block)):
            first_slab, end_slab = min(first_slab, int(block[c, FIRST_SLAB])), max(end_slab, int(block[c, END_SLAB]))
        for slab in range(first_slab, end_slab):
            # All blends are stored before any is read at an offset, which would otherwise stall on the store.
            for c in range(len(block)):
                crossing[c] = False
                if block[c, FIRST_SLAB] <= slab < block[c, END_SLAB]:
                    growth = 1.0 if parallel else block[c, T] + slab * block[c, T_STEP]
                    position, width = block[c, LATERAL] + slab * block[c, LATERAL_STEP], block[c, WIDTH] * growth
                    slab_pitch, side_pitch, count = (line, nx * line, nz) if block[c, AXIS] else (nx * line, line, nx)
                    first, end = _lateral_taps(position, width, count)
                    crossing[c], to, per_width = first < end, _GAP + c * pitch, 1 / width
                    for side in range(first, end, 2):
                        at = slab * slab_pitch + side * side_pitch
                        beside = at + side_pitch if side + 1 < end else at
                        w0 = _lateral_weight(position - side, width, per_width)
                        w1 = _lateral_weight(position - side - 1, width, per_width) if side + 1 < end else 0.0
                        for y in range(0, ny, LANES):
                            total = load(blends, to + y) if side > first else splat(0.0)
                            total = multiply_add(w0, load(lines, at + y), total)
                            store(blends, to + y, multiply_add(w1, load(lines, beside + y), total))
            for c in range(len(block)):
                if crossing[c]:
                    t = block[c, T] + slab * block[c, T_STEP]
                    step = row_step if parallel else row_step * t
                    width = abs(step) * aperture
                    _resample(
                        blends, _GAP + c * pitch, ny, origin_y + t * direction_y, step, (width + 1) / 2, 1 / width,
                        min(1 / width, 1.0), sums, c * padded(rows), rows, True,
                    )  # fmt: skip
        for c in range(len(block)):
            step_mm = 0.0 if parallel else row_step * dy_mm
            _weigh_by_path(sums, c * padded(rows), rows, block[c], direction_y * dy_mm, step_mm)
        _write_columns(sums, 0, padded(rows), out[view], left, tile)


@hot_loop
def _backproject(
    columns: np.ndarray, rows: int, table: np.ndarray, row_table: np.ndarray, parallel: bool, aperture: float,
    dy_mm: float, order: np.ndarray, axis: int, lines: np.ndarray, first_z: int, shape: tuple[int, int, int],
    spread: np.ndarray, start: int, stop: int,
) -> None:  # fmt: skip
    (nz, ny, nx), cols = shape, table.shape[1]
    line, blocks = padded(ny), (cols + LANES - 1) // LANES
    slab_pitch, side_pitch, count = (line, nx * line, nz) if axis else (nx * line, line, nx)
    for group in range(start, stop):
        for task in order:
            view, left = task // blocks, task % blocks * LANES
            origin_y, direction_y, row_step = row_table[view, 0], row_table[view, 1], row_table[view, 2]
            for col in range(left, min(left + LANES, cols)):
                if table[view, col, AXIS] != axis:
                    continue
                at = _GAP + (view * cols + col) * (padded(rows) + _GAP)
                first_slab = max(group * _SLABS, int(table[view, col, FIRST_SLAB]))
                for slab in range(first_slab, min((group + 1) * _SLABS, int(table[view, col, END_SLAB]))):
                    t = table[view, col, T] + slab * table[view, col, T_STEP]
                    growth = 1.0 if parallel else t
                    position = table[view, col, LATERAL] + slab * table[view, col, LATERAL_STEP]
                    width = table[view, col, WIDTH] * growth
                    first, end = _lateral_taps(position, width, count)
                    if first >= end:
                        continue
                    step, per_width = 1 / (row_step * growth), 1 / width
                    _resample(
                        columns, at, rows, -(origin_y + t * direction_y) * step, step, (aperture + abs(step)) / 2,
                        1 / aperture, min(abs(step) / aperture, 1.0), spread, 0, ny, False,
                    )  # fmt: skip
                    for side in range(first, end):
                        to = (slab - first_z) * slab_pitch + side * side_pitch
                        weight = _lateral_weight(position - side, width, per_width)
                        for y in range(0, ny, LANES):
                            store(lines, to + y, multiply_add(weight, load(spread, y), load(lines, to + y)))
