"""ArcNet, our own network for one slice scanned over a limited arc that may start anywhere."""

import math
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Geometry
from dbt_lightning.models import weights
from dbt_lightning.models.base import require_positive
from dbt_lightning.models.execution import Learned, maybe_recomputed, zeroed
from dbt_lightning.models.progress import counted
from dbt_lightning.projector import Projector
from dbt_lightning.scan import Scan

_MEMORY = 3  # channels that one iteration hands to the next, beside the image
_GAIN = 0.2
_VIEW_STEP_VOXELS = 1.7  # how far the edge of the field moves from one view to the next


def _convolutions(*widths: int) -> nn.Sequential:
    layers = [nn.Conv2d(widths[n], widths[n + 1], 3, padding=1) for n in range(len(widths) - 1)]
    for layer in layers:
        nn.init.kaiming_normal_(layer.weight, nonlinearity="relu")
    return nn.Sequential(*(part for layer in layers for part in (layer, nn.ReLU(inplace=True))))


class _Network(nn.Module):
    """A U-Net that starts at half resolution, with blocks of 2 x 2 pixels as channels."""

    def __init__(self, inputs: int, filters: int) -> None:
        super().__init__()
        widths = [filters, filters * 3 // 2, 2 * filters, 2 * filters]
        self.first = nn.Conv2d(inputs, filters, 2, stride=2)
        self.down = nn.ModuleList(_convolutions(a, b, b) for a, b in zip([filters, *widths], widths, strict=False))
        self.narrow = nn.ModuleList(nn.Conv2d(widths[n + 1], widths[n], 1) for n in (2, 1, 0))
        self.up = nn.ModuleList(_convolutions(*[widths[n]] * (3 if n else 2)) for n in (2, 1, 0))
        self.last = zeroed(nn.Conv2d(filters, 4 * (1 + _MEMORY), 3, padding=1))

    def forward(self, x: Tensor) -> Tensor:
        height, width = x.shape[-2:]
        x, skips = self.first(functional.pad(x, (0, -width % 16, 0, -height % 16))), []
        for level, block in enumerate(self.down):
            x = block(functional.avg_pool2d(x, 2) if level else x)
            skips.append(x)
        for narrow, block, skip in zip(self.narrow, self.up, skips[-2::-1], strict=True):
            x = block(functional.interpolate(narrow(x), scale_factor=2.0) + skip)
        return functional.pixel_shuffle(self.last(x), 2)[..., :height, :width]


class ArcNet(Learned):
    """Steps toward the data, in turn with one U-Net that all iterations share.

    It works in a frame turned so that the middle of the arc is at 0 degrees. So the edges that the scan misses always
    lie the same way, and the network learns that once instead of for every start.
    """

    volumes_held = 40.0
    training_hints: ClassVar = {"geometry": "dbtor_fan", "max_steps": 800, "lr": 0.002, "batch_size": 2}

    def __init__(
        self,
        iterations: int = 4,
        data_steps: int = 2,
        filters: int = 32,
        scale_per_mm: float = 0.03,
        bf16: bool = True,
        recompute: bool | None = None,
    ) -> None:
        super().__init__(scale_per_mm, bf16, recompute)
        require_positive(iterations=iterations, data_steps=data_steps, filters=filters, scale_per_mm=scale_per_mm)
        self.filters, self.network = filters, _Network(_MEMORY + 5, filters)
        self.steps = nn.Parameter(torch.tensor([1.0, 0.5]).repeat(iterations, data_steps, 1))

    def check(self, geometry: Geometry) -> None:
        if not geometry.is_2d or geometry.is_ct:
            raise InputError("ArcNet reconstructs one slice from a limited arc. Use geometry=htc2022 or dbtor_fan.")

    def forward(self, scan: Scan, projector: Projector) -> Tensor:
        geometry = projector.geometry
        middle = float(np.angle(np.exp(1j * np.radians(geometry.angles_deg)).sum()))
        views = _enough_views(geometry)
        upright = projector.for_geometry(geometry.select_views(views).turned(-math.degrees(middle)))
        data = scan.projections.reshape(-1, 1, *geometry.projection_shape)[:, :, views] / self.scale_per_mm
        per_coverage = weights.reciprocal(weights.coverage(upright, data), 0.2)
        support = weights.silhouette(upright, data * self.scale_per_mm / 2, per_coverage)
        known = (data, support, per_coverage * support, weights.reciprocal(upright(support), 0.15))
        state = data.new_zeros(len(data), 1 + _MEMORY, *geometry.volume_shape)
        recompute = self.recomputes(state.numel() * self.filters * len(self.steps))
        for index in counted(len(self.steps)):
            state = maybe_recomputed(recompute, self._iteration, index, state, known, upright)
        image = _turned(state[:, :1, :, 0], middle, geometry) * self.scale_per_mm
        volume = image.reshape(*scan.projections.shape[:-3], *geometry.volume_shape)
        return (volume if self.training else volume.clamp(min=0)) * (scan.thickness_mask() > 0)

    def _iteration(self, index: int, state: Tensor, known: tuple[Tensor, ...], projector: Projector) -> Tensor:
        data, support, gain, per_length = known
        before = x = state[:, :1]
        for sart, fbp in self.steps[index]:
            residual = weights.sart_and_fbp(data - projector(x), per_length, projector.geometry, sart, fbp)
            x = x.addcmul(projector.adjoint(residual), gain)
        numbers = x.new_tensor([2 * index / len(self.steps) - 1, projector.geometry.arc_deg / 30 - 2])
        inputs = [v.squeeze(3) for v in (x, 3 * (x - before), support, state[:, 1:])] + [numbers.view(1, 2, 1, 1)]
        change = self.run(self.network, inputs, halo=None, width=self.filters, recompute=False)
        return torch.cat([x, state[:, 1:]], 1).add(change.unsqueeze(3), alpha=_GAIN)


def _enough_views(geometry: Geometry) -> list[int]:
    """Evenly chosen views, no closer than the grid can tell apart. Closer ones cost time and only average noise."""
    wanted = math.ceil(math.radians(geometry.arc_deg) * max(geometry.volume_shape) / 2 / _VIEW_STEP_VOXELS) + 1
    return np.linspace(0, geometry.views - 1, min(wanted, geometry.views)).round().astype(int).tolist()


def _turned(images: Tensor, angle: float, geometry: Geometry) -> Tensor:
    """Images (batch, 1, z, x), turned about their middle as a source turns by `angle` radians."""
    if abs(angle) < 1e-6:
        return images
    cos, sin, aspect = math.cos(angle), math.sin(angle), geometry.grid.size_mm[0] / geometry.grid.size_mm[2]
    matrix = images.new_tensor([[cos, -sin * aspect, 0], [sin / aspect, cos, 0]]).expand(len(images), 2, 3)
    grid = functional.affine_grid(matrix, list(images.shape), align_corners=False)
    return functional.grid_sample(images, grid, "bicubic", align_corners=False)
