"""How far a volume's projections are from a scan, and how much of that is more than noise."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from dbt_lightning.correction.field.completion import pad_and_inpaint
from dbt_lightning.correction.field.detector_layout import without_roll
from dbt_lightning.correction.field.extrapolation import is_wider_than_field, profiles, shadow_radius_mm
from dbt_lightning.dense_object import add_dense_objects
from dbt_lightning.geometry.orbit import Orbit
from dbt_lightning.projector import Projector
from dbt_lightning.scan import Scan

_BLOCKS = 64
_SMOOTHING, _HARDENING = 0.045, 0.15  # the misfits that a good method's smoothing, and a hard beam, account for
_OVER_NOISE = 2.0
_WORTH_CROPPING = 2**24  # voxels


class Fit(NamedTuple):
    """Shares of ‖b‖, over the valid rays that meet no tissue outside the volume. NaN if there are none."""

    residual: float
    """‖Ax − b‖/‖b‖"""
    misfit: float
    """What is left of that over blocks of pixels, less the noise."""
    noise: float
    """Over the same blocks."""

    def limit(self, *, hardened: bool = False) -> float:
        """The largest misfit of a good result.

        `hardened` says that the method takes out the beam's hardening, which the data still hold.
        """
        return max(_HARDENING if hardened else _SMOOTHING, _OVER_NOISE * self.noise)


@torch.no_grad()
def fit_of(scan: Scan, volume: Tensor, *, field_only: bool = False, projector: Projector | None = None) -> Fit:
    """For one scan, and a volume (z, y, x) in 1/mm on its grid.

    `field_only` leaves out what lies beyond an orbit's field of view, where FDK's values mean nothing.
    """
    if scan.geometry.is_ct and type(projector) in (Projector, type(None)):
        scan, projector = without_roll(scan), None
    data, used = scan.projections, rays_within(scan)
    volume = volume.to(data.device, torch.float32)
    if scan.dense_objects:  # they are in the volume, and no longer in the data
        volume = volume - add_dense_objects(torch.zeros_like(volume), scan.geometry.grid, scan.dense_objects)
    if field_only and scan.geometry.is_ct:
        voxels, rays = _field(scan)
        volume, used = volume * voxels.to(volume), rays if used is None else used & rays
    projector = projector or Projector(scan.geometry)
    if type(projector) is Projector and not scan.geometry.is_2d and volume.numel() > _WORTH_CROPPING:
        grid, filled = scan.geometry.grid, (volume.amax(0) != 0) | (volume.amin(0) != 0)
        for axis in (1, 2):  # air adds nothing to the projections
            found = filled.any(2 - axis).nonzero()[:, 0].tolist() or [0]
            grid, volume = (
                grid.crop(axis, found[0], found[-1] + 1),
                volume.narrow(axis, found[0], found[-1] + 1 - found[0]),
            )
        projector = projector.for_geometry(scan.geometry.with_grid(grid))
    projected = projector(volume)
    blocks = [max(count // max(math.ceil(data.shape[-1] / _BLOCKS), 2), 1) for count in data.shape[-2:]]
    missed = total = 0.0
    small = []
    for view, pair in enumerate(zip(projected, data, strict=True)):  # float32 would lose digits over all at once
        both = torch.stack([pair[0] - pair[1], pair[1]])
        both = both if used is None else both.where(used[view], 0)
        missed, total = missed + float(both[0].square().sum()), total + float(both[1].square().sum())
        small.append(functional.adaptive_avg_pool2d(both, (blocks[0], blocks[1])))
    if not total and used is not None:
        return Fit(math.nan, math.nan, math.nan)
    error, data = torch.stack(small, 1)
    misfit, noise = misfit_and_noise(error, data)
    # The error of a method that diverges alternates as noise does, but the data cannot hold more noise than roughness.
    roughness = float(data.diff(n=2).square().sum()) / 6 / max(float(data.square().sum()), 1e-30)
    excess = max(noise**2 - roughness, 0) if data.shape[-1] > 2 else 0
    return Fit(math.sqrt(missed / max(total, 1e-60)), math.sqrt(misfit**2 + excess), math.sqrt(noise**2 - excess))


def misfit_and_noise(error: Tensor, data: Tensor) -> tuple[float, float]:
    """The two parts of ‖error‖/‖data‖. Noise differs from pixel to pixel, and a wrong volume's error does not: the
    products of neighbours keep only the latter, once their own scatter is taken off."""
    products, total = error[..., 1:] * error[..., :-1], max(float(data.square().sum()), 1e-30)
    shared = float(products.sum())
    misfit, noise = shared - 3 * float(products.norm()), float(error.square().sum()) - shared
    return math.sqrt(max(misfit, 0) / total), math.sqrt(max(noise, 0) / total)


def rays_within(scan: Scan) -> Tensor | None:
    """Which rays are valid and meet no tissue outside the volume. None if all."""
    whole = pad_and_inpaint(scan, inpaint_invalid=False, pad_truncated=True)
    if not whole.margins.any():
        return scan.valid
    wide = scan.geometry.with_grid(whole.scan.geometry.grid)
    beyond = whole.scan.thickness_mask().float().expand(wide.volume_shape).clone()
    beyond[whole.box] = 0
    within = Projector(wide)(beyond) < 0.01 * min(wide.voxel_mm)
    return within if scan.valid is None else within & scan.valid


def _field(scan: Scan) -> tuple[Tensor, Tensor]:
    """The voxels (z, 1, x) in an orbit's field, and the rays that meet the object only where all views see it."""
    geometry, orbit, groups = scan.geometry, Orbit(scan.geometry), profiles(scan)
    z, x = (geometry.grid.axis_mm(axis) - at for axis, at in zip((0, 2), orbit.axis_mm, strict=True))
    rows, cols = geometry.detector_shape
    slants = geometry.select_views([0]).rays(np.arange(rows), [cols / 2])[1][0, :, 0, 1]
    near = min(shadow_radius_mm(groups, orbit) / orbit.radii_mm.mean(), 0.9)
    low, high = np.array([min(slants.min(), 0), max(slants.max(), 0)]) * (1 - near) / (1 + near)
    seen = (slants >= low) & (slants <= high) & (not is_wider_than_field(orbit, groups))
    rays = torch.from_numpy(seen).to(scan.projections.device)[:, None].expand(geometry.projection_shape)
    return torch.from_numpy(np.hypot(z[:, None], x) < orbit.reach_mm.max())[:, None], rays
