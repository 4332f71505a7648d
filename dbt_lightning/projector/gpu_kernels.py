"""Triton kernels for the model in `plan.py`. Each output gathers its inputs, with no atomics, so results repeat.

Most GPUs compute slowly in float64, so no kernel uses it. Positions are 64-bit fixed-point numbers as far as a tile's
corner, and float32 only within the tile, so that a kernel and its transpose agree on them. Offsets are 64-bit too.
Triton turns an integer argument that equals 1 into a constant, which has no methods.
"""

# Triton reads annotations as part of a kernel's signature, so only compile-time constants carry one.
# mypy: disable-error-code="no-untyped-def"

import triton
import triton.language as tl

FRACTION_BITS = 36
"""The binary places of the fixed-point numbers in the tables."""

_BITS, _LAST_PLACE = tl.constexpr(FRACTION_BITS), tl.constexpr(0.5**FRACTION_BITS)
# A column's three whole numbers, and then four values that each have their change from slab to slab beside them.
_AXIS, _FIRST_SLAB, _END_SLAB = tl.constexpr(0), tl.constexpr(1), tl.constexpr(2)
_LATERAL, _WIDTH, _FIRST_Y, _ROW_STEP = tl.constexpr(3), tl.constexpr(5), tl.constexpr(7), tl.constexpr(9)
_FIELDS = tl.constexpr(11)


@triton.jit
def write_one(out):
    tl.store(out, 1.0)


@triton.jit
def _tile(height, width, HEIGHT: tl.constexpr, WIDTH: tl.constexpr):
    """This program's image, and its tile's first row and column."""
    task = tl.program_id(0).to(tl.int64)
    down, across = (height + HEIGHT - 1) // HEIGHT, (width + WIDTH - 1) // WIDTH
    return task // across // down, task // across % down * HEIGHT, task % across * WIDTH


@triton.jit
def _real(fixed):
    return fixed.to(tl.float32) * _LAST_PLACE


@triton.jit
def _first_tap_from(base, offset, reach, count):
    """The first of `count` samples within `reach` of base + offset, and that position's distance past it."""
    low = -base.to(tl.float32)
    first = tl.minimum(tl.maximum(tl.floor(offset - reach) + 1, low), low + count)
    return base.to(tl.int32) + first.to(tl.int32), offset - first


@triton.jit
def _first_tap(start, shift, reach, count):
    """The same for start + shift, of which `start` is in fixed point."""
    base = tl.minimum(tl.maximum(start >> _BITS, 0), count)
    return _first_tap_from(base, _real(start - (base << _BITS)) + shift, reach, count)


@triton.jit
def _weight(distance, reach, slope, cap):
    return tl.minimum(tl.maximum(slope * (reach - tl.abs(distance)), 0.0), cap)


@triton.jit
def _slice_axis(places, weights, corner, lanes, count):
    """One axis of `Plan.slices`, for the outputs corner + lanes."""
    step, slope, cap = tl.load(places + 1), tl.load(weights), tl.load(weights + 2)
    reach, start = tl.load(weights + 1) / slope, tl.load(places) + step * corner
    first, distance = _first_tap(start, _real(step) * lanes, reach, count)
    return first, distance, reach, slope, cap, tl.minimum(tl.ceil(2 * reach), count + 0.0).to(tl.int32)


@triton.jit
def sum_resampled(
    images, places, weights, out, sources, height, width, targets, rows, cols, ROWS: tl.constexpr, COLS: tl.constexpr
):
    """For a fixed detector: out[item, target] sums images[item, source], resampled by the tables at [target,
    source]."""
    image, top, left = _tile(rows, cols, ROWS, COLS)
    down, across = tl.arange(0, ROWS)[:, None], tl.arange(0, COLS)[None, :]
    total = tl.zeros((ROWS, COLS), tl.float32)
    for source in range(sources):
        entry = image % targets * sources + source
        place, shape = places + entry * 4, weights + entry * 6
        first_y, distance_y, reach_y, slope_y, cap_y, taps_y = _slice_axis(place, shape, top, down, height)
        first_x, distance_x, reach_x, slope_x, cap_x, taps_x = _slice_axis(place + 2, shape + 3, left, across, width)
        for i in range(taps_y):
            line = images + ((image // targets * sources + source) * height + first_y + i) * width + first_x
            weight_y = _weight(distance_y - i, reach_y, slope_y, cap_y)
            for j in range(taps_x):
                weight = weight_y * _weight(distance_x - j, reach_x, slope_x, cap_x)
                inside = (first_y + i < height) & (first_x + j < width) & (weight > 0)
                total += weight * tl.load(line + j, mask=inside, other=0.0)
    inside = (top + down < rows) & (left + across < cols)
    tl.store(out + (image * rows + top + down) * cols + left + across, total, mask=inside)


@triton.jit
def _in_slab(column, slab, FIELD: tl.constexpr):
    return tl.load(column + FIELD) + slab * tl.load(column + FIELD + 1)


@triton.jit
def _crossing(column, slab):
    """Whether a column's rays cross a slab, and there their lateral position and footprint, and their step in y."""
    crosses = (tl.load(column + _FIRST_SLAB) <= slab) & (slab < tl.load(column + _END_SLAB))
    width = tl.where(crosses, _real(_in_slab(column, slab, _WIDTH)), 1.0)
    row_step = tl.where(crosses, _in_slab(column, slab, _ROW_STEP), tl.full(crosses.shape, 1, tl.int64) << _BITS)
    return crosses, _in_slab(column, slab, _LATERAL), width, row_step


@triton.jit
def project_turning(
    lines, columns, out, nz, nx, ny, views, cols, rows, side_taps, y_taps, aperture,
    FLAT: tl.constexpr, LINES: tl.constexpr, ALONG: tl.constexpr,
):  # fmt: skip
    """(item, z, x, y) to (item, view, col, row), without path lengths. If FLAT, y and the rows stand for the batch."""
    image, left, top = _tile(cols, rows, LINES, ALONG)
    view, col, down = image % views, left + tl.arange(0, LINES)[:, None], tl.arange(0, ALONG)[None, :]
    column = columns + (view * cols + tl.minimum(col, cols - 1)) * _FIELDS
    along_x = tl.load(column + _AXIS) != 0
    sides = tl.where(along_x, nz, nx)
    total = tl.zeros((LINES, ALONG), tl.float32)
    first_slab, end_slab = tl.load(column + _FIRST_SLAB).to(tl.int32), tl.load(column + _END_SLAB).to(tl.int32)
    for slab in range(tl.min(first_slab), tl.max(end_slab)):
        crosses, position, width, row_step = _crossing(column, slab)
        first_side, distance = _first_tap(position, 0.0, (width + 1) / 2, sides)
        if not FLAT:
            step = _real(row_step)
            length = tl.abs(step) * aperture
            reach_y, slope_y = (length + 1) / 2, 1 / length
            start = _in_slab(column, slab, _FIRST_Y) + top * row_step
            first_y, distance_y = _first_tap(start, step * down, reach_y, ny)
        for i in range(side_taps):
            side = first_side + i
            weight = _weight(distance - i, (width + 1) / 2, 1 / width, tl.minimum(1 / width, 1.0))
            z, x = tl.where(along_x, side, slab), tl.where(along_x, slab, side)
            line = lines + ((image // views * nz + z) * nx + x) * ny
            live = crosses & (side < sides) & (weight > 0)
            if FLAT:
                total += weight * tl.load(line + top + down, mask=live & (top + down < ny), other=0.0)
            else:
                for j in range(y_taps):
                    values = tl.load(line + first_y + j, mask=live & (first_y + j < ny), other=0.0)
                    total += weight * _weight(distance_y - j, reach_y, slope_y, tl.minimum(slope_y, 1.0)) * values
    tl.store(out + (image * cols + col) * rows + top + down, total, mask=(col < cols) & (top + down < rows))


@triton.jit
def _columns_near(shadow, z, x, margin, cols):
    """The first and the end of the columns that can touch voxels (z, x): their corners' shadow, plus `margin`.

    The point (z, x) lands on column (s0 z + s1 x + s2) / (s3 z + s4 x + s5), for the six numbers s at `shadow`.
    """
    s0, s1, s3, s4 = tl.load(shadow), tl.load(shadow + 1), tl.load(shadow + 3), tl.load(shadow + 4)
    above, below = s0 * z + s1 * x + tl.load(shadow + 2), s3 * z + s4 * x + tl.load(shadow + 5)
    bounded = tl.abs(below) > 0.51 * (tl.abs(s3) + tl.abs(s4))  # if not, the voxel lies level with the source
    low, high = tl.full(z.shape, float("inf"), tl.float32), tl.full(z.shape, float("-inf"), tl.float32)
    for corner in tl.static_range(4):
        dz, dx = corner // 2 - 0.5, corner % 2 - 0.5
        depth = tl.where(bounded, below + s3 * dz + s4 * dx, 1.0)
        col = (above + s0 * dz + s1 * dx) / depth
        low, high = tl.minimum(low, col), tl.maximum(high, col)
    first = tl.minimum(tl.maximum(tl.ceil(low - margin), 0.0), cols + 0.0).to(tl.int32)
    end = tl.minimum(tl.maximum(tl.floor(high + margin) + 1, 0.0), cols + 0.0).to(tl.int32)
    return tl.where(bounded, first, 0), tl.where(bounded, end, cols)


@triton.jit
def backproject_turning(
    pixels, columns, shadows, out, nz, nx, ny, views, cols, rows, margin, row_taps, aperture,
    FLAT: tl.constexpr, LINES: tl.constexpr, ALONG: tl.constexpr,
):  # fmt: skip
    """The transpose of `project_turning`: (item, view, col, row) to (item, z, x, y)."""
    image, left, top = _tile(nx, ny, LINES, ALONG)
    x, down = (left + tl.arange(0, LINES)[:, None]).to(tl.int32), tl.arange(0, ALONG)[None, :]
    z = tl.zeros((LINES, 1), tl.int32) + (image % nz).to(tl.int32)
    total = tl.zeros((LINES, ALONG), tl.float32)
    for view in range(views):
        first_col, end_col = _columns_near(shadows + 6 * view, z, x, margin, cols)
        for i in range(tl.max(tl.where(x < nx, end_col - first_col, 0))):
            col = tl.minimum(first_col + i, cols - 1).to(tl.int64)
            column = columns + (view * cols + col) * _FIELDS
            along_x = tl.load(column + _AXIS) != 0
            slab = tl.where(along_x, x, z)
            crosses, position, width, row_step = _crossing(column, slab)
            distance = _real(position - (tl.where(along_x, z, x).to(tl.int64) << _BITS))
            weight = _weight(distance, (width + 1) / 2, 1 / width, tl.minimum(1 / width, 1.0))
            line = pixels + ((image // nz * views + view) * cols + col) * rows
            live = crosses & (first_col + i < end_col) & (weight > 0)
            if FLAT:
                total += weight * tl.load(line + top + down, mask=live & (top + down < rows), other=0.0)
            else:
                step, beyond = (
                    1 / _real(row_step),
                    (top << _BITS) - _in_slab(column, slab, _FIRST_Y),
                )
                # A float32 quotient finds the nearest row, and the exact remainder gives the rest.
                base = tl.minimum(tl.maximum(_real(beyond) * step, 0.0), rows + 0.0).to(tl.int64)
                offset = (_real(beyond - base * row_step) + down) * step
                reach, cap = (aperture + tl.abs(step)) / 2, tl.minimum(tl.abs(step) / aperture, 1.0)
                first_row, distance_y = _first_tap_from(base, offset, reach, rows)
                for j in range(row_taps):
                    values = tl.load(line + first_row + j, mask=live & (first_row + j < rows), other=0.0)
                    total += weight * _weight(distance_y - j, reach, 1 / aperture, cap) * values
    tl.store(out + (image * nx + x) * ny + top + down, total, mask=(x < nx) & (top + down < ny))
