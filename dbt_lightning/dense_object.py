"""A piece of metal that was taken out of a scan's views, as a value."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from dbt_lightning.geometry import Grid
from dbt_lightning.geometry.grid import resample


@dataclass(frozen=True, eq=False)
class DenseObject:
    grid: Grid
    excess_per_mm: Tensor
    """(z, y, x) on its own small grid: its attenuation above the tissue's. Metal stops the beam, so this is too low."""


def add_dense_objects(volume: Tensor, grid: Grid, objects: Sequence[DenseObject]) -> Tensor:
    """The volume on `grid` with the objects in it. The parts of them that lie outside are left out."""
    volume = volume.clone() if objects else volume
    for each in objects:
        first = np.floor(grid.index_of(each.grid.low_mm) + 0.501).astype(int).clip(0)
        stop = np.minimum(np.ceil(grid.index_of(each.grid.high_mm) + 0.499), grid.shape).astype(int)
        if (stop > first).all():
            box = Grid.from_corner(stop - first, grid.voxel_mm, grid.point_at(first - 0.5))
            # Resampling repeats the outermost voxels, so they must be empty.
            wider = Grid(np.add(each.grid.shape, 2), each.grid.voxel_mm, each.grid.center_mm)
            values = resample(torch.nn.functional.pad(each.excess_per_mm, (1,) * 6), wider, box)
            z, y, x = map(slice, first, stop)
            volume[..., z, y, x] += values.to(volume)
    return volume
