"""The values of pure fat and pure gland, from the values within a breast."""

import logging
import math

import numpy as np
import scipy

from dbt_lightning.errors import InputError
from dbt_lightning.physics.tissues import Tissue, attenuation_per_mm

log = logging.getLogger(__name__)

_TABLES = np.array([attenuation_per_mm(t)[[Tissue.ADIPOSE, Tissue.GLAND]] for t in ("dbt", "dir_dbtnet_paper", "ct")])
_SKIN_OVER_GLAND = 1.07
_CLEARLY_BRIGHTER = 1.15
_CONTRASTS = (1.15, 2.2)  # gland over fat, from 100 keV down to 10
_BINS_PER_MEDIAN = 400
_HALF_WIDTH = 1.18  # of a Gaussian at half its height, in standard deviations


def fuzzy_c_means(values: np.ndarray, counts: np.ndarray, centres: np.ndarray, reach: float = math.inf) -> np.ndarray:
    """Cluster centres of a histogram, with a fuzziness of 2 (Bezdek 1981).

    A finite `reach` adds a cluster at that distance from every value (Davé 1991). It takes the voxels that mix
    tissues, and the tail of a common class, which would otherwise drag a rare class's centre away.
    """
    for _ in range(300):
        closeness = 1 / ((values - centres[:, None]) ** 2 + 1e-12 * np.ptp(values) ** 2)
        weights = counts * (closeness / (closeness.sum(axis=0) + 1 / reach**2)) ** 2
        centres, before = weights @ values / weights.sum(axis=1), centres
        if np.allclose(centres, before, rtol=1e-6, atol=0):
            break
    return centres


def _histogram(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each bin's mean value and count, up to 3 times the median: calcifications are left out."""
    counts, edges = np.histogram(values, 3 * _BINS_PER_MEDIAN, (0, 3 * float(np.median(values))))
    sums, _ = np.histogram(values, edges, weights=values.astype(np.float64))
    return np.where(counts > 0, sums / np.maximum(counts, 1), (edges[:-1] + edges[1:]) / 2), counts.astype(float)


def plain_levels(values: np.ndarray) -> tuple[float, float]:
    """Fuzzy c-means as Teuwen et al. 2021 use it."""
    fat, gland = fuzzy_c_means(*_histogram(values), np.percentile(values, [1, 99]))
    return float(fat), float(gland)


def pure_levels(values: np.ndarray, noise: float, skin_peak: float | None) -> tuple[float, float]:
    """Fat's and gland's values, read from the histogram's peaks where it has them, else from the tissue tables."""
    table_fat, table_gland = _TABLES[2 if np.median(values) < 0.038 else 0].tolist()
    fat, gland = _peak_levels(values, noise, skin_peak, table_fat, table_gland)
    # Voxels that mix the tissues can form the lowest peak, which then has the pure fat below it.
    is_mixture = dark_share(values, fat, noise) > 0.03 > dark_share(values, table_fat, noise)
    return (table_fat, table_gland) if is_mixture and fat < table_gland else (fat, gland)


def dark_share(values: np.ndarray, fat: float, noise: float) -> float:
    """The share of the values that are clearly under fat's."""
    return float(np.mean(values < 0.93 * fat - 2 * noise))


def _peak_levels(
    values: np.ndarray, noise: float, skin_peak: float | None, table_fat: float, table_gland: float
) -> tuple[float, float]:
    bins, counts = _histogram(values)
    median = float(np.median(values))
    smooth = scipy.ndimage.gaussian_filter1d(counts, 0.01 * _BINS_PER_MEDIAN)
    peaks, found = scipy.signal.find_peaks(smooth, prominence=0.002 * smooth.max())
    # A true peak stands clear of both its surroundings and the counting noise.
    peaks = peaks[found["prominences"] > np.maximum(0.25 * smooth[peaks], 1.5 * np.sqrt(smooth[peaks]))]
    main = int(smooth.argmax())
    contrast = np.maximum(bins[peaks], bins[main]) / np.minimum(bins[peaks], bins[main])
    partners = peaks[(contrast > _CONTRASTS[0]) & (contrast < _CONTRASTS[1])]
    reach = max(noise, 0.01 * median)
    least_gland = (skin_peak or 0) / _SKIN_OVER_GLAND

    def half_width(level: float, tissue: int) -> float:
        """Of the peak at `level`, on the side away from the other tissue."""
        at = min(int(level / median * _BINS_PER_MEDIAN), len(smooth) - 1)
        outward = smooth[at:] if tissue else smooth[at::-1]
        return float(np.argmax(outward < smooth[at] / 2) * median / _BINS_PER_MEDIAN)

    def unblurred(level: float, tissue: int) -> float:
        """Blur draws a peak inward and widens it. Move it back by its excess width, but only toward a known value."""
        outward = 1 if tissue else -1
        gaps = outward * (_TABLES[:, tissue] - level)
        gap = min(gaps[(gaps > -0.01 * level) & (gaps < 0.08 * level)], default=0)
        excess = half_width(level, tissue) - _HALF_WIDTH * math.hypot(noise, 0.01 * median)
        return level + outward * max(min(excess, float(gap)), 0)

    if partners.size:
        start = np.sort(bins[[main, partners[smooth[partners].argmax()]]])
        fat, gland = fuzzy_c_means(bins, counts, start, reach).tolist()
        if gland > _CONTRASTS[0] * fat:
            fat, gland = unblurred(fat, 0), unblurred(gland, 1)
            # Another energy moves both peaks the same way. Only blur, as in depth in DBT, draws both inward.
            if 1.005 < fat / table_fat < _CLEARLY_BRIGHTER and 1 / _CLEARLY_BRIGHTER < gland / table_gland < 1.01:
                return table_fat, table_gland
            # A second peak far under the skin's value, or too near fat's, is one of finely mixed tissue.
            is_mixed = least_gland > 1.1 * gland or gland / fat - 1 < 0.7 * (_usual_contrast(fat, 0) - 1)
            return fat, max(least_gland, fat * _contrast(fat, 0)) if is_mixed else gland

    level = float(fuzzy_c_means(bins, counts, bins[[main]], reach)[0])
    place = (level - table_fat) / (table_gland - table_fat)
    is_gland = place > 0.5 and (skin_peak or 0) < _CLEARLY_BRIGHTER * max(level, table_gland)
    is_sharp = half_width(level, int(is_gland)) < _HALF_WIDTH * math.hypot(1.3 * noise, 0.015 * median)
    fits_table = -0.5 < place < 1.3 and least_gland < _CLEARLY_BRIGHTER * table_gland

    if fits_table and (not is_sharp or 0.12 < place < 0.85):
        log.info(f"Fat and gland form no peaks of their own, so {table_fat:.4f} and {table_gland:.4f}/mm are assumed.")
        return table_fat, table_gland
    level = unblurred(level, int(is_gland))
    if is_sharp and is_gland:
        return level / _contrast(level, 1), level
    if is_sharp:
        return level, max(least_gland, level * _contrast(level, 0))
    raise InputError(
        f"Fat and gland form no peaks of their own, and the breast's median value, {median:.3g}, is not their "
        "attenuation in 1/mm, so the volume has no scale. If you know the two values, give levels_per_mm=[fat,gland]."
    )


def _usual_contrast(level: float, tissue: int) -> float:
    """Gland over fat at the energy where fat (tissue 0) or gland (1) has this value; the least, if there is none."""
    dbt, _, ct = _TABLES
    contrasts = ct[1] / ct[0], dbt[1] / dbt[0]
    return float(np.interp(level, (ct[tissue], dbt[tissue]), contrasts)) if level < 2 * dbt[tissue] else contrasts[0]


def _contrast(level: float, tissue: int) -> float:
    """The same, or that of a tissue table that has this very value."""
    return next((t[1] / t[0] for t in _TABLES if abs(level / t[tissue] - 1) < 0.02), _usual_contrast(level, tissue))
