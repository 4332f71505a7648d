"""What the shadow's movement from view to view tells: which way the source went."""

import numpy as np

from dbt_lightning.correction.counts.conversion import block_means


def shadow_drift(views: np.ndarray, lit: np.ndarray | None, order: np.ndarray) -> float:
    """How many columns the shadows in (view, row, col) move over the views in this order; 0 if they go to and fro.

    Each step is the least-squares shift between neighbouring views (Lucas and Kanade 1981), which needs no outline.
    """
    from scipy.ndimage import gaussian_filter1d, minimum_filter1d

    coarse = gaussian_filter1d(block_means(views, 128)[order], 2, axis=2, mode="nearest")
    if len(coarse) < 2 or coarse.shape[2] < 2:
        return 0.0
    slope = np.gradient((coarse[1:] + coarse[:-1]) / 2, axis=2)
    clear = np.ones(coarse.shape, bool) if lit is None else minimum_filter1d(block_means(lit, 128)[order] == 1, 13)
    both = clear[1:] & clear[:-1]  # the collimator's edges move too
    # So that a change of exposure is no movement:
    slope = both * (slope - (slope * both).sum(axis=2, keepdims=True) / np.maximum(both.sum(axis=2, keepdims=True), 1))
    steps = -(slope * np.diff(coarse, axis=0)).sum(axis=(1, 2)) / np.maximum((slope**2).sum(axis=(1, 2)), 1e-12)
    steady = abs(steps.sum()) > 0.8 * np.abs(steps).sum()
    return float(steps.sum() * views.shape[2] / coarse.shape[2]) if steady else 0.0
