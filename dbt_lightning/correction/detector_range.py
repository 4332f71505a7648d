"""The two ends of a detector's range: what it reads with no radiation, and where it clips."""

import numpy as np
import scipy

from dbt_lightning.correction.counts import block_means

_SAMPLES = 200  # a side


def unlit_level(counts: np.ndarray, lit: np.ndarray) -> float | None:
    """The offset that the unlit pixels show, away from the scatter beside the field. None if tissue is as dark."""
    step = max(max(counts.shape[1:]) // (2 * _SAMPLES), 1)
    coarse, shares = block_means(counts), block_means(lit)
    unlit = coarse[shares == 0] if (shares == 0).any() else counts[:, ::step, ::step][~lit[:, ::step, ::step]]
    if not unlit.size or not (shares == 1).any():
        return None
    level = float(np.percentile(unlit, 10))
    if not level < 0.9 * np.percentile(coarse[shares == 1], 1):
        return None
    # No lit patch can read less than the offset, so unlit pixels that are brighter than one are not truly dark.
    some = slice(None, None, max(len(counts) // 16, 1))
    brightest = scipy.ndimage.maximum_filter(np.where(lit[some], counts[some], np.inf)[:, ::step, ::step], (1, 2, 2))
    return None if np.count_nonzero((brightest > 0) & (brightest < 0.95 * level - 3)) > 10 else level


def offset_in_noise(counts: np.ndarray, lit: np.ndarray | None) -> float | None:
    """An offset of over 5% of the tissue's signal that is still in the counts, if their noise shows one.

    Photon noise has a variance in proportion to the signal, so the line through air's and tissue's variances meets zero
    at the offset. Anatomy, readout noise and beam hardening all make the estimate too low.
    """
    if min(counts.shape[1:]) < 16:
        return None
    down, across = (max(count // _SAMPLES, 2) for count in counts.shape[1:])
    corners = [(slice(i, i - 1 or None, down), slice(j, j - 1 or None, across)) for i in (0, 1) for j in (0, 1)]
    estimates = []
    for index in np.unique(np.linspace(0, len(counts) - 2, 24).astype(int)) if len(counts) > 4 else ():
        a, b, c, d = (counts[index : index + 2, *corner].astype(float) for corner in corners)
        # A checkerboard removes what is smooth, and the difference between two views the detector's own pattern.
        noise, level = np.diff(a - b - c + d, axis=0)[0], (a + b + c + d).mean(axis=0) / 4
        seen = np.ones(level.shape, bool) if lit is None else lit[index : index + 2, *corners[0]].all(axis=0)
        top = np.percentile(level, 99)
        air, tissue = (scipy.ndimage.minimum_filter(seen & at, 3) for at in (level > 0.7 * top, level < 0.5 * top))
        if min(air.sum(), tissue.sum()) < 200:
            continue
        slopes = scipy.ndimage.morphological_gradient(a + b + c + d, (1, 3, 3)).max(axis=0)
        air &= slopes <= np.percentile(slopes[air], 80)
        tissue &= slopes <= np.percentile(slopes[tissue], 40)
        (high, loud), (low, quiet) = ((level[at].mean(), _variance(noise[at])) for at in (air, tissue))
        if loud > 1.5 * quiet > 0:
            estimates.append((low - quiet * (high - low) / (loud - quiet), low, 2 / air.sum() + 2 / tissue.sum()))
    if len(estimates) < 4:
        return None
    offset, tissue_level, variance = np.mean(estimates, axis=0)
    error = np.sqrt(1.5 * variance / len(estimates))  # relative; neighbouring pairs share a view
    return float(offset) if offset > tissue_level * max(0.05, 3 * error) else None


def _variance(noise: np.ndarray) -> float:
    """Without outliers, which are edges."""
    return float(np.mean(noise[np.abs(noise) <= 3 * np.percentile(np.abs(noise), 90)] ** 2))


def clipped_pixels(counts: np.ndarray, bits: int | None) -> np.ndarray | None:
    """Where the readings stop at a ceiling: a plateau at full scale, or one with no noise in views that have some."""
    top = float(counts.max())
    step = max(max(counts.shape[1:]) // _SAMPLES, 1)
    rows = counts[:, ::step]
    if np.mean(rows == top, axis=(1, 2)).max() < 0.02:
        return None
    is_full_scale = 0.97 * 2**bits <= top < 2**bits if bits else top + 1 in (2**10, 2**12, 2**14, 2**16)
    rows = rows[len(rows) // 2]
    under = scipy.ndimage.minimum_filter1d((rows < top) & (rows > 0), 3)[:, 1:-1]
    if not is_full_scale and under.sum() > 100:
        # For white noise the second difference is √3 times the first. For all that is smooth it is smaller.
        first, second = (np.median(np.abs(np.diff(rows, order))[:, : under.shape[1]][under]) for order in (1, 2))
        is_full_scale = first >= 2 and second > 1.5 * first
    return counts == top if is_full_scale else None


def restore_clipped_air(line_integrals: np.ndarray, clipped: np.ndarray) -> np.ndarray | None:
    """Set clipped pixels to air, in place. Returns those beside the shadow, where thin tissue was clipped too."""
    rims = np.zeros_like(clipped)
    width = 2 * max(round(0.008 * max(clipped.shape[1:])), 1) + 1
    for view, at, rim in zip(line_integrals, clipped, rims, strict=True):
        rim[:] = at & (view > 0.1) & scipy.ndimage.maximum_filter(~at & (view > 0.1), width)
        view[at] = 0
    return rims if rims.any() else None
