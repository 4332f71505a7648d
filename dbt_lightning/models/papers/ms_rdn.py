"""The multi-slice residual dense network of Fu et al. (2020)."""

from typing import ClassVar

import torch
from torch import Tensor, nn
from torch.nn import functional

from dbt_lightning.models.base import require_positive
from dbt_lightning.models.execution import zeroed
from dbt_lightning.models.papers.slicewise import MaskedSliceWise


class _DenseCompressionUnit(nn.Module):
    def __init__(self, features: int, growth: int, blocks: int) -> None:
        super().__init__()
        self.blocks = nn.ModuleList(
            nn.Sequential(
                nn.Conv2d(features + n * growth, 4 * growth, 1),
                nn.ReLU(inplace=True),
                nn.Conv2d(4 * growth, growth, 3, padding=1),
            )
            for n in range(blocks)
        )
        self.compress = nn.Conv2d(features + blocks * growth, features, 1, bias=False)

    def forward(self, x: Tensor) -> Tensor:
        dense = x
        for block in self.blocks:
            dense = torch.cat([dense, block(dense)], 1)
        return x.add(self.compress(dense), alpha=0.1)


class _Branch(nn.Sequential):
    def __init__(self, features: int, growth: int, blocks: int, units: int) -> None:
        dense = (_DenseCompressionUnit(features, growth, blocks) for _ in range(units))
        super().__init__(*dense, nn.Conv2d(features, features, 3, padding=1))

    def forward(self, x: Tensor) -> Tensor:
        return x + super().forward(x)


class _Network(nn.Module):
    def __init__(self, slices: int, features: int, growth: int, blocks: int, units: int) -> None:
        super().__init__()
        self.input = nn.Conv2d(slices, features, 3, padding=1)
        self.high = _Branch(features, growth, blocks, units)
        self.low = nn.Sequential(
            nn.Conv2d(features, features, 4, stride=2, padding=1),
            _Branch(features, growth, blocks, units),
            nn.Conv2d(features, 4 * features, 3, padding=1),
            nn.PixelShuffle(2),
        )
        self.fusion = nn.ParameterList([torch.tensor(0.5)])
        self.output = zeroed(nn.Conv2d(features, slices, 3, padding=1))

    def forward(self, x: Tensor) -> Tensor:
        height, width = x.shape[-2:]
        x = self.input(functional.pad(x, (0, width % 2, 0, height % 2)))
        return self.output(self.high(x) + self.fusion[0] * self.low(x))[..., :height, :width]


class MSRDN(MaskedSliceWise):
    """Figure 9 of the paper, whose sizes are the defaults.

    A full-resolution and a half-resolution branch each hold `units` dense compression units, of `blocks` dense blocks
    that each add `growth` channels to `features`.
    """

    align = 2
    training_hints: ClassVar = {
        "geometry": "koning_bct", "max_steps": 800, "lr": 0.001, "loss": "l1", "batch_size": 8, "patch": 32,
        "reuse": 40,
    }  # fmt: skip

    def __init__(
        self,
        slices: int = 5,
        features: int = 64,
        growth: int = 32,
        blocks: int = 8,
        units: int = 9,
        scale_per_mm: float = 0.03,
        bf16: bool = True,
        normalise: bool | None = None,
    ) -> None:
        super().__init__(slices, scale_per_mm, bf16, normalise)
        require_positive(features=features, growth=growth, blocks=blocks, units=units)
        self.network = _Network(slices, features, growth, blocks, units)
        self.halo, self.width = 2 * (units * blocks + 2) + 4, features + blocks * growth
