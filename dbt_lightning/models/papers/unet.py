"""The U-Net baseline of Teuwen et al. (2021), after Ronneberger et al. (2015), on coronal slices of FBP."""

from typing import ClassVar

import torch
from torch import Tensor, nn
from torch.nn import functional

from dbt_lightning.models.base import require_positive
from dbt_lightning.models.execution import zeroed
from dbt_lightning.models.papers.slicewise import SliceWise


def _double_convolution(inputs: int, outputs: int) -> nn.Module:
    # A group a channel is instance norm, in the form that keeps the channels-last layout.
    return nn.Sequential(
        *(nn.Conv2d(inputs, outputs, 3, padding=1), nn.GroupNorm(outputs, outputs), nn.ReLU(inplace=True)),
        *(nn.Conv2d(outputs, outputs, 3, padding=1), nn.GroupNorm(outputs, outputs), nn.ReLU(inplace=True)),
    )


class _Network(nn.Module):
    def __init__(self, depth: int, filters: int) -> None:
        super().__init__()
        widths = [filters * 2**level for level in range(depth + 1)]
        self.down = nn.ModuleList(map(_double_convolution, [1, *widths], widths))
        self.enlarge = nn.ModuleList(nn.ConvTranspose2d(2 * width, width, 2, stride=2) for width in widths[-2::-1])
        self.up = nn.ModuleList(_double_convolution(2 * width, width) for width in widths[-2::-1])
        self.output = zeroed(nn.Conv2d(filters, 1, 1))

    def forward(self, x: Tensor) -> Tensor:
        height, width = x.shape[-2:]
        stride = 2 ** len(self.up)
        x = functional.pad(x, (0, max(-width % stride, 2 * stride - width), 0, -height % stride))
        skips = []
        for level, block in enumerate(self.down):
            x = block(functional.max_pool2d(x, 2) if level else x)
            skips.append(x)
        for enlarge, block, skip in zip(self.enlarge, self.up, skips[-2::-1], strict=True):
            x = block(torch.cat([enlarge(x), skip], 1))
        return self.output(x)[..., :height, :width]


class UNet(SliceWise):
    """`depth` halvings from `filters` channels, with instance norm. That norm is global, so it takes whole slices."""

    training_hints: ClassVar = {"max_steps": 600, "lr": 0.002, "batch_size": 8, "reuse": 40}

    def __init__(self, depth: int = 4, filters: int = 32, scale_per_mm: float = 0.05, bf16: bool = True) -> None:
        super().__init__(1, scale_per_mm, bf16)
        require_positive(depth=depth, filters=filters)
        self.network, self.width = _Network(depth, filters), 4 * filters
