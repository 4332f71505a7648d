"""Where the objects lie that cast given shadows, and how far they reach."""

from collections.abc import Iterator

import numpy as np
import scipy
import torch
from torch import Tensor

from dbt_lightning.geometry import Geometry, Grid
from dbt_lightning.projector import Projector
from dbt_lightning.scan import Scan

_CELL_MM, _SLICE_MM = 1.0, 0.35
_ABOVE_MM = 6.0  # a skin marker may lie above the volume
_IN_SHADOW = 0.7  # the share of a voxel's rays that must lie in a shadow, for it to belong to an object


def bodies(shadows: Tensor, geometry: Geometry) -> Iterator[tuple[Grid, Tensor]]:
    """A small grid for each object, with 1 in the voxels that it may fill. `shadows` (view, row, col) holds 0 or 1."""
    grid = geometry.grid
    grid = grid if geometry.is_ct else grid.crop(0, 0, grid.shape[0] + round(_ABOVE_MM / grid.voxel_mm[0]))
    coarse = Scan(shadows, geometry.with_grid(grid)).binned(max(round(_CELL_MM / geometry.pixel_mm[1]), 1))
    candidates = _share_in_shadow((coarse.projections > 0).float(), coarse.geometry) > _IN_SHADOW
    for box in scipy.ndimage.find_objects(scipy.ndimage.label(scipy.ndimage.binary_dilation(candidates))[0]):
        ends = coarse.geometry.grid.point_at(np.array([(at.start, at.stop) for at in box]).T - 0.5)
        first, stop = np.round(grid.index_of(ends) + 0.5).astype(int)
        near = geometry.with_grid(Grid.from_corner((stop - first).clip(1), grid.voxel_mm, grid.point_at(first - 0.5)))
        share = _share_in_shadow(shadows[:, *near.shadow(1.0)], near.cropped_to_shadow(1.0))
        labels, count = scipy.ndimage.label(share > _IN_SHADOW, np.ones((3, 3, 3)))
        sizes = np.bincount(labels.ravel())[1:]
        for number in np.flatnonzero(sizes > 0.1 * sizes.max()) + 1 if count else ():
            if geometry.is_ct:
                yield near.grid, torch.from_numpy(scipy.ndimage.binary_dilation(labels == number)).float()
            else:
                yield _around_waist(near.grid, (share - _IN_SHADOW) * (labels == number))


def _share_in_shadow(shadows: Tensor, geometry: Geometry) -> np.ndarray:
    """It is 0 for voxels that few views see, since their depth is unknown."""
    projector = Projector(geometry)
    coverage = projector.adjoint(torch.ones_like(shadows))
    return (projector.adjoint(shadows) / coverage).where(coverage > 0.3 * coverage.max(), 0).numpy()


def _around_waist(grid: Grid, spindle: np.ndarray) -> tuple[Grid, Tensor]:
    """On a limited arc the shadows meet in a long spindle. The body is its waist, rounded off as deep as it is wide."""
    middle = float(np.average(np.arange(len(spindle)), weights=spindle.sum((1, 2)) ** 4))
    waist = scipy.ndimage.binary_dilation(scipy.ndimage.binary_fill_holes(spindle[round(middle)] > 0))
    inset_mm = scipy.ndimage.distance_transform_edt(np.pad(waist, 1), grid.voxel_mm[1:])[1:-1, 1:-1]
    reach_mm = np.sqrt(inset_mm * (2 * inset_mm.max() - inset_mm))
    slices = 2 * int(reach_mm.max() / _SLICE_MM) + 1
    center = grid.point_at((middle, 0, 0))[0], *grid.center_mm[1:]
    fine = Grid((slices, *waist.shape), (_SLICE_MM, *grid.voxel_mm[1:]), center)
    return fine, torch.from_numpy(np.abs(fine.axis_mm(0) - center[0])[:, None, None] < reach_mm).float()
