"""A channelised Hotelling observer (Myers and Barrett 1987) for a round mass at a known place, and its AUC."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from dbt_lightning.analysis.measures.catalog import Undefined
from dbt_lightning.geometry import Grid

CHANNELS = 6
_WIDTH = 2.0  # of the channels' Gaussian, in radii of the mass
_REACH = 1.4  # of the region that is read, in those widths
_RESAMPLES = 2000


class Detectability(NamedTuple):
    """The area under the ROC curve, with its 95% confidence interval."""

    auc: float
    low: float
    high: float


def channel_responses(volume: np.ndarray, grid: Grid, center_mm: Sequence[float], radius_mm: float) -> np.ndarray:
    """The slice through a point, integrated with each Laguerre–Gauss channel (Gallas and Barrett 2003) about it."""
    width_mm, z = _WIDTH * radius_mm, int(np.floor(grid.index_of(center_mm)[0] + 0.5))
    y, x = (grid.axis_mm(axis) - center_mm[axis] for axis in (1, 2))
    rows, cols = (np.flatnonzero(np.abs(offsets) <= _REACH * width_mm) for offsets in (y, x))
    squared = 2 * math.pi * (y[rows, None] ** 2 + x[cols] ** 2) / width_mm**2
    channels = scipy.special.eval_laguerre(np.arange(CHANNELS)[:, None, None], squared) * np.exp(-squared / 2)
    # Each channel's sum depends on how the voxels fall, so the level of the region is taken apart from its shape.
    region = volume[z][np.ix_(rows, cols)].astype(float)
    shape = (channels * (region - region.mean())).sum((1, 2)) * grid.voxel_mm[1] * grid.voxel_mm[2] / width_mm**2
    return np.append(shape, region.mean())


def _auc(scores: np.ndarray, present: np.ndarray) -> float:
    """Mann and Whitney's estimate."""
    with_signal, without = int(present.sum()), int((~present).sum())
    ranks = scipy.stats.rankdata(scores)[present].sum()
    return float((ranks - with_signal * (with_signal + 1) / 2) / (with_signal * without))


def detectability(responses: np.ndarray, present: np.ndarray, subjects: np.ndarray) -> Detectability:
    """From each region's channel responses, whether it holds the signal, and whose breast it is in.

    Each breast is read with a template trained on the others. The interval is a bootstrap over breasts.
    """
    names = np.unique(subjects)
    own = [np.flatnonzero(subjects == name) for name in names]
    fewest = min(min(int(kind.sum()) - int(kind[rows].sum()) for kind in (present, ~present)) for rows in own)
    if not np.isfinite(responses).all() or fewest <= responses.shape[1]:
        why = "there are too few regions to train on" if np.isfinite(responses).all() else "a volume holds NaN"
        return Detectability(*[Undefined(why)] * 3)
    scores = np.empty(len(present))
    for name, rows in zip(names, own, strict=True):
        kinds = [responses[(subjects != name) & kind] for kind in (present, ~present)]
        means, covariance = [kind.mean(0) for kind in kinds], sum(np.cov(kind.T) for kind in kinds) / 2
        template = np.linalg.lstsq(np.atleast_2d(covariance), means[0] - means[1], rcond=1e-12)[0]
        scores[rows] = (responses[rows] - (means[0] + means[1]) / 2) @ template
    picks = np.random.default_rng(0).integers(len(own), size=(_RESAMPLES, len(own)))
    draws = (np.concatenate([own[index] for index in pick]) for pick in picks)
    areas = [_auc(scores[rows], present[rows]) for rows in draws if 0 < present[rows].sum() < len(rows)]
    return Detectability(_auc(scores, present), *np.percentile(areas, [2.5, 97.5]).tolist())
