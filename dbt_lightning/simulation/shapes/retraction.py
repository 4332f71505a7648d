"""How an architectural distortion draws the tissue around it inward."""

from collections.abc import Callable

import numpy as np
import torch
from torch.nn.functional import grid_sample

from dbt_lightning.geometry import Grid
from dbt_lightning.lesion import Lesion
from dbt_lightning.physics.tissues import Tissue, TissueTable, attenuation_per_mm

_PULL, _CORE = 0.55, 0.1  # of the radius: about how far tissue moves, and the core into which it is gathered
_DEPTH = 0.4  # of the radius, that is disturbed above and below
_SAMPLE_MM = 0.15  # the finest at which the undisturbed tissue is drawn


def is_tissue(values: np.ndarray, table: TissueTable) -> np.ndarray:
    return np.asarray(values > 0.85 * attenuation_per_mm(table)[Tissue.ADIPOSE])


def retract(
    volume: np.ndarray, grid: Grid, lesion: Lesion, background: Callable[[Grid], np.ndarray], table: TissueTable
) -> None:
    """Within each slice, stretch the tissue along the radii toward the lesion's centre, in place."""
    radii = np.multiply(lesion.radii_mm, (_DEPTH, 1, 1))
    offsets = [(along - at) / r for along, at, r in zip(grid.axes_mm, lesion.center_mm, radii, strict=True)]
    box = tuple(slice(*np.searchsorted(offset, (-1, 1))) for offset in offsets)
    if not volume[box].size:
        return
    z, y, x = np.ix_(*(offset[part].astype(np.float32) for offset, part in zip(offsets, box, strict=True)))
    slices, shape = grid.crop(0, box[0].start, box[0].stop), np.ceil(2 * radii[1:] / max(grid.voxel_mm[2], _SAMPLE_MM))
    around = Grid(
        (z.size, *shape), (grid.voxel_mm[0], *2 * radii[1:] / shape), (slices.center_mm[0], *lesion.center_mm[1:])
    )
    distance = np.hypot(y, x)
    farther = 1 + _PULL * (1 - z**2) * np.maximum(1 - distance, 0) ** 2 / (distance + _CORE)
    places = torch.from_numpy(np.stack([x * farther, y * farther], -1))
    pulled = grid_sample(torch.from_numpy(background(around))[:, None], places, align_corners=False)[:, 0].numpy()
    weight = (5 * (1 - distance)).clip(0, 1) * (is_tissue(pulled, table) & is_tissue(volume[box], table))
    volume[box] += weight * (pulled - volume[box])
