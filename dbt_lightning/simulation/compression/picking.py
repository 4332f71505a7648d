"""Finding one breast in a volume that may hold both, and the chest behind them."""

from typing import Literal

import numpy as np
import scipy

from dbt_lightning.geometry import Grid

_LEAST_SECTION_MM2 = 1500.0  # a smaller coronal section may be the nipple's
_LEAST_APART_MM = 60.0  # between two breasts
_FLARED = 0.8  # of its greatest prominence, that a breast has left where it spreads into the chest
_LEAST_CHEST = 0.35  # of the breast's volume. With less behind it, the breast has been cut out already


def one_breast(body: np.ndarray, grid: Grid, laterality: Literal["L", "R"]) -> np.ndarray:
    """The part of a mask that is one breast. Of two, `laterality` picks one: x points to the patient's right.

    It follows the breast's coronal sections back from its tip, and cuts it off where they flare into the chest. There
    its prominence falls, which is the volume in front of a section over that section's area to the power of 1.5.
    """
    parts, _ = scipy.ndimage.label(body)
    sizes = np.bincount(parts.ravel())[1:]
    body = np.isin(parts, 1 + np.flatnonzero(sizes > 0.1 * sizes.max()))
    front = (body * np.arange(1, body.shape[1] + 1)[:, None]).max(1)  # (z, x): the row that follows the last of tissue
    least = min(_LEAST_SECTION_MM2 / (grid.voxel_mm[0] * grid.voxel_mm[2]), np.count_nonzero(front) / 4)
    tip = _tip(front, least, grid, laterality)
    breast = np.zeros_like(body)
    for row in range(front[tip]):
        sections = scipy.ndimage.label(front > row)[0]
        breast[:, row] = scipy.ndimage.binary_fill_holes(body[:, row] & (sections == sections[tip]))
    areas = breast.sum((0, 2))[::-1]
    volumes = np.cumsum(areas)
    prominence = np.where(areas >= min(least, areas.max()), volumes / np.maximum(areas, 1) ** 1.5, np.nan)
    flared = np.flatnonzero(prominence < _FLARED * np.fmax.accumulate(prominence))
    if len(flared) and volumes[-1] > (1 + _LEAST_CHEST) * volumes[flared[0] - 1]:
        breast[:, : len(areas) - flared[0]] = False
    return breast


def _tip(front: np.ndarray, least: float, grid: Grid, laterality: Literal["L", "R"]) -> tuple[int, ...]:
    """The (z, x) of the highest point of `front`, or of that side's if two hills stand side by side."""
    chosen = np.ones(front.shape, bool)
    for row in range(front.max() - 1, -1, -1):
        sections = scipy.ndimage.label(front > row)[0]
        areas = np.bincount(sections.ravel())[1:]
        if (areas >= least).sum() > 1:
            pair = 1 + np.argsort(areas)[-2:]
            first, second = np.multiply(scipy.ndimage.center_of_mass(front, sections, pair), grid.voxel_mm[::2])
            up, across = second - first
            if abs(across) > max(abs(up), _LEAST_APART_MM):
                chosen = sections == pair[int((across > 0) == (laterality == "R"))]
                break
    return tuple(map(int, np.unravel_index((front * chosen).argmax(), front.shape)))
