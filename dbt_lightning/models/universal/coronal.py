"""Layers on features (y, z, x, channel) that convolve within coronal planes, where depth is smeared, and along y apart.

That takes under half the work of a 3D kernel, and a CPU runs it at full speed on a single volume.
"""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional


def activated(x: Tensor) -> Tensor:
    return functional.leaky_relu(x, 0.1)


def features(inputs: Sequence[Tensor]) -> Tensor:
    """From volumes (z, y, x)."""
    return torch.stack([volume.transpose(0, 1) for volume in inputs], -1)


def volumes(layer: nn.Linear, x: Tensor) -> Tensor:
    """The layer's outputs as (output, z, y, x)."""
    flat = torch.addmm(layer.bias[:, None], layer.weight, x.flatten(0, 2).T)
    return flat.view(-1, *x.shape[:3]).transpose(1, 2).contiguous()


class Coronal(nn.Conv2d):
    def __init__(self, inputs: int, outputs: int, *, halve: bool = False) -> None:
        super().__init__(inputs, outputs, *((2, 2, 0) if halve else (3, 1, 1)))

    def forward(self, x: Tensor) -> Tensor:
        return super().forward(x.movedim(-1, 1)).movedim(1, -1)


class AlongY(nn.Conv2d):
    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__(inputs, outputs, (3, 1), padding=(1, 0))

    def forward(self, x: Tensor) -> Tensor:
        return super().forward(x.flatten(1, 2)[None].movedim(-1, 1))[0].movedim(0, -1).unflatten(1, x.shape[1:3])


class Level(nn.Module):
    """One level of a U-Net, with all below it. `widths` starts with that of the level above."""

    def __init__(self, widths: Sequence[int], embedding: int) -> None:
        super().__init__()
        above, width, *below = widths
        self.down, self.up = Coronal(above, width, halve=True), nn.ConvTranspose2d(width, above, 2, 2)
        self.before, self.after = (nn.ModuleList([Coronal(width, width), AlongY(width, width)]) for _ in range(2))
        self.condition_embedding = nn.Linear(embedding, 2 * width)
        self.below = Level([width, *below], embedding) if below else None

    def forward(self, above: Tensor, conditioning: Tensor, extra: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """`above` with what this level adds, and its own features. `conditioning` (z, feature) modulates the slices."""
        rows, slices, cols, _ = above.shape
        if rows % 2 or slices % 2 or cols % 2:
            above = functional.pad(above, (0, 0, 0, cols % 2, 0, slices % 2, 0, rows % 2))
        pairs, conditioning = above.unflatten(0, (-1, 2)), functional.avg_pool1d(conditioning.T, 2, ceil_mode=True).T
        gain, bias = self.condition_embedding(conditioning)[:, None].chunk(2, -1)
        x = torch.addcmul(bias if extra is None else bias + extra, self.down(pairs.sum(1)), 1 + gain)
        for layer in self.before:
            x = x + layer(activated(x))
        if self.below is not None:
            x = self.below(x, conditioning)[0]
        for layer in reversed(self.after):
            x = x + layer(activated(x))
        above = (pairs + self.up(x.movedim(-1, 1)).movedim(1, -1)[:, None]).flatten(0, 1)
        return above if above.shape[:3] == (rows, slices, cols) else above[:rows, :slices, :cols], x
