"""Fitting a volume to the data, with each voxel as free to change as a network says."""

import math

import torch
from torch import Tensor

from dbt_lightning.models import weights
from dbt_lightning.projector import Projector

_LEAST_LENGTH = 0.05  # of a typical ray's weighted length: a ray that only grazes the breast must not rule the fit


class WeightedFit:
    """Conjugate gradients on ‖Ax − b‖, for one scan whose volume is as deep as its breast.

    Each ray's misfit is shared out in proportion to its voxels' `freedom`, as SART shares it out evenly, and a ramp
    along the tube's travel lets fine detail converge as soon as the mean. The steps' lengths follow from the data, so
    none is learned for one scanner and wrong on another.
    """

    def __init__(self, data: Tensor, projector: Projector, unit_per_mm: float) -> None:
        geometry = projector.geometry
        self.data, self.projector = data / unit_per_mm, projector
        self.per_coverage = weights.reciprocal(weights.coverage(projector, data), 0.2)
        self.hull = weights.silhouette(projector, data, self.per_coverage).mul_(3).clamp_(max=1)
        """1 where there may be tissue, and 0 where a view sees only air or none sees anything."""
        self.hull.mul_(self.per_coverage > 0)
        self.depth_mm, self.length = float(geometry.grid.size_mm[0]), 32 * math.ceil(data.shape[-1] / 32 + 1)
        frequency = torch.fft.rfftfreq(self.length)
        cycles = frequency * self.depth_mm * math.radians(geometry.arc_deg) / geometry.pixel_mm[1]
        # Detail as fine as a pixel is mostly noise, or an edge that no voxel can draw.
        window = 0.55 + 0.45 * (2 * math.pi * frequency).cos()
        self.ramp = (window * (1 + cycles.clamp(max=geometry.views / 2))).to(data)

    def __call__(self, volume: Tensor, freedom: Tensor, steps: int) -> Tensor:
        """The change that so many steps make."""
        typical = self.depth_mm * freedom.detach().sum() / self.hull.sum().clamp(min=1)
        root = (self.projector(freedom) + (_LEAST_LENGTH * typical + 1e-6)).rsqrt()

        def weighed(rays: Tensor) -> Tensor:
            spectrum = torch.fft.rfft(rays * root, self.length) * self.ramp
            return torch.fft.irfft(spectrum, self.length)[..., : rays.shape[-1]] * root

        gain, misfit = freedom * self.per_coverage, weighed(self.data - self.projector(volume))
        change, direction, last = None, None, volume.new_ones(())
        for step in range(steps):
            slope = self.projector.adjoint(misfit)
            scaled = slope * gain
            size = _dot(slope, scaled)
            direction = scaled if direction is None else scaled.addcmul(direction, size / last)
            del slope, scaled
            projected = self.projector(direction)
            effect = weighed(projected)
            length, last = size / _dot(projected, effect), size
            change = direction * length if change is None else change.addcmul(direction, length)
            if step < steps - 1:
                misfit = misfit.addcmul(effect, length, value=-1)
        assert change is not None
        return change


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum() + 1e-12
