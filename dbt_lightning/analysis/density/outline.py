"""Finding the breast in a volume, and its skin."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

ASSUMED_SKIN_MM = 1.5
SEARCH_DEPTH_MM = 6.0
_DEPTH_UNIT_MM = 0.05
_MIN_RIDGE = 1.03  # skin is 1.06 times gland, so it shows even on the densest breast
_LEAST_HOLLOW_MM2 = 600.0
_SAMPLES = 2_000_000


def sample(values: np.ndarray, where: np.ndarray) -> np.ndarray:
    """At most a few million of the chosen values, evenly spread."""
    stride = max(int(np.count_nonzero(where)) // _SAMPLES, 1)
    while any(math.gcd(stride, length) > 1 for length in values.shape):  # or whole columns would be left out
        stride += 1
    return values.reshape(-1)[::stride][where.reshape(-1)[::stride]]


def largest_piece(mask: np.ndarray, empty: np.ndarray, voxel_mm: Sequence[float]) -> np.ndarray:
    """The largest connected part of a mask, with its holes filled.

    They are filled slice by slice, because DBT draws a dim patch out in depth until it opens to the air. A wide hole
    that is `empty` stays, since it is the hollow that a spot paddle presses.
    """
    pieces, count = ndimage.label(mask)
    mask = pieces == np.bincount(sample(pieces, mask)).argmax() if count > 1 else mask.copy()
    for plane, nothing in [(mask[:, 0], empty[:, 0])] if mask.shape[1] == 1 else zip(mask, empty, strict=True):
        gaps, count = ndimage.label(~plane)
        is_air = np.bincount(gaps[nothing], minlength=count + 1) * voxel_mm[1] * voxel_mm[2] > _LEAST_HOLLOW_MM2
        is_air[np.concatenate([gaps[0], gaps[-1], gaps[:, 0], gaps[:, -1]])] = True
        plane |= ~is_air[gaps]
    return mask


def depth_mm(breast: np.ndarray, voxel_mm: Sequence[float]) -> np.ndarray:
    """From each voxel's centre to the nearest face of an air voxel, up to `SEARCH_DEPTH_MM`.

    Air lies above and below the volume, which in DBT ends at the paddle and the support. At its other faces the breast
    is cut, not bounded. SciPy's distance transform measures between centres, which is wrong for thick slices.
    """
    squared = np.where(breast, np.uint16((SEARCH_DEPTH_MM / _DEPTH_UNIT_MM) ** 2), np.uint16(0))
    for axis, size in enumerate(voxel_mm):
        before, after = np.moveaxis(squared.copy(), axis, 0), np.moveaxis(squared, axis, 0)
        for shift in range(1, min(math.floor(SEARCH_DEPTH_MM / size + 0.5), len(after)) + 1):
            cost = np.uint16(max(round(((shift - 0.5) * size / _DEPTH_UNIT_MM) ** 2), 1))
            np.minimum(after[shift:], before[:-shift] + cost, out=after[shift:])
            np.minimum(after[:-shift], before[shift:] + cost, out=after[:-shift])
            if axis == 0 and len(after) > 1:
                for face in (after[shift - 1], after[-shift]):
                    np.minimum(face, cost, out=face)
    return np.sqrt(squared, dtype=np.float32) * np.float32(_DEPTH_UNIT_MM)


class Skin(NamedTuple):
    thickness_mm: float = ASSUMED_SKIN_MM
    peak: float | None = None
    """Its value where it is brightest, which blur can only have lowered; None if it does not show."""
    edge: float = -math.inf
    """The value halfway down from that to the tissue under it."""


def measure_skin(values: np.ndarray, breast: np.ndarray, depth: np.ndarray) -> Skin:
    """The ridge that the skin makes in the median value by depth."""
    depths, profile = _profile(sample(values, breast), sample(depth, breast))
    top = int(np.argmax(np.where(depths <= SEARCH_DEPTH_MM / 2, profile, -np.inf)))
    under = profile[top:].min()
    if profile[top] <= _MIN_RIDGE * abs(under):
        return Skin()
    edge = float(profile[top] + under) / 2
    past = top + int(np.argmax(profile[top:] < edge))
    return Skin(float(np.interp(edge, profile[[past, past - 1]], depths[[past, past - 1]])), float(profile[top]), edge)


def grow_skin(values: np.ndarray, breast: np.ndarray, depth: np.ndarray, skin: Skin) -> np.ndarray:
    """Grow the skin from the surface through bright voxels, little deeper than it typically reaches.

    The limit keeps it from running into gland that touches it, which is nearly as bright.
    """
    seeds = breast & (len(breast) > 2)  # the top and bottom surfaces hold skin, however thick the slices are
    seeds[1:-1] &= ~(breast[2:] & breast[:-2])
    seeds |= breast & (depth <= skin.thickness_mm / 2)  # blur dims these, so their values say nothing
    bright = (values >= skin.edge) & (depth <= skin.thickness_mm)
    if skin.peak is not None:
        bright |= (values >= skin.peak) & (depth <= 1.3 * skin.thickness_mm)
    pieces, count = ndimage.label(seeds | (breast & bright))
    grown = np.zeros(count + 1, dtype=bool)
    grown[pieces[seeds]] = True
    return grown[pieces]


def _profile(values: np.ndarray, depth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The median value at each depth that a fair number of voxels have."""
    layer = np.rint(depth / (2 * _DEPTH_UNIT_MM)).astype(np.uint8)
    counts = np.bincount(layer)
    common = np.flatnonzero(counts >= max(0.1 * counts[:-1].max(initial=0), 1))
    members = (np.flatnonzero(layer == index) for index in common)
    depths, medians = np.array([(depth[m].max(), np.median(values[m])) for m in members]).T
    return depths, medians
