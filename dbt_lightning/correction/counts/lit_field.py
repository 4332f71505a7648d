"""Finding the part of each view that the beam lights.

A collimator leaves a convex field. Tissue can be as dark as its shadow, so the field is the convex hull of what is
brighter than a threshold, and a threshold counts only if all along that hull the signal drops off a cliff.
"""

import numpy as np
import scipy

from dbt_lightning.correction.counts.conversion import block_centers, block_means

_BLOCKS = 192
_LEAST_SIDE = 16
_THRESHOLDS = 0.128 / 2 ** np.arange(8)  # as shares of the way from the darkest reading to air
_BRIGHTEST_SHADOW = 0.3  # of air, with the detector's offset
_WIDEST_PENUMBRA = 10  # blocks


def lit_field(views: np.ndarray, *, logarithms: bool = False, needs_object: bool = False) -> np.ndarray | None:
    """Booleans for (view, row, col) intensities or line integrals, without the penumbra. None if all is lit.

    A dark region could also be the object itself. So the field must hold an object or, unless `needs_object`, lie
    between two shadows.
    """
    if min(views.shape[1:]) < _LEAST_SIDE:
        return None

    def intensities(values: np.ndarray) -> np.ndarray:
        return np.exp(-np.clip(values, -5, 50)) if logarithms else values

    def scaled(values: np.ndarray) -> np.ndarray:
        coarse = intensities(block_means(values, _BLOCKS))
        return (coarse - floor) / np.maximum(np.percentile(coarse, 99, axis=(1, 2), keepdims=True) - floor, 1e-30)

    chosen = np.unique(np.linspace(0, len(views) - 1, 5).round().astype(int))
    sample = intensities(block_means(views[chosen], _BLOCKS))
    floor, air = np.percentile(sample, (0.2, 99))
    if not floor < _BRIGHTEST_SHADOW * air:
        return None
    sample, lit = scaled(views[chosen]), None
    for threshold in _THRESHOLDS:
        depths = np.stack([_depths(_edges(view > threshold), view.shape) for view in sample])
        if depths.min() > -1e-6:
            break
        if _is_field(sample, depths, threshold, needs_object):
            margin = _penumbra(sample, depths)
            lit = np.stack([_inside(_edges(view > threshold), margin, views.shape[1:]) for view in scaled(views)])
            break
    if needs_object and lit is None:
        return None
    depth = min(8 * max(max(views.shape[1:]) // _BLOCKS, 1), min(views.shape[1:]) // 4)
    for turns in range(4):
        strips = intensities(np.rot90(views, turns, (1, 2))[:, : depth + 1])
        for index, strip in enumerate(strips):
            if dark := _dark_lines(strip, air):
                lit = np.ones(views.shape, bool) if lit is None else lit
                np.rot90(lit[index], turns)[:dark] = False
    return lit


def _dark_lines(strip: np.ndarray, air: float) -> int:
    """How many lines of a border are in a shadow too narrow for the hull, or in the penumbra of one beyond it."""
    bright = strip[-1] > 0.5 * air
    if bright.mean() < 0.25:
        return int(np.argmin(np.percentile(strip, 99, axis=1) < 0.25 * np.percentile(strip[-1], 5)))
    lines = strip[:, bright]
    shares = np.maximum(np.median(lines / lines[-1], axis=1), lines.mean(axis=1) / lines[-1].mean())
    noise = float(np.std(np.diff(lines[-1])) / lines[-1].mean())  # picking bright pixels favours the inner line
    return int(np.argmax(shares > 0.97 - noise)) if shares[0] < 0.9 - noise else 0


def _edges(bright: np.ndarray) -> np.ndarray:
    """(edge, 3): the hull's outward normals and offsets, but for those that are the image's own border."""
    labels, _ = scipy.ndimage.label(bright)
    bright = bright & (np.bincount(labels.ravel()) > 0.01 * bright.size)[labels]  # no hot pixel or burnt-in label
    rows = np.flatnonzero(bright.any(axis=1))
    first, last = bright[rows].argmax(axis=1), bright.shape[1] - 1 - bright[rows, ::-1].argmax(axis=1)
    if len(rows) < 3 or (last - first).max() < 3:
        return np.empty((0, 3))
    edges = scipy.spatial.ConvexHull(np.stack([np.tile(rows, 2), np.concatenate([first, last])], axis=1)).equations
    corners = np.array([[row, col, 1] for row in (0, bright.shape[0] - 1) for col in (0, bright.shape[1] - 1)])
    return edges[(edges @ corners.T).max(axis=1) > 1e-6]


def _depths(edges: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """How far inside the edges each block lies."""
    rows, cols = np.ogrid[: shape[0], : shape[1]]
    depths = np.full(shape, np.inf)
    for down, across, offset in edges:
        np.minimum(depths, 1e-9 - (down * rows + offset + across * cols), out=depths)
    return depths


def _is_field(views: np.ndarray, depths: np.ndarray, threshold: float, needs_object: bool) -> bool:
    outside, rim, inner = depths < 0, views[(depths >= 2) & (depths < 6)], views[depths >= 6]
    if outside.mean() < 0.002 or not rim.size or not inner.size or np.mean(rim > 1.5 * threshold) < 0.97:
        return False
    air = np.percentile(rim, 85)
    is_framed = any(min(side[:, 0].mean(), side[:, -1].mean()) > 0.9 for side in (outside, outside.swapaxes(1, 2)))
    return bool(air > 0.4 and (np.mean(inner < 0.7 * air) > 0.02 or (is_framed and not needs_object)))


def _penumbra(views: np.ndarray, depths: np.ndarray) -> int:
    """The depth from which air no longer brightens inward."""
    nearby = scipy.ndimage.maximum_filter(views, (1, 5, 5))
    air = (depths >= 0) & (depths < _WIDEST_PENUMBRA + 3) & (nearby > 0.3)
    rings, size = depths[air].astype(int), _WIDEST_PENUMBRA + 3
    shares = np.bincount(rings, (views[air] / nearby[air]), size) / np.maximum(np.bincount(rings, minlength=size), 1)
    return next((ring for ring in range(size - 3) if shares[ring] > shares[ring + 3] - 0.01), size - 3)


def _inside(edges: np.ndarray, margin: int, shape: tuple[int, ...]) -> np.ndarray:
    """The pixels of one view that lie `margin` blocks inside the edges."""
    rows, cols = ((np.arange(n) - block_centers(n, _BLOCKS)[0]) / max(n // _BLOCKS, 1) for n in shape)
    half = 0.5 - 0.49 / max(min(shape) // _BLOCKS, 1)  # from a block's centre to its last pixel's
    low, high = np.full(len(rows), -np.inf), np.full(len(rows), np.inf)
    for down, across, offset in edges:
        room = half - margin - offset - down * rows
        if across < 0:
            low = np.maximum(low, room / min(across, -1e-12))
        else:
            high = np.minimum(high, room / max(across, 1e-12))
    return (cols > low[:, None]) & (cols < high[:, None])
