"""Fitting a volume to the data, with a preconditioner that says how far each voxel may change."""

import math

import torch
from torch import Tensor

from dbt_lightning.models import weights
from dbt_lightning.projector import Projector

_LEAST_LENGTH = 0.05  # of a typical ray's weighted length: a ray that only grazes the breast must not rule the fit


class WeightedFit:
    """Preconditioned conjugate gradients on ‖Ax − b‖, for one scan whose volume is as deep as its breast.

    Each ray's residual is shared out in proportion to its voxels' preconditioner, where SART shares it out evenly. A
    ramp filter along the tube's travel lets fine detail converge as soon as the mean. The step lengths follow from the
    data, so none is learned for one scanner and wrong on another.
    """

    def __init__(self, data: Tensor, projector: Projector, unit_per_mm: float) -> None:
        geometry = projector.geometry
        self.data, self.projector = data / unit_per_mm, projector
        self.per_coverage = weights.reciprocal(weights.coverage(projector, data), 0.2)
        self.hull = weights.silhouette(projector, data, self.per_coverage).mul_(3).clamp_(max=1)
        """1 where there may be tissue, and 0 where a view sees only air or none sees anything."""
        self.hull.mul_(self.per_coverage > 0)
        self.depth_mm, self.length = float(geometry.grid.size_mm[0]), 32 * math.ceil(data.shape[-1] / 32 + 1)
        frequency = torch.fft.rfftfreq(self.length, dtype=torch.float32)
        cycles = frequency * self.depth_mm * math.radians(geometry.arc_deg) / geometry.pixel_mm[1]
        # Detail as fine as a pixel is mostly noise, or an edge that no voxel can draw.
        window = 0.55 + 0.45 * (2 * math.pi * frequency).cos()
        self.ramp = (window * (1 + cycles.clamp(max=geometry.views / 2))).to(data)

    def __call__(self, volume: Tensor, preconditioner: Tensor, steps: int) -> Tensor:
        """The change that so many steps make to a volume."""
        return self.explaining(self.data - self.projector(volume), preconditioner, steps)

    def explaining(self, residual: Tensor, preconditioner: Tensor, steps: int) -> Tensor:
        """The change that so many steps make to a volume that has this residual."""
        typical = self.depth_mm * preconditioner.detach().sum() / self.hull.sum().clamp(min=1)
        root = (self.projector(preconditioner) + (_LEAST_LENGTH * typical + 1e-6)).rsqrt()

        def weighted(rays: Tensor) -> Tensor:
            spectrum = torch.fft.rfft(rays * root, self.length) * self.ramp
            return torch.fft.irfft(spectrum, self.length)[..., : rays.shape[-1]] * root

        return self.projector.least_squares(residual, steps, weighted, preconditioner * self.per_coverage)
