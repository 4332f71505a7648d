"""What air reads, measured beside the shadow: one level, a level a view, or a smooth field a view."""

import logging
from pathlib import Path

import numpy as np
import scipy

from dbt_lightning._warnings import warn
from dbt_lightning.correction.counts.conversion import block_centers, block_means
from dbt_lightning.errors import InputError

log = logging.getLogger(__name__)

_BLOCKS = 48
_POWERS = np.array([(0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2)])
_EXPECTED = np.array([1e3, 1, 1, 0.3, 0.3, 0.3, 0.1])
"""The likely size of each term of the field's logarithm, over the image's longer side, and last of scatter's halo."""
_MISFIT, _TOLERANCE = 0.003, 0.02
_EVEN = 0.85
"""A level serves if it fits this share of the air that a field fits."""


def blank_from_air(
    counts: np.ndarray, path: Path, lit: np.ndarray | None, clipped: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Counts that broadcast against the views, and for each view whether they are known.

    `clipped` pixels read the ceiling, and air may be above it. If it is in every view, the ceiling is returned.
    """
    terms = np.full((len(counts), len(_POWERS)), np.nan)
    coarse = _means(counts, lit, 64)
    terms[:, 0], terms[:, 1:] = np.log([_level(view) for view in coarse]), 0
    ceilings = np.zeros(len(counts))
    if clipped is not None:
        ceilings[:] = [view[at].mean() if at.mean() > 0.01 else 0 for view, at in zip(counts, clipped, strict=True)]
    has_level = np.isfinite(terms[:, 0])
    terms[ceilings > 0] = np.nan

    if min(counts.shape[1:]) >= 16:
        rows, cols = (block_centers(count, _BLOCKS) for count in counts.shape[1:])
        basis = np.stack([a[:, None] * b for a, b in zip(*_powers(rows, cols, counts.shape), strict=True)], axis=-1)
        full = [None] * len(counts) if clipped is None else block_means(clipped, _BLOCKS) > 0.3
        views = zip(_means(counts, lit, _BLOCKS), full, has_level, strict=True)
        fits = {index: fit for index, view in enumerate(views) if (fit := _fit(basis, *view))}
        evenness = [share for _, share in fits.values()]
        if fits and (ceilings.any() or (len(fits) > len(counts) / 2 and np.percentile(evenness, 25) < _EVEN)):
            terms[:] = np.nan
            terms[list(fits)] = [found for found, _ in fits.values()]
        elif fits and np.isnan(terms[:, 0]).mean() > 0.5 and len(fits) > len(counts) / 2:
            terms[list(fits)] = [found for found, _ in fits.values()]

    known = np.flatnonzero(np.isfinite(terms[:, 0]))
    if ceilings.any() and not len(known):
        return np.asarray(ceilings.max(), np.float32), np.zeros(len(counts), bool)
    if len(known) < len(counts) / 2 and not ceilings.any():
        raise InputError(
            f"{path} holds counts, but neither blank counts nor enough air in its views to measure them. "
            "Give blank=COUNTS, or flat=FILE with an image of air."
        )
    is_known = np.isfinite(terms[:, 0]) | (ceilings == 0)
    _borrow(terms, known, ceilings, np.nanpercentile(coarse, 5, axis=(1, 2)))
    if np.mean(coarse < 0.5 * np.exp(terms[:, :1, None])) < 0.02:
        warn("Little in the views is much darker than what was taken for air. If tissue fills them, give blank=.")
    return _blank(terms, counts.shape), is_known


def _means(counts: np.ndarray, lit: np.ndarray | None, blocks: int) -> np.ndarray:
    """NaN where a block is not wholly lit."""
    coarse = block_means(counts, blocks)
    return coarse if lit is None else np.where(block_means(lit, blocks) == 1, coarse, np.nan)


def _level(view: np.ndarray) -> float:
    """Air is a level plateau well above the tissue. The thin end of an object that fills the view is a slope."""
    view = view[np.isfinite(view)]
    top = np.percentile(view, 99) if view.size else 0
    air = view[view > 0.9 * top]
    slope = np.count_nonzero((view > 0.7 * top) & (view <= 0.9 * top))
    is_plateau = top > 0 and air.size >= max(0.02 * view.size, 0.75 * slope, 1) and view.min() < 0.8 * top
    return float(np.median(air)) if is_plateau else np.nan


def _powers(rows: np.ndarray, cols: np.ndarray, shape: tuple[int, ...]) -> list[np.ndarray]:
    """(term, row) and (term, col)."""
    places = ((at - (count - 1) / 2) / max(shape[1:]) for at, count in zip((rows, cols), shape[1:], strict=True))
    return [at ** _POWERS[:, axis, None] for axis, at in enumerate(places)]


def _fit(
    basis: np.ndarray, view: np.ndarray, clipped: np.ndarray | None, has_level: bool
) -> tuple[np.ndarray, float] | None:
    """The field's terms, and how much of its air one level would fit. None if the view shows no such air.

    The heel effect, distance and slant all make the logarithm nearly quadratic. Scatter's halo around the shadow is
    fitted beside it and left out, or it would be carried on under the breast.
    """
    lit = view > 0
    if lit.sum() < 100:
        return None
    top, logs = np.percentile(view[lit], 99), np.log(np.where(lit, view, 1e-30))
    bright = (view > 0.4 * top) & (True if clipped is None else ~clipped)
    bends = np.abs(np.diff(logs, 2))[bright[:, 2:] & bright[:, :-2]]
    noise = 0.6 * float(np.median(bends)) if bends.size else np.inf
    smooth = bright & (scipy.ndimage.morphological_gradient(logs, 3) < 0.06 + 6 * noise)
    regions, count = scipy.ndimage.label(smooth)
    sizes = np.bincount(regions.ravel())[1:] * (
        scipy.ndimage.maximum(view, regions, np.arange(1, count + 1)) > 0.75 * top
    )
    if noise > 0.05 or not sizes.any():
        return None

    shadow = lit & (view < 0.4 * top)
    halo = scipy.ndimage.gaussian_filter(shadow * 1.0, 0.1 * np.array(view.shape), mode="constant")
    design = np.dstack([basis, halo])
    air, tolerance = regions == sizes.argmax() + 1, max(_TOLERANCE, 3 * noise)
    for slack in (4, 2, 1, 1, 1):
        weighted = design[air].T / (air.sum() * _MISFIT**2)
        terms = np.linalg.solve(weighted @ design[air] + np.diag(_EXPECTED**-2.0), weighted @ logs[air])
        misfit = logs - design @ terms
        air = smooth & (np.abs(misfit) < slack * tolerance)
        if air.sum() < 0.02 * lit.sum():
            return None
    has_shadow = has_level or np.mean(misfit[lit] < -0.5) > 0.05
    under_ceiling = clipped is not None and clipped.mean() > 0.01 and np.mean(misfit[clipped & lit] > 0.03) > 0.1
    if not has_shadow or under_ceiling or np.mean(misfit[lit] > 0.2) > 0.05:
        return None
    return terms[:-1], float(np.mean(np.abs(logs[air] - np.median(logs[air])) < tolerance))


def _borrow(terms: np.ndarray, known: np.ndarray, ceilings: np.ndarray, tissue: np.ndarray) -> None:
    """Fill in the views that show no air. A clipped one's exposure is judged by its tissue."""
    typical, is_field = np.median(terms[known], axis=0), terms[known, 1:].any()
    unknown = np.flatnonzero(np.isnan(terms[:, 0]))
    for index in unknown:
        nearest = known[np.abs(known - index).argmin()]
        terms[index] = terms[nearest] if is_field or ceilings[index] else typical
        if ceilings[index]:
            exposure = np.log(max(tissue[index], 1e-9) / max(tissue[nearest], 1e-9))
            terms[index, 0] = max(terms[index, 0] + exposure, np.log(ceilings[index]))


def _blank(terms: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    if terms[:, 1:].any():
        down, across = (each.astype(np.float32) for each in _powers(np.arange(shape[1]), np.arange(shape[2]), shape))
        field = (down.T * terms[:, None].astype(np.float32)) @ across
        np.exp(field, out=field)
        log.info(
            f"Blank counts: a smooth field from {field.min():.5g} to {field.max():.5g}, fitted to each view's air."
        )
        return field
    levels = np.exp(terms[:, 0])
    typical = np.median(levels)
    if np.ptp(levels) < 0.01 * typical:
        log.info(
            f"Blank counts: {typical:.6g}, measured in the air of the views. Set blank= or flat= if you know them."
        )
        return np.asarray(typical, np.float32)
    log.info(f"Blank counts: {levels.min():.6g} to {levels.max():.6g}, measured in the air of each view.")
    return levels.astype(np.float32)[:, None, None]
