"""The learned fine stage: a small U-Net that turns the evidence in one slice and its neighbours into that slice."""

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from dbt_lightning.models.execution import zeroed
from dbt_lightning.models.universal import evidence
from dbt_lightning.scan import Scan

CHANNELS = (
    *((name, 0) for name in range(7)),
    (evidence.COARSE, -1),
    (evidence.COARSE, 1),
    *((evidence.DETAIL, offset) for offset in (-3, -1, 1, 3)),
    *((evidence.HIGH_PASS, offset) for offset in (-2, -1, 1, 2)),
)
"""Each input's map, and its offset in slices."""
CONDITIONS = 7
HALO, ALIGNMENT = 24, 4  # in voxels: how far an output depends on its inputs, and where a tile may start

_NEIGHBOURS_HIGH_PASS = slice(13, 17)
_EMBEDDING = 32


def conditions(scan: Scan) -> Tensor:
    """(z, condition): how near each slice lies to the plates, and what the scan is like. Each is about -1 to 1.

    The network expects skin, and no calcification, right at a plate. So the room above an estimated paddle counts as
    far from it.
    """
    geometry = scan.geometry
    (dz, _, dx), mask = geometry.voxel_mm, scan.under_paddle().mean((-2, -1))
    below = ((mask.cumsum(0) - mask / 2) * dz).cpu().numpy()
    plates = [2 * np.exp(-below / 1.5), 2 * np.exp((below - float(mask.sum()) * dz) / 1.5)]
    plates[1] *= (mask > 0).cpu().numpy() | (not scan.paddle.room_mm)
    ratios = [dx / 0.25, dz, max(geometry.arc_deg, 1) / 28, geometry.views / 16, geometry.pixel_mm[1] / dx]
    acquisition = np.clip(np.log(ratios) * (1, 1.5, 2, 2, 3), (-1.4, -1.2, -1.6, -1.5, -1), (2.8, 2.2, 1.6, 1, 1))
    return torch.from_numpy(np.column_stack([*plates, np.tile(acquisition, (len(below), 1))])).to(mask)


def slice_inputs(maps: list[Tensor], z: int, window: tuple[slice, slice]) -> Tensor:
    """(channel, y, x): the network's inputs for a window of one slice. The outermost slices repeat."""
    last = len(maps[0]) - 1
    return torch.stack([maps[name][min(max(z + offset, 0), last)][window] for name, offset in CHANNELS])


def _compressed(x: Tensor) -> Tensor:
    """Linear near 0 and a square root beyond 1, since a calcification's signal may be a hundred times the noise."""
    return x * (1 + x.abs()).rsqrt()


def _activated(x: Tensor) -> Tensor:
    return functional.leaky_relu(x, 0.1)


class _Level(nn.Module):
    """One level of the U-Net, with all that lie below it."""

    def __init__(self, widths: list[int]) -> None:
        super().__init__()
        width, *below = widths
        self.modulation = zeroed(nn.Linear(_EMBEDDING, 2 * width))
        self.before, self.after = (nn.Conv2d(width, width, 3, padding=1) for _ in range(2))
        self.below = _Level(below) if below else None
        if below:
            self.down, self.up = nn.Conv2d(width, below[0], 2, 2), nn.ConvTranspose2d(below[0], width, 2, 2)
        else:
            self.middle = nn.Conv2d(width, width, 3, padding=2, dilation=2)

    def forward(self, x: Tensor, embedding: Tensor) -> Tensor:
        gain, bias = self.modulation(embedding)[..., None, None].chunk(2, 1)
        x = torch.addcmul(bias, x, 1 + gain)
        x = x + self.before(_activated(x))
        if self.below is None:
            x = x + self.middle(_activated(x))
        else:
            x = x + self.up(self.below(self.down(_activated(x)), embedding))
        return x + self.after(_activated(x))


class DetailNetwork(nn.Module):
    """It has no thresholds: a calcification's contrast is its evidence times a gain that has no upper limit."""

    def __init__(self, widths: list[int]) -> None:
        super().__init__()
        self.embedding = nn.Sequential(nn.Linear(CONDITIONS, _EMBEDDING), nn.SiLU())
        self.stem, self.levels = nn.Conv2d(len(CHANNELS) - 1, widths[0], 3, padding=1), _Level(widths)
        self.head = zeroed(nn.Conv2d(widths[0], 5, 1))

    def forward(self, inputs: Tensor, conditions: Tensor) -> Tensor:
        """From (batch, channel, y, x) to (batch, 3, y, x): the tissue, the calcifications, and their sum's uncertainty.

        Fat is about 1.
        """
        coarse, preconditioner, noise, detail, high_pass, _, _, below, above = inputs[:, :9].unbind(1)
        per_noise = (0.5 / noise)[:, None]
        features = [
            torch.stack([3 * coarse - 3.5, 3 * (above - below), 3 * preconditioner - 1, 0.7 * noise.log() + 1], 1),
            3 * torch.cat([detail[:, None], inputs[:, 9:13]], 1),
            inputs[:, evidence.HIGH_PASS : evidence.CURVATURE + 1] * per_noise,
            inputs[:, _NEIGHBOURS_HIGH_PASS] * per_noise,
        ]
        x = _compressed(torch.cat(features, 1))
        x = functional.pad(x, (0, -x.shape[-1] % ALIGNMENT, 0, -x.shape[-2] % ALIGNMENT))
        x = self.levels(self.stem(x.contiguous(memory_format=torch.channels_last)), self.embedding(conditions))
        x = self.head(_activated(x))[..., : inputs.shape[-2], : inputs.shape[-1]].contiguous()
        kept, shift, gain, filled, spread = x.unbind(1)
        tissue = (coarse + (kept - 1).sigmoid() * detail + 0.1 * shift * (1 + shift.abs())) * (5 + 2 * filled).sigmoid()
        gain = functional.softplus(2 * gain - 5)
        calcification = gain * (0.3 + high_pass.relu() + detail.relu()) * (1 + 0.25 * gain)
        return torch.stack([tissue, calcification, 0.2 * functional.softplus(spread) + 0.2 * calcification.detach()], 1)
