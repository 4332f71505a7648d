"""Showing networks that know only parallel plates a breast whose top is tilted or stepped.

Each column of voxels is stretched until it reaches the volume's top. The networks work on that flattened breast, and
it is pressed back into its true shape for every projection, so the physics stays exact.
"""

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from dbt_lightning.exposure import Paddle
from dbt_lightning.geometry import Grid
from dbt_lightning.projector import Projector

_LEAST_HEIGHT = 0.3


def _heights(paddle: Paddle, grid: Grid, like: Tensor) -> Tensor:
    """(y, x): the top of each column, as a share of the grid's depth."""
    drop_mm = np.broadcast_to(paddle.drop_mm(grid.axis_mm(1)[:, None], grid.axis_mm(2)), grid.shape[1:])
    return torch.from_numpy(1 - drop_mm / grid.size_mm[0]).to(like).clamp(min=_LEAST_HEIGHT)


def _interpolated(values: Tensor, places: Tensor) -> Tensor:
    """(..., z, y, x) at these fractional slices (z, y, x). Beyond the ends the outermost slices repeat."""
    last = values.shape[-3] - 1
    places = places.clamp(0, last).expand(*values.shape[:-3], -1, -1, -1)
    below = places.long().clamp(max=last - 1)
    return values.gather(-3, below).lerp(values.gather(-3, below + 1), places - below)


def _sums(values: Tensor, widths: Tensor) -> Tensor:
    """The sums over as many windows as there are slices, each of which is `widths` (y, x) slices deep."""
    totals = functional.pad(values.cumsum(-3), (0, 0, 0, 0, 1, 0))
    return _interpolated(totals, torch.arange(totals.shape[-3]).to(widths)[:, None, None] * widths).diff(dim=-3)


class FlattenedProjector(Projector):
    """Projects a flattened breast through another projector, whose volume is as deep as the breast."""

    def __init__(self, projector: Projector, paddle: Paddle, like: Tensor) -> None:
        super().__init__(projector.geometry)
        self.projector, self.heights = projector, _heights(paddle, projector.geometry.grid, like)

    def forward(self, volume: Tensor) -> Tensor:
        return self.projector.forward(_sums(volume, 1 / self.heights) * self.heights)

    def adjoint(self, projections: Tensor) -> Tensor:
        return _sums(self.projector.adjoint(projections), self.heights)


def unflattened(maps: Tensor, grid: Grid, paddle: Paddle) -> tuple[Tensor, Grid]:
    """Maps (..., z, y, x) of a flattened breast in its true shape, in thinner slices. The top's values go on."""
    if paddle.is_flat:
        return maps, grid
    finer = grid.subdivided((2, 1, 1))
    middles = (torch.arange(finer.shape[0]).to(maps)[:, None, None] + 0.5) / 2
    return _interpolated(maps, middles / _heights(paddle, grid, maps) - 0.5), finer
