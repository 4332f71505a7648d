"""The sums along rays and over views that iterative and unrolled methods scale their steps by."""

import math

import numpy as np
import torch
from torch import Tensor

from dbt_lightning.geometry import Geometry
from dbt_lightning.projector import Projector
from dbt_lightning.scan import Scan

_AIR = 0.05  # the line integral of about a millimetre of tissue
_NEARLY_EVEN = 0.8  # the learned steps have this much room, so that real arcs get the ramp of their training


def reciprocal(values: Tensor, floor: float) -> Tensor:
    """1 / values, with small values raised to `floor` times the largest of their item, and 0 for 0."""
    least = floor * values.amax(dim=(-3, -2, -1), keepdim=True)
    return (values > 0) / values.maximum(least).clamp(min=1e-30)


def path_lengths(projector: Projector, mask: Tensor) -> Tensor:
    """Each ray's length in mm within a thickness mask (..., z, 1, 1)."""
    return projector(mask.expand(*mask.shape[:-3], *projector.geometry.volume_shape))


def coverage(projector: Projector, like: Tensor, valid: Tensor | None = None) -> Tensor:
    """The summed length of the valid rays through each voxel."""
    return projector.adjoint(like.new_ones(projector.geometry.projection_shape) if valid is None else valid.to(like))


def only_valid(values: Tensor, valid: Tensor | None) -> Tensor:
    """Values for each ray, with 0 for those that measure nothing."""
    return values if valid is None else values.where(valid, 0)


def mean_along_rays(scan: Scan, projector: Projector) -> Tensor:
    """For each voxel, the mean attenuation along its valid rays. It is exact for a uniform slab."""
    mask = scan.thickness_mask()
    per_mm = only_valid(scan.projections * reciprocal(path_lengths(projector, mask), 0.05), scan.valid)
    return projector.adjoint(per_mm) * reciprocal(coverage(projector, mask, scan.valid), 1e-4) * mask


def sharpened(projections: Tensor, geometry: Geometry) -> Tensor:
    """A ramp filter along the tube's travel, in 1/mm. Backprojected and divided by the coverage, it is FBP's step.

    A step scaled by path length alone corrects fine detail many times more slowly than the mean. The ramp levels off
    where neighbouring views stop overlapping in frequency, beyond which a larger step would overshoot.
    """
    cols, arc = projections.shape[-1], min(math.radians(geometry.arc_deg), math.pi)
    length = 32 * math.ceil(cols / 32 + 1)
    frequency = torch.fft.rfftfreq(length, geometry.pixel_mm[1]).to(projections)
    gain = (arc * frequency).clamp(max=geometry.views / (2 * geometry.grid.size_mm[0]))
    return torch.fft.irfft(torch.fft.rfft(projections, length) * (gain * _evenness(geometry)), length)[..., :cols]


def _evenness(geometry: Geometry) -> float:
    """The step between the views where they crowd most, over their mean step. 1 if they are nearly even.

    The ramp is for even steps. Where views crowd, as at both sides of a ring of sources, it would overshoot, and an
    unrolled network would diverge.
    """
    if geometry.is_ct or geometry.views < 8 or not geometry.arc_deg:
        return 1.0
    angles, quarter = np.sort(np.unwrap(geometry.angles_deg, period=360)), geometry.views // 4
    # A ring's views come in pairs of one angle, so spans of an even and of an odd number of steps are both tried.
    least = min((angles[steps:] - angles[:-steps]).min() / steps for steps in (quarter, quarter + 1))
    share = float(least / np.diff(angles).mean())
    return share if share < _NEARLY_EVEN else 1.0


def sart_and_fbp(
    residual: Tensor, per_length: Tensor, geometry: Geometry, sart: Tensor | float, fbp: Tensor | float
) -> Tensor:
    """The projections whose backprojection, over the coverage, is `sart` times SART's step plus `fbp` times FBP's."""
    return (sharpened(residual, geometry) * fbp).addcmul_(residual * sart, per_length)


def silhouette(projector: Projector, projections: Tensor, per_coverage: Tensor) -> Tensor:
    """Near 0 where any view sees only air through a voxel, and near 1 elsewhere."""
    air = (projections.clamp(min=0) / -_AIR).exp_()
    return projector.adjoint(air).mul_(per_coverage).mul_(-projector.geometry.views).exp_()


def height_in(mask: Tensor) -> Tensor:
    """For a thickness mask (..., z, 1, 1): 0 midway between the plates, rising as a square to 2 at each."""
    middles = mask.cumsum(-3) - mask / 2
    return 2 * (2 * middles / mask.sum(-3, keepdim=True) - 1) ** 2


def squared_norm_bound(projector: Projector, like: Tensor) -> Tensor:
    """The largest row sum of AᵀA. It bounds ‖A‖² from above, and is about the same for a band as for the whole."""
    return projector.adjoint(projector(like.new_ones(projector.geometry.volume_shape))).max()


def subsets(views: int, count: int) -> list[list[int]]:
    """Interleaved subsets of the views, in an order in which each lies far from the one before."""
    count = min(count, views)
    order = torch.argsort(torch.arange(count) * 0.6180339887 % 1).tolist()
    return [list(range(first, views, count)) for first in order]
