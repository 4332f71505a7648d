"""The universal model's second stage: the detail that the data hold beyond the coarse volume, in the scan's voxels.

It has no weights, and adds only what the projections show. Left at that, a calcification would be smeared through the
breast's depth, and faint beside the gland that the coarse stage has put in focus. So the voxels of each clear speck are
set free and the fit is made again, which gathers its signal there.
"""

from torch import Tensor

from dbt_lightning.models.learned.specks import blurred, speck_shares
from dbt_lightning.models.learned.weighted_fit import WeightedFit
from dbt_lightning.models.noise import noise_level

_STEPS, _STEPS_WITH_SPECKS = 4, 6
_GATHERED = 2.0  # a speck's freedom, over that of a whole ray through the breast
_QUIET = 0.02  # the noise that is left unsmoothed, as a share of fat's attenuation
_APART_MM = 0.2
_SMOOTHEST_MM = 0.11  # the standard deviation of a blur that suits the smallest specks, and so costs them nothing


def refined(fit: WeightedFit, start: Tensor, freedom: Tensor) -> Tensor:
    """`start`, fitted to the data. Fat is about 1."""
    detail, geometry = fit(start, freedom, _STEPS), fit.projector.geometry
    specks = speck_shares(detail, fit.hull, geometry)
    if specks is not None:
        del detail
        detail = fit(start, freedom.addcmul(specks, freedom.sum(0), value=_GATHERED), _STEPS_WITH_SPECKS)
        gathered = detail.where(specks > 0.01, 0)
        start, detail = start + gathered, detail.sub_(gathered)
        del specks, gathered
    # Noise is measured on samples that a detector's blur does not join. A Gaussian of σ of those lowers it 3.5 σ times.
    stride = max(round(_APART_MM / geometry.voxel_mm[2]), 1)
    some = slice(None, None, 4), slice(None, None, stride), slice(None, None, stride)
    wanted = stride * noise_level(detail[some] + 10 * fit.hull[some]) / (3.5 * _QUIET)
    sigmas = [min(wanted, _SMOOTHEST_MM / size) for size in geometry.voxel_mm[1:]]
    for plane in detail if min(sigmas) > 0.3 else ():
        plane.copy_(blurred(plane, sigmas))
    return detail.add_(start).clamp_(min=0)
