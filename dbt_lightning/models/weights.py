"""The sums along rays and over views that iterative and unrolled methods scale their steps by."""

import torch
from torch import Tensor

from dbt_lightning.projector import Projector


def reciprocal(values: Tensor, floor: float) -> Tensor:
    """1 / values, with small values raised to `floor` times the largest of their item, and 0 for 0."""
    least = floor * values.amax(dim=(-3, -2, -1), keepdim=True)
    return (values > 0) / values.maximum(least).clamp(min=1e-30)


def path_lengths(projector: Projector, mask: Tensor) -> Tensor:
    """Each ray's length in mm within a thickness mask (..., z, 1, 1)."""
    return projector(mask.expand(*mask.shape[:-3], *projector.geometry.volume_shape))


def coverage(projector: Projector, like: Tensor) -> Tensor:
    """The summed length of the rays through each voxel."""
    return projector.adjoint(like.new_ones(projector.geometry.projection_shape))


def squared_norm_bound(projector: Projector, like: Tensor) -> Tensor:
    """The largest row sum of AᵀA. It bounds ‖A‖² from above, and is about the same for a band as for the whole."""
    return projector.adjoint(projector(like.new_ones(projector.geometry.volume_shape))).max()


def subsets(views: int, count: int) -> list[list[int]]:
    """Interleaved subsets of the views, in an order in which each lies far from the one before."""
    count = min(count, views)
    order = torch.argsort(torch.arange(count) * 0.6180339887 % 1).tolist()
    return [list(range(first, views, count)) for first in order]
