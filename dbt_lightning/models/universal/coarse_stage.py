"""The universal model's first stage: the whole breast in coarse voxels, for its outline, depth and attenuation."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from dbt_lightning.geometry import Geometry
from dbt_lightning.models.execution import zeroed
from dbt_lightning.models.universal.coronal import Coronal, Level, activated, features, volumes
from dbt_lightning.models.universal.weighted_fit import WeightedFit

_FIRST_STEPS, _STEPS = 5, 3
_CONDITIONS, _EMBEDDING = 10, 32
_LEAST_PRECONDITIONER = 0.02


def _conditioning(geometry: Geometry, stretch: float, like: Tensor) -> Tensor:
    """(z, feature): where each slice lies between the plates, and what the scan is like. Each is about -1 to 1."""
    slices, (dz, _, dx) = geometry.volume_shape[0], geometry.voxel_mm
    up, depth = (np.arange(slices) + 0.5) * dz, slices * dz
    height = 2 * up / depth - 1
    plates = [2 * np.exp(-up / 2.5), 2 * np.exp((up - depth) / 2.5), height, 3 * height**2 - 1]
    arc_deg, width_mm = max(geometry.arc_deg, 1) * stretch, dx * stretch
    scan = np.log([arc_deg / 28, geometry.views / 16, depth / 50, dz / 1.4, width_mm / 1.2, stretch])
    scan = np.clip(scan * (2, 2.5, 2, 4, 6, 2.5), -2, 2)
    return torch.from_numpy(np.column_stack([*plates, np.tile(scan, (slices, 1))])).to(like)


def _slopes(geometry: Geometry, stretch: float, like: Tensor) -> Tensor:
    """(y, x, 2): how the mean ray through each column leans, which is the way that its depth is smeared."""
    grid, source = geometry.grid, geometry.source_mm.mean(0)
    slopes = np.stack(np.meshgrid(grid.axis_mm(1) - source[1], grid.axis_mm(2) - source[2], indexing="ij"), -1)
    slopes *= 0 if geometry.parallel else 8 / (source[0] - grid.center_mm[0])
    return torch.from_numpy((slopes * (1, stretch)).clip(-3, 3)).to(like)


class _Network(nn.Module):
    """A U-Net that does most of its work at half the resolution and below."""

    def __init__(self, widths: Sequence[int]) -> None:
        super().__init__()
        self.inward, self.levels = Coronal(4, widths[0]), Level(widths, _EMBEDDING)
        self.condition_embedding, self.ray_slope_embedding = nn.Linear(_EMBEDDING, widths[0]), nn.Linear(2, widths[1])
        self.outward = nn.Linear(widths[0], 3)
        zeroed(self.outward)

    def forward(
        self, inputs: Sequence[Tensor], conditioning: Tensor, slopes: Tensor, memory: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        x = activated(self.inward(features(inputs)) + self.condition_embedding(conditioning)[:, None])
        slope_features = self.ray_slope_embedding(slopes[::2, ::2])[:, None]
        x, memory = self.levels(
            x, conditioning, slope_features if memory is None else torch.add(slope_features, memory, alpha=0.5)
        )
        return volumes(self.outward, activated(x)), memory


class CoarseStage(nn.Module):
    """Networks take turns with fits to the data. Each network corrects the volume, clears what it takes for air, and
    gives the preconditioner of the next fit.

    Voxels may be narrower in x than in y. The networks then see the breast stretched along x, just as if a wider arc
    had scanned a wider breast, and are told by how much.
    """

    def __init__(self, rounds: int, widths: Sequence[int]) -> None:
        super().__init__()
        self.embedding = nn.Sequential(nn.Linear(_CONDITIONS, _EMBEDDING), nn.SiLU())
        self.networks = nn.ModuleList(_Network(widths) for _ in range(rounds))

    def forward(self, fit: WeightedFit, mirrored: bool = False) -> tuple[Tensor, Tensor]:
        """The volume and the last preconditioner. `mirrored` shows the networks the breast with x reversed."""

        def seen(values: Tensor) -> Tensor:
            return values.flip(-1) if mirrored else values

        geometry, hull = fit.projector.geometry, fit.hull
        stretch = geometry.voxel_mm[1] / geometry.voxel_mm[2]
        conditioning = self.embedding(_conditioning(geometry, stretch, hull))
        slopes = _slopes(geometry, stretch, hull)
        slopes = slopes.flip(1) * slopes.new_tensor([1, -1]) if mirrored else slopes
        volume = fit(torch.zeros_like(hull), hull, _FIRST_STEPS)
        change, preconditioner, memory = volume - volume.mean(0), hull, None
        for network in self.networks:
            inputs = 2 * volume - 2 * hull, 6 * change, hull, preconditioner
            outputs, memory = network([*map(seen, inputs)], conditioning, slopes, memory)
            shift, filled, step_size = seen(outputs)
            filled = (3 + 2 * filled).sigmoid() * hull
            volume = volume.add(shift, alpha=0.2) * filled * (1 + math.exp(-3))
            preconditioner = (step_size.sigmoid() * filled).add(hull, alpha=_LEAST_PRECONDITIONER)
            change = fit(volume, preconditioner, _STEPS)
            volume = volume + change
        return volume, preconditioner
