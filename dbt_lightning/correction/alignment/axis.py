"""Where an orbit's axis really lands on the detector."""

import math
from typing import NamedTuple

import numpy as np

from dbt_lightning.correction.counts.conversion import MAD_TO_SIGMA
from dbt_lightning.correction.field.coarse import spread_views
from dbt_lightning.geometry.orbit import Orbit
from dbt_lightning.scan import Scan

_COLUMNS, _VIEWS, _LEAST_PAIRS, _LEAST_OVERLAP = 256, 60, 24, 5
_MATCHED = 0.1  # of the paired values' variance
_BETTER = 0.5
_SURE = 2.5  # standard errors


class _Match(NamedTuple):
    """How well the two measurements of the same lines agree."""

    mismatch: float = math.inf
    """Their mean squared difference over what unrelated values would give, both without the noise."""
    error: float = 0.0
    """The standard error of that."""


class _OppositeRays:
    """A line that is measured from both ends has one value, whatever hardens the beam or cuts the shadow.

    On half a turn, the first and the last views are all the pairs there are. With an offset detector, only the columns
    near the axis have an opposite. They often vary little more than their noise does, so the noise is measured too.
    """

    def __init__(self, scan: Scan) -> None:
        self.factor = math.ceil(scan.geometry.detector_shape[1] / _COLUMNS)
        self.sinogram, orbit = _in_plane(scan, self.factor), Orbit(scan.geometry)
        self.cols = self.sinogram.shape[1]
        places = (np.arange(-self.cols, 2 * self.cols) + 0.5) * self.factor - 0.5
        self.across = orbit.across_mm(places).mean(0)
        self.first, self.second, self.share = _views_at(orbit, orbit.opposite(places))
        paired = np.flatnonzero(np.isfinite(self.share[:, 3 * self.cols // 4 : -3 * self.cols // 4]).any(1))
        self.views = paired[spread_views(len(paired), _VIEWS)]
        self.least_variance = 1e-4 * np.nanvar(self.sinogram)

    def match(self, shift: int) -> _Match:
        """If the detector lay so many groups of columns further along."""
        sinogram, columns = self.sinogram, np.arange(self.cols)
        here = self.views[:, None], columns + self.cols + shift
        col = np.interp(-self.across[here[1]], self.across[here[1]], columns, np.nan, np.nan)
        low = np.nan_to_num(col).astype(int).clip(max=self.cols - 2)
        start, end = (
            sinogram[views[here], low] * (low + 1 - col) + sinogram[views[here], low + 1] * (col - low)
            for views in (self.first, self.second)
        )
        pairs = np.stack([sinogram[self.views], start + self.share[here] * (end - start)])
        differences = pairs[0] - pairs[1]
        is_paired, bends = np.isfinite(differences), np.abs(np.diff(differences, 2))
        if is_paired.sum() < _LEAST_PAIRS or is_paired.any(0).sum() < _LEAST_OVERLAP or np.isnan(bends).all():
            return _Match()
        noise = (MAD_TO_SIGMA * float(np.nanmedian(bends))) ** 2 / 6
        signal = 2 * float(pairs[:, is_paired].var()) - noise
        if not signal > max(2 * noise, self.least_variance):
            return _Match()
        squared = float(np.mean(differences[is_paired] ** 2))
        return _Match((squared - noise) / signal, noise * math.sqrt(4 / is_paired.sum()) / signal)

    def best(self, most: int) -> tuple[float, _Match] | None:
        """The shift in columns, of at most so many groups, at which the pairs agree. None if they agree at none."""
        matches = [self.match(shift) for shift in range(-most, most + 1)]
        costs = np.array([match.mismatch for match in matches])
        if not (0 < (best := int(costs.argmin())) < 2 * most and costs[best] < _MATCHED):
            return None
        before, at, after = costs[best - 1 : best + 2]
        bend = before - 2 * at + after
        between = (before - after) / (2 * bend) if 0 < bend < math.inf else 0
        return float(best - most + between) * self.factor, matches[best]


def opposite_mismatches(scan: Scan, shifts_pixels: np.ndarray) -> np.ndarray:
    """How far opposite views would disagree under each of these shifts of the detector. Infinite if none can tell."""
    rays = _OppositeRays(scan)
    return np.array([rays.match(round(shift / rays.factor)).mismatch for shift in shifts_pixels])


def detector_shift_pixels(scan: Scan, *, however_small: bool = False) -> float | None:
    """How many columns further along the detector lies than the geometry says, or None if the data show no shift.

    It is the shift that makes opposite views agree. Large ones are tried only if no small one does that. Unless
    it is wanted `however_small`, it must do so clearly better than the geometry as it is.
    """
    if not scan.geometry.is_ct or scan.geometry.detector_shape[1] < 16:
        return None
    rays = _OppositeRays(scan)
    if (found := rays.best(rays.cols // 4) or rays.best(rays.cols)) is None:
        return None
    shift, match = found
    is_clear = max(match.mismatch, 0) + _SURE * match.error < _BETTER * rays.match(0).mismatch
    return shift if is_clear or (however_small and abs(shift) < rays.factor) else None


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
