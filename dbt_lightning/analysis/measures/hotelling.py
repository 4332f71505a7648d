"""A channelised Hotelling observer (Myers and Barrett 1987) for a lesion at a known place, and its AUC."""

import math

import numpy as np
import scipy

from dbt_lightning.analysis.measures.shares import Share, resamples


def channel_responses(
    slices: np.ndarray, y_mm: np.ndarray, x_mm: np.ndarray, width_mm: float, count: int, square_mm: float | None = None
) -> np.ndarray:
    """(slice, count + 1): the responses of Laguerre–Gauss channels (Gallas and Barrett 2003), and the region's mean.

    Args:
        y_mm, x_mm: the distance from the lesion of each row and column of `slices`, which is (slice, y, x).
        square_mm: half the side of a square region to read. By default the region is a disc of radius `width_mm`.
    """
    rows, cols = (np.flatnonzero(np.abs(offsets) <= (square_mm or width_mm)) for offsets in (y_mm, x_mm))
    squared = 2 * math.pi * (y_mm[rows, None] ** 2 + x_mm[cols] ** 2) / width_mm**2
    inside = squared <= (math.inf if square_mm else 2 * math.pi)
    mean = inside / inside.sum()
    shapes = scipy.special.eval_laguerre(np.arange(count)[:, None, None], squared) * np.exp(-squared / 2) * mean
    # Each channel's sum depends on how the voxels fall, so the level of the region is taken apart from its shape.
    shapes = np.concatenate([shapes - shapes.sum((1, 2), keepdims=True) * mean, mean[None]])
    region = slices[:, rows[0] : rows[-1] + 1, cols[0] : cols[-1] + 1].astype(float)
    return np.asarray(np.einsum("zyx,cyx->zc", region, shapes))


class Observer:
    """Scores each region with a template that is trained on the other breasts, on lesions of all sizes.

    With few regions the covariance is shrunk toward its diagonal. The regions are centred for each size.

    Args:
        responses: (region, channel).
        present: whether each region holds a lesion.
        breasts: the number, from 0, of each region's breast.
        sizes: the size of the lesion that each region was read for, if they differ.
    """

    def __init__(
        self, responses: np.ndarray, present: np.ndarray, breasts: np.ndarray, sizes: np.ndarray | None = None
    ) -> None:
        self.present, self.breasts = present, breasts
        self.scores = np.full(len(present), np.nan)
        sizes = np.zeros(len(present)) if sizes is None else sizes
        for breast in np.unique(breasts) if np.isfinite(responses).all() else ():
            own, centered = breasts == breast, responses.copy()
            for size in np.unique(sizes):
                if (alike := (sizes == size) & ~own & ~present).any():
                    centered[sizes == size] -= responses[alike].mean(0)
            absent_regions, present_regions = (centered[~own & kind] for kind in (~present, present))
            if len(absent_regions) and len(present_regions):
                self.scores[own] = centered[own] @ _template(absent_regions, present_regions, np.abs(responses).max())

    def auc(self, chosen: np.ndarray | bool = True) -> Share:
        """Mann and Whitney's estimate of the area under the ROC curve, over the `chosen` regions."""
        weights = resamples(int(self.breasts.max()) + 1)
        absent, present = (np.flatnonzero(kind & chosen) for kind in (~self.present, self.present))
        absent = absent[np.argsort(self.scores[absent])]
        below, upto = (np.searchsorted(self.scores[absent], self.scores[present], side) for side in ("left", "right"))
        passed = np.pad(np.cumsum(weights[:, self.breasts[absent]], 1), ((0, 0), (1, 0)))
        counted = weights[:, self.breasts[present]]
        with np.errstate(invalid="ignore"):
            areas = (counted * (passed[:, below] + passed[:, upto]) / 2).sum(1) / (counted.sum(1) * passed[:, -1])
        return Share(areas if np.isfinite(self.scores).all() else areas * np.nan, self.breasts[present])


def _template(absent: np.ndarray, present: np.ndarray, largest: float) -> np.ndarray:
    """Hotelling's, scaled so that the scores of these regions have a standard deviation of 1."""
    deviations = np.concatenate([each - each.mean(0) for each in (absent, present)])
    scale = np.sqrt((deviations**2).mean(0)) + 1e-12 * largest + 1e-300
    correlation = (deviations / scale).T @ (deviations / scale) / len(deviations)
    ridge = (len(scale) / len(deviations)) ** 2 + 1e-6
    signal = (present.mean(0) - absent.mean(0)) / scale
    template = np.linalg.solve(correlation + ridge * np.eye(len(scale)), signal) / scale
    return np.asarray(template / (float((deviations @ template).std()) or 1.0))
