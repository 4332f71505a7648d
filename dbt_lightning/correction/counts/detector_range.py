"""The two ends of a detector's range: what it reads with no radiation, and where it clips."""

import numpy as np
import scipy

from dbt_lightning.correction.counts.conversion import block_means

CLIPPED = (
    "Air is clipped at the detector's ceiling in every view, so the blank level is unknown. Give blank=COUNTS: what "
    "air reads at a lower exposure, times the ratio of the mAs."
)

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


def offset_in_noise(counts: np.ndarray, lit: np.ndarray | None, usual: float) -> tuple[float, float] | None:
    """The offset and its error, if the noise shows one that exceeds the usual one by over 5% of the tissue's signal.

    Photon noise has a variance in proportion to the signal, so the line through air's and tissue's variances meets zero
    at the offset. Anatomy, readout noise and beam hardening all make the estimate too low.
    """
    if min(counts.shape[1:]) < 16:
        return None
    down, across = max(counts.shape[1] // _SAMPLES, 2), 2  # every column, since a bright rim is narrow
    corners = [(slice(i, i - 1 or None, down), slice(j, j - 1 or None, across)) for i in (0, 1) for j in (0, 1)]
    estimates = []
    for index in (
        np.unique(np.linspace(0, len(counts) - 2, min(24, 5 + 2**23 // counts[0].size)).astype(int))
        if len(counts) > 4
        else ()
    ):
        a, b, c, d = (counts[index : index + 2, *corner].astype(float) for corner in corners)
        # A checkerboard removes what is smooth, and the difference between two views the detector's own pattern.
        noise, level = np.diff(a - b - c + d, axis=0)[0], (a + b + c + d).mean(axis=0) / 4
        seen = (
            np.ones(level.shape, bool)
            if lit is None
            else np.all([lit[index : index + 2, *at] for at in corners], (0, 1))
        )
        if not seen.any():
            continue
        darkest, top = np.percentile(level[seen], [2, 99.9])
        brightness = (level - darkest) / max(top - darkest, 1e-9)
        # Saturation cuts off the noise of the brightest pixels, so those beside it are left out.
        seen = scipy.ndimage.minimum_filter(seen, (1, 3))
        air, tissue = seen & (brightness > 0.6), seen & (brightness < 0.35)
        if min(air.sum(), tissue.sum()) < 150:
            continue
        slopes = scipy.ndimage.morphological_gradient(a + b + c + d, (1, 3 if down == 2 else 1, 3)).max(axis=0)
        air &= slopes <= np.percentile(slopes[air], 80)
        tissue &= slopes <= np.percentile(slopes[tissue], 40)
        (high, loud), (low, quiet) = ((level[at].mean(), _variance(noise[at])) for at in (air, tissue))
        if loud > 1.5 * quiet > 0:
            estimates.append((low - quiet * (high - low) / (loud - quiet), low, 2 / air.sum() + 2 / tissue.sum()))
    if len(estimates) < 4:
        return None
    offset, tissue_level, variance = np.mean(estimates, axis=0)
    error = np.sqrt(1.5 * variance / len(estimates))  # relative; neighbouring pairs share a view
    is_clear = offset - usual > (tissue_level - usual) * max(0.05, 3 * error)
    return (float(offset), float((tissue_level - offset) * np.hypot(error, 0.05))) if is_clear else None


def _variance(noise: np.ndarray) -> float:
    """Without outliers, which are edges."""
    return float(np.mean(noise[np.abs(noise) <= 3 * np.percentile(np.abs(noise), 90)] ** 2))


def clipped_pixels(counts: np.ndarray, bits: int | None, has_tube: bool) -> np.ndarray | None:
    """Where the readings stop at a ceiling: a plateau at full scale, or one with no noise in views that have some.

    Only a simulation of an ideal beam can have perfectly even air. So with a tube, any roughness counts as noise.
    """
    top, step = float(counts.max()), max(max(counts.shape[1:]) // _SAMPLES, 1)
    is_full_scale = top + 1 in (2**10, 2**12, 2**14, 2**16) or bool(bits and 0.97 * 2**bits <= top < 2**bits)
    if np.mean(counts[:, ::step] == top, axis=(1, 2)).max() < (0.003 if is_full_scale else 0.02):
        return None
    pair = counts[max(len(counts) // 2 - 1, 0) :][:2, ::step]
    under = scipy.ndimage.minimum_filter1d(((pair < top) & (pair > 0)).all(0), 3)[:, 1:-1]
    if is_full_scale or under.sum() < 100:
        return counts == top if is_full_scale else None
    # Noise differs between neighbouring views, so their difference is rougher than either. Anatomy largely cancels.
    one, other = np.diff(pair, 2)[[0, -1]][:, under]
    rough, changing = np.median(np.abs(one)), np.median(np.abs(one - other))
    return counts == top if min(rough, changing) >= 3 and (has_tube or changing > 1.1 * rough) else None
