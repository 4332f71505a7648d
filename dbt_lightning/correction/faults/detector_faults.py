"""Faults that are no extreme values: pixels and lines that differ from their neighbours, and odd flats or darks."""

from dataclasses import replace

import numpy as np
import torch

from dbt_lightning._warnings import warn
from dbt_lightning.correction.counts.conversion import MAD_TO_SIGMA
from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Geometry
from dbt_lightning.scan import Scan

_FRAME_TOLERANCE = 0.25  # the share by which one exposure's level may differ from the others'
_DEVIATIONS = 8.0  # beyond which noise is ruled out, even among millions of pixels
_LEAST_FAULT = 0.02  # in line integrals, which is 2% of the counts
_LEAST_TRAVEL_PIXELS = 8.0  # of every shadow over the sweep, so that no small object stays on one pixel
_FEWEST_VIEWS, _FEWEST_PIXELS = 5, 16
_AROUND = np.array([-2, -1, 1, 2])


def mean_exposure(stack: np.ndarray, source: str) -> np.ndarray:
    """The mean (1, row, col) of several flats or darks, without the frames and the zingers that disagree."""
    if len(stack) == 1:
        return stack
    levels = stack.mean(axis=(1, 2), dtype=float)
    usual, noise = np.median(levels), MAD_TO_SIGMA * np.median(np.abs(stack[0] - np.median(stack[0])))
    is_odd = np.abs(levels - usual) > max(_FRAME_TOLERANCE * abs(usual), noise if abs(usual) < noise else 0, 1e-6)
    if is_odd.any():
        if 2 * is_odd.sum() >= len(stack):
            raise InputError(
                f"The images in {source} disagree: their means run from {levels.min():.4g} to {levels.max():.4g}, and "
                "no majority shows which are right. Remove those that were taken with the beam in the wrong state."
            )
        warn(
            f"Left out {is_odd.sum()} of the {len(stack)} images in {source}, such as image {is_odd.argmax() + 1}, "
            f"whose mean is {levels[is_odd][0]:.4g} where the others' is {usual:.4g}."
        )
        stack = stack[~is_odd]
    mean = stack.mean(axis=0, keepdims=True)
    if len(stack) < 3:
        return mean
    median = np.median(stack, axis=0)
    spread = np.median(stack.std(axis=0, ddof=1))
    # Noise grows with the signal, and an exposure may be brighter than the others as a whole.
    limit = _DEVIATIONS * max(spread, 1) * np.sqrt(np.maximum(np.abs(median) / max(abs(usual), spread, 1), 1))
    zingers = stack - median > limit + 0.1 * np.abs(median)
    if (struck := zingers.any(axis=0)).any():
        mean[0, struck] = stack[:, struck].mean(axis=0, where=~zingers[:, struck])
        warn(f"Left out {int(zingers.sum()):,} reading(s) in {source} that are far brighter than in the other images.")
    return mean


def without_faulty_pixels(scan: Scan) -> Scan:
    """One scan with new values for the pixels and lines that differ from their neighbours in every view.

    A real object's shadow moves along the rows, and a fault does not. Where some shadows hardly move, the two cannot be
    told apart in this way, and nothing is changed. `without_rings` looks after CT.
    """
    geometry = scan.geometry
    if geometry.views < _FEWEST_VIEWS or min(geometry.detector_shape) < _FEWEST_PIXELS:
        return scan
    if not _all_shadows_move(geometry):
        return scan
    views = scan.projections.detach().float().cpu().numpy()
    usable = np.broadcast_to(True if scan.valid is None else scan.valid.all(0).cpu().numpy(), views.shape[1:])
    mean = views.mean(axis=0)
    rows, (row, col) = _faulty_rows(mean, usable), _faulty_pixels(views, mean, usable)
    faulty = np.zeros(mean.shape, bool)
    faulty[row, col] = faulty[:, _faulty_rows(mean.T, usable.T)] = True
    row, col = np.nonzero(faulty)
    if not (count := len(row) + len(rows) * views.shape[2]):
        return scan
    views = views.copy()
    for line in rows:
        views[:, line] = np.median(views[:, _reflected(line + _AROUND, views.shape[1])], axis=1)
    views[:, row, col] = np.median(views[:, row[:, None], _reflected(col[:, None] + _AROUND, views.shape[2])], axis=2)
    warn(f"Filled {count:,} stuck, hot or weak pixel(s), which differ from their neighbours in every view.")
    return replace(scan, projections=torch.from_numpy(views).to(scan.projections))


def _all_shadows_move(geometry: Geometry) -> bool:
    if geometry.is_ct:
        return False
    grid = geometry.grid
    heights = np.linspace(grid.low_mm[0], grid.high_mm[0], 50)
    points = np.column_stack([heights, np.tile(grid.center_mm[1:], (len(heights), 1))])
    return bool(np.ptp(geometry.pixel_of(points)[..., 1], axis=0).min() > _LEAST_TRAVEL_PIXELS)


def _reflected(indices: np.ndarray, count: int) -> np.ndarray:
    return np.asarray(count - 1 - np.abs(count - 1 - np.abs(indices)))


def _excess(image: np.ndarray, usable: np.ndarray, axis: int) -> np.ndarray:
    """How far each pixel lies from the median of five along an axis. That is 0 on any slope or edge."""
    from scipy.ndimage import median_filter, minimum_filter

    size = (5, 1) if axis == 0 else (1, 5)
    return np.asarray((image - median_filter(image, size, mode="nearest")) * minimum_filter(usable, size))


def _faulty_rows(mean: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """A vessel may run along a row and stay there in every view, so a row counts only if nearly all of it differs."""
    step = max(mean.shape[1] // 128, 1)
    excess = _excess(mean[:, ::step], usable[:, ::step], axis=0)
    shares = np.maximum((excess > _LEAST_FAULT).mean(axis=1), (excess < -_LEAST_FAULT).mean(axis=1))
    return np.flatnonzero(shares > 0.9 * max(usable.mean(axis=1).max(), 0.5))


def _faulty_pixels(views: np.ndarray, mean: np.ndarray, usable: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    count, rows, cols = views.shape
    excess = np.abs(_excess(mean, usable, axis=1))
    row, col = np.nonzero(excess > max(_LEAST_FAULT, 2 * float(np.percentile(excess[::3], 90))))
    beside = _reflected(col[:, None] + _AROUND, cols)
    around = views[:, _reflected(row[:, None] + [-1, 0, 1], rows)[..., None], beside[:, None]]
    own = views[:, row, col] - np.median(around[:, :, 1], axis=-1)
    noise = np.sqrt(np.var(around[..., ::2] - around[..., 1::2], axis=0, ddof=1).mean(axis=(1, 2)) / 2)
    fault = np.median(own, axis=0)
    is_steady = (own * fault > 0.3 * fault**2).mean(axis=0) > 0.75
    is_faulty = is_steady & (np.abs(fault) > np.maximum(1.4 * _DEVIATIONS * noise / np.sqrt(count), _LEAST_FAULT))
    return row[is_faulty], col[is_faulty]
