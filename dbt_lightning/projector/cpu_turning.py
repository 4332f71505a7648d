"""CPU kernels for a detector that turns about y.

All rays of one detector column cross a slab at the same lateral position. So with y innermost, a column takes a blend
of a few whole lines of voxels, and then resamples that line onto its rows. In the transpose each thread owns whole
slabs, so it needs no atomics.
"""

import math
from functools import partial

import numpy as np
from numba.extending import register_jitable

from dbt_lightning._threads import hot_loop, inlined, run_tasks, specialized
from dbt_lightning.projector import simd
from dbt_lightning.projector.buffers import aligned_zeros, padded
from dbt_lightning.projector.lines import GAP, START, STEP, TERMS, USED, prepare, resample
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

_SLABS = 4  # slabs that a thread works on in one pass over the columns
_SUMMED = 2**16  # sums of the blocks that take their turns on those slabs, and stay in the second-level cache
_VIEWS = 4  # neighbouring views of an orbit whose blocks take turns
_STRIP = 64  # rows that are turned into lines at a time
_SHORT_LINE = 256  # a slab of these is over too soon to fetch the next in time
_BLENDED = 4096  # values of blended lines that are made before they are used, and stay in the first-level cache
# More rows of the terms. From the last on there is one for each tap.
_SIDE, _OFFSET, _WIDE, _PER_WIDTH, _WEIGHTS = (TERMS + LANES * row for row in range(5))


def project(volumes: np.ndarray, plan: Plan, out: np.ndarray) -> None:
    for volume, projections in zip(volumes, out, strict=True):
        _project_one(volume, plan, projections)


def backproject(projections: np.ndarray, plan: Plan, out: np.ndarray) -> None:
    for item, volume in zip(projections, out, strict=True):
        _backproject_one(item, plan, volume)


def _project_one(volume: np.ndarray, plan: Plan, out: np.ndarray) -> None:
    (nz, ny, nx), rows = volume.shape, out.shape[1]
    lines = aligned_zeros(nz * _slice_pitch(ny, nx))
    run_tasks(lambda *tasks: _to_lines(volume, lines, 0, padded(ny), _slice_pitch(ny, nx), _tile(), *tasks), nz)

    def work(start: int, stop: int) -> None:
        blends, sums = (
            aligned_zeros(GAP + LANES * (padded(ny) + GAP)),
            aligned_zeros(max(_SUMMED, LANES * padded(rows))),
        )
        scratch = blends, sums, _tile(), *_block_and_terms(volume.shape)
        _project(lines, volume.shape, *_tables(plan), out, scratch, order[start:stop])

    order = _block_order(plan)
    run_tasks(work, len(order))


def _backproject_one(projections: np.ndarray, plan: Plan, out: np.ndarray) -> None:
    (nz, ny, nx), (views, rows, cols) = out.shape, projections.shape
    pitch = padded(rows) + GAP
    columns, order = aligned_zeros(GAP + views * cols * pitch), _block_order(plan)
    run_tasks(lambda *tasks: _to_lines(projections, columns, GAP, pitch, cols * pitch, _tile(), *tasks), views)
    run_tasks(lambda *tasks: _weigh_columns(columns, rows, *_tables(plan), *tasks), views)

    uses = [
        np.logical_or.reduceat(plan.columns[..., AXIS] == axis, range(0, cols, LANES), 1).ravel() for axis in (0, 1)
    ]

    def add(lines: np.ndarray, first_z: int, axis: int, start: int, stop: int) -> None:
        scratch = aligned_zeros(LANES * padded(ny)), *_block_and_terms(out.shape)
        crossing = order[uses[axis][order]]
        _backproject(columns, rows, *_tables(plan), crossing, axis, lines, first_z, out.shape, scratch, start, stop)

    def finish_groups(start: int, stop: int) -> None:
        for group in range(start, stop):
            lines, slabs = aligned_zeros(_SLABS * _slice_pitch(ny, nx)), out[group * _SLABS : (group + 1) * _SLABS]
            add(lines, group * _SLABS, 0, group, group + 1)
            _from_lines(lines, slabs, _tile(), 0, len(slabs))

    if not uses[1].any():  # all slabs are slices, so no turned copy of the whole volume is needed
        run_tasks(finish_groups, math.ceil(nz / _SLABS))
        return
    lines = aligned_zeros(nz * _slice_pitch(ny, nx))
    for axis, slabs in enumerate((nz, nx)):
        if uses[axis].any():
            run_tasks(partial(add, lines, 0, axis), math.ceil(slabs / _SLABS))
    run_tasks(lambda *tasks: _from_lines(lines, out, _tile(), *tasks), nz)


def _block_order(plan: Plan) -> np.ndarray:
    """Every view's blocks of 16 columns, as view * blocks + block.

    Blocks that cross the same voxels follow each other, and find them in the cache.
    """
    firsts = plan.columns[:, ::LANES].reshape(-1, plan.columns.shape[-1])
    if firsts[:, AXIS].any():
        view, block = np.divmod(np.arange(len(firsts)), len(firsts) // len(plan.columns))
        return np.lexsort((view, block, view // _VIEWS))
    return np.argsort(firsts[:, LATERAL] + plan.geometry.volume_shape[0] / 2 * firsts[:, LATERAL_STEP], kind="stable")


@register_jitable
def _slice_pitch(ny: int, nx: int) -> int:
    """An odd number of cache lines. At a power of two, a ray's neighbours in z would all compete for one set."""
    return nx * padded(ny) | LANES


def _tile() -> np.ndarray:
    """Room for a tile and its transpose."""
    return aligned_zeros(2 * LANES * LANES)


def _block_and_terms(shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    return np.zeros((WIDTH + 1) * LANES), np.empty(_WEIGHTS + LANES * (max(shape[0], shape[2]) + 3))


def _tables(plan: Plan) -> tuple[np.ndarray, np.ndarray, bool, float, float]:
    return plan.columns, plan.rows, plan.parallel, float(plan.aperture[0]), float(plan.voxel_mm[1])


@hot_loop
def _to_lines(
    images: np.ndarray, lines: np.ndarray, offset: int, pitch: int, image_pitch: int, tile: np.ndarray, start: int,
    stop: int,
) -> None:  # fmt: skip
    """(image, y, x) to (image, x, y), with lines `pitch` apart."""
    _, height, width = images.shape
    flat = images.reshape(-1)
    for image in range(start, stop):
        for top in range(0, height, _STRIP):
            for x in range(0, width, LANES):
                for y in range(top, min(top + _STRIP, height), LANES):
                    at, to = (image * height + y) * width + x, offset + image * image_pitch + x * pitch + y
                    if x + LANES <= width and y + LANES <= height:
                        for lane in range(LANES):
                            simd.prefetch(flat, at + lane * width + 2 * LANES)
                        simd.transpose(flat, at, width, lines, to, pitch)
                        continue
                    for lane in range(LANES):
                        count = width - x if y + lane < height else 0
                        store(tile, lane * LANES, load_first(flat, at + lane * width, count))
                    simd.transpose(tile, 0, LANES, tile, LANES * LANES, LANES)
                    for lane in range(min(LANES, width - x)):
                        store(lines, to + lane * pitch, load(tile, (LANES + lane) * LANES))


@hot_loop
def _write_columns(lines: np.ndarray, at: int, pitch: int, image: np.ndarray, x: int, tile: np.ndarray) -> None:
    """Up to 16 lines become the columns of `image` from `x` on."""
    height, width = image.shape
    flat = image.reshape(-1)
    for y in range(0, height, LANES):
        if x + LANES <= width:
            simd.transpose(lines, at + y, pitch, tile, LANES * LANES, LANES)
        else:
            for lane in range(width - x):
                store(tile, lane * LANES, load(lines, at + lane * pitch + y))
            simd.transpose(tile, 0, LANES, tile, LANES * LANES, LANES)
        for lane in range(min(LANES, height - y)):
            store_first(flat, (y + lane) * width + x, load(tile, (LANES + lane) * LANES), width - x)


@hot_loop
def _from_lines(lines: np.ndarray, out: np.ndarray, tile: np.ndarray, start: int, stop: int) -> None:
    _, ny, nx = out.shape
    for z in range(start, stop):
        for top in range(0, ny, 2 * LANES):  # few rows at a time, so that each is written from end to end
            for x in range(0, nx, LANES):
                at = z * _slice_pitch(ny, nx) + x * padded(ny) + top
                _write_columns(lines, at, padded(ny), out[z, top : top + 2 * LANES], x, tile)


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
            at = GAP + (view * cols + col) * (padded(rows) + GAP)
            _weigh_by_path(columns, at, rows, table[view, col], first_mm, step_mm)


@inlined
def _load_block(table: np.ndarray, view: int, left: int, axis: int, block: np.ndarray) -> tuple[int, int]:
    """Copy 16 columns' rows of the table, term by term. Returns the slabs that those with this main axis cross."""
    first, end = 2**31, 0
    for c in range(LANES):
        col = min(left + c, table.shape[1] - 1)
        for term in range(WIDTH + 1):
            block[term * LANES + c] = table[view, col, term]
        if (
            col == left + c
            and table[view, col, AXIS] == axis
            and table[view, col, FIRST_SLAB] < table[view, col, END_SLAB]
        ):
            first, end = min(first, int(table[view, col, FIRST_SLAB])), max(end, int(table[view, col, END_SLAB]))
        else:
            block[END_SLAB * LANES + c] = 0
    return first, end


@specialized
def _tabulate(
    block: np.ndarray, slab: int, row: tuple[float, float, float], parallel: bool, forward: bool, count: int,
    terms: np.ndarray,
) -> int:  # fmt: skip
    """For a block in one slab: where its rows lie, and how each column blends the slab's `count` lines.

    Returns the most lines that any column blends.
    """
    origin_y, direction_y, row_step = row
    for c in range(LANES):
        t = block[T * LANES + c] + slab * block[T_STEP * LANES + c]
        growth = 1.0 if parallel else t
        start, step = origin_y + t * direction_y, row_step * growth
        per_step = 1 / step
        terms[START + c], terms[STEP + c] = (start, step) if forward else (-start * per_step, per_step)
        position = block[LATERAL * LANES + c] + slab * block[LATERAL_STEP * LANES + c]
        width = block[WIDTH * LANES + c] * growth
        first, per_width = max(np.floor(position - (width - 1) / 2), 0.0), 1 / width
        crosses = (block[FIRST_SLAB * LANES + c] <= slab) & (slab < block[END_SLAB * LANES + c])
        taps = min(np.ceil(width + 1), count - first) if crosses & (2 * position > -1 - width) else 0.0
        terms[_SIDE + c], terms[USED + c], terms[_OFFSET + c] = first, max(taps, 0.0), position - first
        terms[_WIDE + c], terms[_PER_WIDTH + c] = width, per_width
    most = simd.largest(terms, USED)
    for tap in range((most + 2) // 3 * 3):
        weights = terms[_WEIGHTS + tap * LANES :]
        for c in range(LANES):
            width = terms[_WIDE + c]
            overlap = max(min((width + 1) / 2 - abs(terms[_OFFSET + c] - tap), min(width, 1.0)), 0.0)
            weights[c] = overlap * terms[_PER_WIDTH + c] if tap < terms[USED + c] else 0.0
    return int(most)


@inlined
def _three_lines(terms: np.ndarray, c: int, tap: int, at: int, pitch: int, count: int) -> tuple[int, int, int]:
    """Where a column's lines begin, from this tap on. Past the slab's end, where weights are 0, the last repeats."""
    side = int(terms[_SIDE + c]) + tap
    return (
        at + min(side, count - 1) * pitch,
        at + min(side + 1, count - 1) * pitch,
        at + min(side + 2, count - 1) * pitch,
    )


@inlined
def _three_weights(terms: np.ndarray, c: int, tap: int) -> tuple[simd.Vector, simd.Vector, simd.Vector]:
    at = np.uint64(_WEIGHTS + tap * LANES + c)
    return splat(terms[at]), splat(terms[at + np.uint64(LANES)]), splat(terms[at + np.uint64(2 * LANES)])


@specialized
def _blend(
    lines: np.ndarray, slab: tuple[int, ...], ahead: int, terms: np.ndarray, low: int, high: int, tap: int,
    has_third: bool, out: np.ndarray, out_pitch: int,
) -> None:  # fmt: skip
    """Some columns' blends of two or three of a slab's lines, from `tap` on. What lies `ahead` is fetched meanwhile."""
    at, pitch, count, ny = slab
    for column in range(high - low):
        c, to = (low + column) & (LANES - 1), GAP + column * out_pitch
        if terms[USED + c] <= tap:
            continue
        first, second, third = _three_lines(terms, c, tap, at, pitch, count)
        (w0, w1, w2), y = _three_weights(terms, c, tap), 0
        while y < ny:
            simd.prefetch(lines, second + ahead + y)
            total = load(lines, first + y) * w0
            total = multiply_add(w1, load(lines, second + y), total + load(out, to + y) if tap else total)
            store(out, to + y, multiply_add(w2, load(lines, third + y), total) if has_third else total)
            y += LANES


@specialized
def _spread(
    values: np.ndarray, values_pitch: int, terms: np.ndarray, low: int, high: int, tap: int, has_third: bool,
    lines: np.ndarray, slab: tuple[int, ...],
) -> None:  # fmt: skip
    """The transpose of `_blend`."""
    at, pitch, count, ny = slab
    for column in range(high - low):
        c = (low + column) & (LANES - 1)
        if terms[USED + c] <= tap:
            continue
        first, second, third = _three_lines(terms, c, tap, at, pitch, count)
        (w0, w1, w2), y = _three_weights(terms, c, tap), 0
        while y < ny:
            value = load(values, column * values_pitch + y)
            store(lines, first + y, multiply_add(w0, value, load(lines, first + y)))
            store(lines, second + y, multiply_add(w1, value, load(lines, second + y)))
            if has_third:
                store(lines, third + y, multiply_add(w2, value, load(lines, third + y)))
            y += LANES


@inlined
def _columns_at_a_time(ny: int) -> int:
    return min(max(_BLENDED // padded(ny), 2), LANES)


@hot_loop
def _project(
    lines: np.ndarray, shape: tuple[int, int, int], table: np.ndarray, row_table: np.ndarray, parallel: bool,
    aperture: float, dy_mm: float, out: np.ndarray, scratch: tuple[np.ndarray, ...], order: np.ndarray,
) -> None:  # fmt: skip
    (nz, _, nx), (_, rows, cols) = shape, out.shape
    blocks, size = (cols + LANES - 1) // LANES, LANES * padded(rows)
    _, sums, tile, block, _ = scratch
    for begin in range(0, len(order), len(sums) // size):
        tasks = order[begin : begin + len(sums) // size]
        sums[: len(tasks) * size] = 0
        for axis in range(2):
            lowest, highest = 2**31, 0
            for task in tasks:
                first, end = _load_block(table, task // blocks, task % blocks * LANES, axis, block)
                lowest, highest = min(lowest, first), max(highest, end)
            slabs = _SLABS if len(tasks) > 1 else max(nz, nx)
            for low in range(lowest, highest, slabs):
                for number, task in enumerate(tasks):
                    view = task // blocks
                    first, end = _load_block(table, view, task % blocks * LANES, axis, block)
                    crossed = axis, max(first, low), min(end, low + slabs)
                    row = row_table[view, 0], row_table[view, 1], row_table[view, 2]
                    _add_slabs(lines, shape, crossed, row, parallel, aperture, scratch, number * size, rows)
        for number, task in enumerate(tasks):
            view, left = task // blocks, task % blocks * LANES
            first_mm, step_mm = row_table[view, 1] * dy_mm, 0.0 if parallel else row_table[view, 2] * dy_mm
            for c in range(min(LANES, cols - left)):
                _weigh_by_path(sums, number * size + c * padded(rows), rows, table[view, left + c], first_mm, step_mm)
            _write_columns(sums, number * size, padded(rows), out[view], left, tile)


@hot_loop
def _add_slabs(
    lines: np.ndarray, shape: tuple[int, int, int], crossed: tuple[int, int, int], row: tuple[float, float, float],
    parallel: bool, aperture: float, scratch: tuple[np.ndarray, ...], at: int, rows: int,
) -> None:  # fmt: skip
    """Add slabs, given by their axis, first and end, to the sums of the loaded block, which begin at `at`."""
    (nz, ny, nx), (axis, first, end), (blends, sums, _, block, terms) = shape, crossed, scratch
    line, plane, pitch, chunk = padded(ny), _slice_pitch(ny, nx), padded(ny) + GAP, _columns_at_a_time(ny)
    slab_pitch, side_pitch, count = (line, plane, nz) if axis else (plane, line, nx)
    ahead = slab_pitch * (2 if line <= _SHORT_LINE else 1)
    for slab in range(first, end):
        most = _tabulate(block, slab, row, parallel, True, count, terms)
        taps, place = prepare(terms, ny, rows, aperture, True), (slab * slab_pitch, side_pitch, count, ny)
        for low in range(0, LANES if most else 0, chunk):
            high, to = min(low + chunk, LANES), at + low * padded(rows)
            if most <= 2:
                _blend(lines, place, ahead, terms, low, high, 0, False, blends, pitch)
            else:
                _blend(lines, place, ahead, terms, low, high, 0, True, blends, pitch)
            for tap in range(3, most, 3):
                _blend(lines, place, ahead, terms, low, high, tap, True, blends, pitch)
            resample(blends, GAP, pitch, ny, terms, low, high, taps, aperture, True, sums, to, padded(rows), rows)


@hot_loop
def _backproject(
    columns: np.ndarray, rows: int, table: np.ndarray, row_table: np.ndarray, parallel: bool, aperture: float,
    dy_mm: float, order: np.ndarray, axis: int, lines: np.ndarray, first_z: int, shape: tuple[int, int, int],
    scratch: tuple[np.ndarray, ...], start: int, stop: int,
) -> None:  # fmt: skip
    (nz, ny, nx), cols = shape, table.shape[1]
    line, plane, blocks = padded(ny), _slice_pitch(ny, nx), (cols + LANES - 1) // LANES
    slab_pitch, side_pitch, count = (line, plane, nz) if axis else (plane, line, nx)
    (spread, block, terms), pitch, chunk = scratch, padded(rows) + GAP, _columns_at_a_time(ny)
    for group in range(start, stop):
        for task in order:
            view, left = task // blocks, task % blocks * LANES
            row = row_table[view, 0], row_table[view, 1], row_table[view, 2]
            first, end = _load_block(table, view, left, axis, block)
            for slab in range(max(first, group * _SLABS), min(end, (group + 1) * _SLABS)):
                most, at = _tabulate(block, slab, row, parallel, False, count, terms), (slab - first_z) * slab_pitch
                taps, place = prepare(terms, rows, ny, aperture, False), (at, side_pitch, count, ny)
                for low in range(0, LANES if most else 0, chunk):
                    high, at = min(low + chunk, LANES), GAP + (view * cols + left + low) * pitch
                    resample(columns, at, pitch, rows, terms, low, high, taps, aperture, False, spread, 0, line, ny)
                    if most <= 2:
                        _spread(spread, line, terms, low, high, 0, False, lines, place)
                    for tap in range(0, most if most > 2 else 0, 3):
                        _spread(spread, line, terms, low, high, tap, True, lines, place)
