"""The universal model's second stage: the detail that the data hold beyond the coarse volume, in the scan's voxels.

It has no weights, and adds only what the projections show. Left at that, a calcification would be smeared through the
breast's depth, and faint beside the gland that the coarse stage has put in focus. So the voxels of each clear speck are
set free and the fit is made again, which gathers its signal there.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from dbt_lightning.models.learned.specks import blurred, speck_shares
from dbt_lightning.models.learned.weighted_fit import WeightedFit
from dbt_lightning.models.noise import noise_level

_STEPS, _STEPS_WITH_SPECKS = 4, 6
_IN_AIR = 0.03  # the preconditioner where the coarse stage found no tissue, against 1 where it did
_GATHERED = 2.0  # a speck's preconditioner, over that of a whole ray through the breast
_QUIET = 0.045  # the noise, as a share of fat's attenuation, whose highest peaks no longer look like calcifications
_BLURS_MM = (0.06, 0.085, 0.11)  # standard deviations. A wider one would take the smallest specks with the noise.
_APART_MM = 0.4  # samples that neither those nor a detector's blur join


def refined(fit: WeightedFit, start: Tensor) -> Tensor:
    """`start`, fitted to the data. Fat is about 1."""
    preconditioner = start.clamp(0, 1).add_(_IN_AIR).mul_(fit.hull)
    detail, geometry = fit(start, preconditioner, _STEPS), fit.projector.geometry
    specks = speck_shares(detail, fit.hull, geometry)
    if specks is not None:
        del detail
        detail = fit(start, preconditioner.addcmul(specks, preconditioner.sum(0), value=_GATHERED), _STEPS_WITH_SPECKS)
        gathered = detail.where(specks > 0.01, 0)
        start, detail = start + gathered, detail.sub_(gathered)
        del specks, gathered
    if sigmas := _least_blur(detail, fit.hull, geometry.voxel_mm[1:]):
        for plane in detail:
            plane.copy_(blurred(plane, sigmas))
    return detail.add_(start).clamp_(min=0)


def _least_blur(detail: Tensor, hull: Tensor, in_plane: Sequence[float]) -> list[float]:
    """In voxels, the blur that makes the middle slices quiet. Empty if they are so already, or no blur would help."""
    middle, stride = slice(len(detail) // 3, len(detail) * 2 // 3 + 1, 4), max(round(_APART_MM / in_plane[1]), 1)
    slices, sigmas = detail[middle], []
    for blur_mm in _BLURS_MM:
        if noise_level((slices + 10 * hull[middle])[:, ::stride, ::stride]) <= _QUIET:
            break
        sigmas = [blur_mm / size for size in in_plane]
        slices = torch.stack([blurred(plane, sigmas) for plane in detail[middle]])
    return sigmas if max(sigmas, default=0) > 0.3 else []
