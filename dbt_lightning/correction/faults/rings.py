"""Removing the pattern of the detector's gain from a CT scan, which would otherwise become rings."""

from dataclasses import replace

import numpy as np
import scipy
import torch

from dbt_lightning._warnings import warn
from dbt_lightning.correction.counts.conversion import MAD_TO_SIGMA
from dbt_lightning.correction.field.coarse import spread_views
from dbt_lightning.geometry import Geometry
from dbt_lightning.geometry.orbit import Orbit
from dbt_lightning.scan import Scan

_FEWEST_VIEWS, _MOST_VIEWS = 24, 180
_WINDOWS = (5, 11, 21)  # columns, for stripes of growing width
_LEAST_PATTERN, _LEAST_FAULT = 0.002, 0.02  # in line integrals
_AXIS_PIXELS = 2.0  # a speck this near the axis stays on one pixel, as a fault does


def without_rings(scan: Scan) -> Scan:
    """One CT scan less what its pixels read above their neighbours in most views, if that is more than noise.

    An object's own rings, such as its skin, are the same on both sides of the axis, and are kept. So is a speck on the
    axis itself. Where an offset detector sees only one side, such a ring differs from a fault in that it also shades
    the columns within it. The scan's geometry must be aligned.
    """
    geometry = scan.geometry
    rows, cols = geometry.detector_shape
    is_upright = np.abs(geometry.col_step_mm[:, 1]).max() < 0.2 * geometry.pixel_mm[1]
    if not geometry.is_ct or geometry.views < _FEWEST_VIEWS or cols < 3 * _WINDOWS[-1] or not is_upright:
        return scan
    chosen = spread_views(geometry.views, _MOST_VIEWS)
    views = scan.projections.detach()[chosen].float().cpu().numpy()
    usable = np.ones((rows, cols), bool) if scan.valid is None else scan.valid[chosen].all(0).cpu().numpy()
    usable = scipy.ndimage.minimum_filter1d(usable, _WINDOWS[0])
    if not usable.any():
        return scan
    # The trimmed mean ignores a calcification that passes through a pixel.
    mean = scipy.stats.trim_mean(views, 0.2)
    noise = _spread(np.diff(views[:, :: max(rows // 16, 1)], 2, axis=0)) / np.sqrt(6 * len(views))
    fine = _stripes(mean, _WINDOWS[0])
    spread = _spread((stripes := _stripes(mean, _WINDOWS[1]))[usable])
    mirror = _mirror_columns(geometry)
    is_alone, off_axis = (mirror < 0) | (mirror >= cols), np.abs(np.arange(cols) - mirror) > 2 * _AXIS_PIXELS

    def opposite(image: np.ndarray) -> np.ndarray:
        return np.take_along_axis(image, mirror.clip(0, cols - 1), 1)

    around = scipy.ndimage.maximum_filter1d(np.abs(fine), 5)
    step = np.abs(scipy.ndimage.correlate1d(_levelled(mean, _WINDOWS[0]), [-1, 0, 0, 0, 0, 0, 1], mode="nearest"))
    is_lone = np.where(is_alone, step < np.maximum(0.2 * around, 3 * spread), opposite(around) < 0.25 * np.abs(fine))
    faults = (np.abs(fine) > max(_LEAST_FAULT, 5 * spread, 12 * noise)) & is_lone & off_axis & usable
    faults[:, faults.any(0)] &= _is_steady(views, fine, faults.any(0))
    pattern = fine * faults
    # What is the same on both sides of the axis may be the object's, so only the rest counts as evidence.
    if min(spread, _spread((stripes - opposite(stripes))[usable])) > max(_LEAST_PATTERN, 1.6 * noise):
        lasting = scipy.ndimage.median_filter(stripes, (min(rows, 15), 1), mode="reflect") > 2.5 * spread
        is_object = lasting & np.where(is_alone, ~is_lone, opposite(scipy.ndimage.maximum_filter1d(lasting, 9)))
        is_object |= ~off_axis & (stripes > 5 * spread)
        usable &= ~scipy.ndimage.maximum_filter1d(is_object, 5)
        for window in _WINDOWS[1:]:
            pattern += _stripes(mean - pattern, window).clip(-4 * spread, 4 * spread) * usable
        warn(f"Removed a fixed pattern of {spread:.1%} from the views, which would become rings. flat= prevents it.")
    if faults.any():
        warn(f"Corrected {int(faults.sum()):,} faulty pixel(s), which would become rings.")
    if not pattern.any():
        return scan
    projections = scan.projections - torch.from_numpy(pattern).to(scan.projections)
    row, col = (torch.from_numpy(index) for index in np.nonzero(faults))  # a stuck pixel has no signal to keep
    beside = (col[:, None] + torch.tensor([-2, -1, 1, 2])).clamp(0, cols - 1)
    projections[:, row, col] = projections[:, row[:, None], beside].sort().values[..., 1:3].mean(-1)
    return replace(scan, projections=projections)


def _mirror_columns(geometry: Geometry) -> np.ndarray:
    """(row, col): the column that is as far from the axis on its other side, which may lie beyond the detector."""
    (rows, cols), orbit = geometry.detector_shape, Orbit(geometry)
    (z, x), y = orbit.axis_mm, geometry.volume_center_mm[1]
    down, along = np.diff(geometry.pixel_of([(z, y, x), (z, y + 1, x)]).mean(0), axis=0)[0]
    lean = (np.arange(rows)[:, None] - (rows - 1) / 2) * along / (down or 1)  # of a tilted axis
    wide = np.arange(-cols, 2 * cols)
    across = orbit.across_mm(wide).mean(0)
    return np.asarray(np.interp(-across[cols:-cols], across, wide) + 2 * lean).round().astype(int)


def _levelled(mean: np.ndarray, window: int) -> np.ndarray:
    """Without the slope of each row."""
    slope = scipy.ndimage.median_filter(np.gradient(mean, axis=1), (1, 2 * window + 1), mode="nearest")
    return np.asarray(mean - np.cumsum(scipy.ndimage.uniform_filter1d(slope, window, mode="nearest"), axis=1))


def _stripes(mean: np.ndarray, window: int) -> np.ndarray:
    """What differs from the median along a row, once the row's slope is out. An edge gives nothing."""
    images = _levelled(mean, window), mean
    found, plain = (image - scipy.ndimage.median_filter(image, (1, window), mode="nearest") for image in images)
    return np.asarray(np.where(np.abs(found) > 3 * _spread(found), plain, found))


def _is_steady(views: np.ndarray, excess: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """(row, column): whether a pixel differs from both its neighbours in the same way in nearly every view."""
    col = np.flatnonzero(columns)
    steps = [views[..., col] - views[..., (col + side).clip(0, views.shape[2] - 1)] for side in (-2, 2)]
    return np.asarray(np.all([step * np.sign(excess[:, col]) > 0 for step in steps], axis=0).mean(0) > 0.8)


def _spread(values: np.ndarray) -> float:
    return MAD_TO_SIGMA * float(np.median(np.abs(values)))
