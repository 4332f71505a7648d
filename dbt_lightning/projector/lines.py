"""Resampling lines of values, for the kernels of a turning detector."""

import math

import numpy as np

from dbt_lightning._threads import hot_loop, inlined, specialized
from dbt_lightning.projector import simd
from dbt_lightning.projector.buffers import padded
from dbt_lightning.projector.simd import HALF, LANES, load, multiply_add, splat, store

GAP = 64
"""The zeros before and after a line, as far as `resample` may read past its ends."""

_FRACTION_BITS = 36
_ONE = 1 << _FRACTION_BITS
_SLIDING = (0.65, 1.4)  # the steps for which `_sliding` takes at most six taps

# The rows of `terms`, which has a column for each of 16 lines. Output i lies at source index START + i * STEP. A line
# whose USED is 0 is skipped.
START, STEP, USED, _RISE, _SLANT, _EDGE, _JUMP, _SKIP, _INNER, _BEGIN, _END, _POSITION, _ADVANCE = (
    LANES * row for row in range(13)
)
TERMS = 13 * LANES


@specialized
def prepare(terms: np.ndarray, count: int, outputs: int, aperture: float, forward: bool) -> int:
    """From the starts and the steps, all else that `resample` needs. Done line by line, it would take half its time.

    Returns the taps that `_sliding` takes for these lines, or 0 if it cannot serve them all.
    """
    vectors = float(padded(outputs) // LANES)
    for i in range(LANES):
        step, used = terms[STEP + i], terms[USED + i] > 0
        skip, per_step = np.floor(HALF * step + 0.5), 1 / step
        slide, jump = (HALF - 1) * (step - 1), HALF * step - skip
        least, rise = min(slide, 0.0) + min(jump, 0.0), per_step if forward else 1.0
        origin = terms[START + i] + (1 - step) / 2 + least
        end = np.floor(min(max((count - origin) * per_step / LANES + 1, 0.0), vectors))
        begin = np.floor(min(max(-(origin + step) * per_step / LANES, 0.0), end))
        terms[_RISE + i], terms[_SLANT + i], terms[_EDGE + i] = rise, (1 - step) * rise, (1 + least) * rise
        terms[_JUMP + i], terms[_SKIP + i] = (skip - HALF) * rise, skip
        inner = np.ceil(abs(slide) + abs(jump) + step) - 1 if (_SLIDING[0] < step) & (step < _SLIDING[1]) else 99.0
        terms[_INNER + i] = inner if used else 0.0
        terms[_BEGIN + i], terms[_END + i] = begin * LANES, end * LANES
        terms[_POSITION + i], terms[_ADVANCE + i] = (origin + step * begin * LANES) * _ONE, step * (LANES * _ONE)
    most = simd.largest(terms, _INNER)
    return max(int(most), 1) + 2 if aperture == 1 and most < 99 else 0


@specialized
def resample(
    source: np.ndarray, at: int, source_pitch: int, count: int, terms: np.ndarray, low: int, high: int, taps: int,
    aperture: float, forward: bool, target: np.ndarray, to: int, target_pitch: int, outputs: int,
) -> None:  # fmt: skip
    """Add lines of voxels to columns of pixels, each `aperture` wide. Or else write the transpose of that.

    The lines are those from `low` to `high` among the terms, and `taps` is what `prepare` returned.
    """
    places = at, source_pitch, to, target_pitch, outputs
    if taps == 3:
        _sliding(source, terms, low, high, 3, forward, target, places)
    elif taps == 4:
        _sliding(source, terms, low, high, 4, forward, target, places)
    elif taps == 5:
        _sliding(source, terms, low, high, 5, forward, target, places)
    elif taps == 6:
        _sliding(source, terms, low, high, 6, forward, target, places)
    else:
        _at_any_step(source, count, terms, low, high, aperture, forward, target, places)


@specialized
def _sliding(
    source: np.ndarray, terms: np.ndarray, low: int, high: int, taps: int, add: bool, target: np.ndarray,
    places: tuple[int, ...],
) -> None:  # fmt: skip
    """Where outputs lie edge to edge, and nearly one sample apart.

    Over half a vector they slide only a little against the samples. So a tap is a plain load, and needs no
    permutation. Its weight is the growth in the share of each output that lies below the sample's upper edge.
    """
    first_at, source_pitch, first_to, target_pitch, outputs = places
    lanes = simd.lane_numbers()
    upper_half = simd.clamp(lanes - (HALF - 1), 0.0, 1.0)
    for line in range(high - low):
        i, at, to = (low + line) & (LANES - 1), first_at + line * source_pitch, first_to + line * target_pitch
        if terms[USED + i] <= 0:
            continue
        skip, begin, end = int(terms[_SKIP + i]), int(terms[_BEGIN + i]), int(terms[_END + i])
        position, advance = int(terms[_POSITION + i]), int(terms[_ADVANCE + i])
        rise, top = (splat(terms[_RISE + i]), splat(1.0)) if add else (splat(1.0), splat(terms[STEP + i]))
        edges = multiply_add(upper_half, terms[_JUMP + i], multiply_add(lanes, terms[_SLANT + i], terms[_EDGE + i]))
        if not add and (begin > 0 or end < outputs):
            for output in range(0, outputs, LANES):
                store(target, to + output, 0.0)
        while begin < end:
            tap = at + (position >> _FRACTION_BITS)
            share = multiply_add(position & (_ONE - 1), rise * (-1 / _ONE), edges)
            below = simd.clamp_from_zero(share, top)
            values = simd.load_halves(source, tap, tap + skip)
            total = multiply_add(below, values, load(target, to + begin)) if add else below * values
            for more in range(1, taps - 1):
                share = share + rise
                reached = simd.clamp_from_zero(share, top)
                total = multiply_add(reached - below, simd.load_halves(source, tap + more, tap + more + skip), total)
                below = reached
            tap += taps - 1
            store(target, to + begin, multiply_add(top - below, simd.load_halves(source, tap, tap + skip), total))
            position, begin = position + advance, begin + LANES


@hot_loop
def _at_any_step(
    source: np.ndarray, count: int, terms: np.ndarray, low: int, high: int, aperture: float, forward: bool,
    target: np.ndarray, places: tuple[int, ...],
) -> None:  # fmt: skip
    at, source_pitch, to, target_pitch, outputs = places
    for i in range(low, high):
        if terms[USED + i] > 0:
            start, step = terms[START + i], terms[STEP + i]
            width, other = (abs(step) * aperture, 1.0) if forward else (aperture, abs(step))
            reach, cap = (width + other) / 2, min(other / width, 1.0)
            _permuting(source, at, count, start, step, reach, 1 / width, cap, target, to, outputs, forward)
        at, to = at + source_pitch, to + target_pitch


@inlined
def _unrolled(
    source: np.ndarray, at: int, count: int, start: float, step: float, reach: float, slope: float, cap: float,
    target: np.ndarray, to: int, outputs: int, add: bool,
) -> None:  # fmt: skip
    """`_permuting` where pixels are about as large as voxels: at most three taps, all within the same two vectors.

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
def _permuting(
    source: np.ndarray, at: int, count: int, start: float, step: float, reach: float, slope: float, cap: float,
    target: np.ndarray, to: int, outputs: int, add: bool,
) -> None:  # fmt: skip
    """Output i, at source index start + i * step, takes each sample by clamp(slope * (reach - distance), 0, cap)."""
    taps = math.ceil(2 * reach)
    near = abs(step) <= 2 and taps <= 8
    lanes = simd.lane_numbers() * step
    backward = min(step, 0.0) * (LANES - 1)
    if taps <= 3 and 0 < step <= 1.75:
        _unrolled(source, at, count, start, step, reach, slope, cap, target, to, outputs, add)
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
