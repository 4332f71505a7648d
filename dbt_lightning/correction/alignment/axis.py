"""Where an orbit's axis really lands on the detector."""

import math

import numpy as np

from dbt_lightning.correction.field.coarse import spread_views
from dbt_lightning.geometry.orbit import Orbit
from dbt_lightning.scan import Scan

_COLUMNS, _VIEWS, _LEAST_PAIRS = 256, 60, 24
_MATCHED = 0.1  # of the paired values' variance
_BETTER = 0.5


def detector_shift_pixels(scan: Scan) -> float | None:
    """How many columns further along the detector lies than the geometry says, or None if the data show no shift.

    A line that is measured from both ends has one value, whatever hardens the beam or cuts the shadow. So the shift is
    the one that makes such pairs agree. On half a turn, the first and the last views are all the pairs there are.
    """
    geometry, factor = scan.geometry, math.ceil(scan.geometry.detector_shape[1] / _COLUMNS)
    if not geometry.is_ct or geometry.detector_shape[1] < 16:
        return None
    sinogram = _in_plane(scan, factor)
    orbit, cols = Orbit(geometry), sinogram.shape[1]
    most = cols // 4
    places = (np.arange(-most, cols + most) + 0.5) * factor - 0.5
    across = orbit.across_mm(places).mean(0)
    first, second, share = _views_at(orbit, orbit.opposite(places))
    paired = np.flatnonzero(np.isfinite(share).any(1))
    if not paired.size:
        return None
    views = paired[spread_views(len(paired), _VIEWS)]

    def mismatch(shift: int) -> float:
        here = views[:, None], np.arange(cols) + most + shift
        col = np.interp(-across[here[1]], across[here[1]], np.arange(cols), np.nan, np.nan)
        low = np.nan_to_num(col).astype(int).clip(max=cols - 2)
        mirrored = sinogram[:, low] * (low + 1 - col) + sinogram[:, low + 1] * (col - low)
        ends = mirrored[first[here], np.arange(cols)], mirrored[second[here], np.arange(cols)]
        pairs = np.stack([sinogram[views], ends[0] + share[here] * (ends[1] - ends[0])])
        pairs = pairs[:, np.isfinite(pairs).all(0)]
        if pairs.shape[1] < _LEAST_PAIRS or not pairs.var() > 0.01 * np.nanvar(sinogram):
            return math.inf
        return float(np.mean((pairs[0] - pairs[1]) ** 2) / (2 * pairs.var()))

    costs = np.array([mismatch(shift) for shift in range(-most, most + 1)])
    best = int(costs.argmin())
    if not (0 < best < 2 * most and costs[best] < min(_MATCHED, _BETTER * costs[most])):
        return None
    before, at, after = costs[best - 1 : best + 2]
    bend = before - 2 * at + after
    return float(best - most + ((before - after) / (2 * bend) if 0 < bend < math.inf else 0)) * factor


def _in_plane(scan: Scan, factor: int) -> np.ndarray:
    """(view, col): means of groups of columns, in the shadowed rows nearest the source's plane. NaN if invalid."""
    geometry, data = scan.geometry, scan.projections.detach()
    rows, cols = geometry.detector_shape
    slants = np.abs(geometry.select_views([0]).rays(np.arange(rows), [cols / 2])[1][0, :, 0, 1])
    some = spread_views(geometry.views, 8)
    shown = (data[some] if scan.valid is None else data[some].where(scan.valid[some], 0)).mean((0, 2)).cpu().numpy()
    chosen = np.argsort(slants + 1e9 * (shown < 0.3 * shown.max()), kind="stable")[: max(rows // 16, 1)].tolist()
    values = data[:, chosen] if scan.valid is None else data[:, chosen].where(scan.valid[:, chosen], math.nan)
    groups = values[..., : cols // factor * factor].float().unflatten(-1, (-1, factor))
    return groups.nanmean((1, 3)).cpu().numpy()


def _views_at(orbit: Orbit, angles: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each angle the two views to interpolate between, and the second's share. Up to a step into a gap the nearest
    two extrapolate, and further in the share is NaN."""
    order = np.argsort(orbit.angles % math.tau)
    turns = np.concatenate([orbit.angles[order] % math.tau + math.tau * turn for turn in (-1, 0, 1)])
    angles, step = angles % math.tau, float(np.median(orbit.steps))
    low = np.searchsorted(turns, angles) - 1
    in_gap = orbit.to_gap((turns[low] + turns[low + 1]) / 2) == 0
    low = low + in_gap * np.where(angles - turns[low] < turns[low + 1] - angles, -1, 1)
    share = (angles - turns[low]) / np.maximum(turns[low + 1] - turns[low], 1e-9)
    usable = (np.abs(share - 0.5) < 1.51) & (~in_gap | (turns[low + 1] - turns[low] < 3 * step))
    return order[low % len(order)], order[(low + 1) % len(order)], np.where(usable, share, np.nan)
