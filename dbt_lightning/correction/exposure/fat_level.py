"""What pure fat between the plates would read, from one view of a breast.

Programs for volumetric density take the brightest fully compressed tissue for fat. That is only a bound in a dense
breast, and the rim is brighter still. So a small network, which tools/fit_fat_level.py trains on simulated breasts,
says for each point how much gland it holds or how much of the rim is missing, and how sure that is. A weighted
least-squares line through what remains gives the level and its fall toward the nipple, with their covariance. The
network sees only differences within the breast, so it needs no blank level. Two such networks, trained on different
kinds of gland, are averaged, and their disagreement adds to the covariance.
"""

from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy
import torch
from torch import Tensor, nn
from torch.nn import functional

from dbt_lightning.correction.exposure.shadow import PIXEL_MM

WEIGHTS = Path(__file__).with_name("fat_level.npz")
LEVEL, MEASURED, ALONG = 0, 1, 2
"""Three of the network's input channels."""
LEVEL_UNIT_MM = 8.0
MEMBERS = 2

_WIDTHS = (8, 20, 32, 48)
_BROAD_PRIOR = (1 / 20**2, 1 / 15**2)  # precisions that keep the line defined where no point is trusted


class FatLevel(NamedTuple):
    """In mm of fat, as a line along y."""

    y_mm: float
    """The middle of the compressed tissue."""
    length_mm: float
    line_mm: np.ndarray
    """The level at `y_mm`, and its rise over `length_mm`."""
    covariance: np.ndarray


class Inputs(NamedTuple):
    maps: np.ndarray
    """(channel, y, x), cut to the breast."""
    box: tuple[slice, slice]
    level_mm: float
    """Which the maps are relative to."""
    middle_row: float
    rows: int


def network_inputs(fat_mm: np.ndarray, outside: np.ndarray, thickness_mm: float) -> Inputs:
    """`fat_mm` is each point's attenuation in mm of fat, and NaN if it is unknown. `outside` is air or saturated."""
    measured = np.isfinite(fat_mm) & ~outside
    depth = (
        scipy.ndimage.distance_transform_edt(~outside) * PIXEL_MM / thickness_mm if outside.any() else measured * 2.0
    )
    inner = measured & (depth >= min(0.3, 0.6 * depth[measured].max()))
    level, middle = float(np.quantile(fat_mm[inner], 0.05)), float(inner.nonzero()[0].mean())
    relative = np.where(measured, fat_mm - level, 0).clip(-40, 40).astype(np.float32)
    blurred, share = (scipy.ndimage.gaussian_filter(each, 1.5) for each in (relative, measured.astype(np.float32)))
    (tight,) = scipy.ndimage.find_objects(measured.view(np.uint8))
    rows = tight[0].stop - tight[0].start
    maps = np.broadcast_arrays(
        relative / LEVEL_UNIT_MM,
        measured,
        (np.arange(len(fat_mm))[:, None] - middle) / rows,
        outside,
        np.arcsinh((relative - blurred / share.clip(1e-3)) * measured * 2),
        np.tanh(relative / 2),
        2 * depth.clip(max=1),
        2 * np.log(thickness_mm / 50),
    )
    box = slice(tight[0].start, tight[0].stop + 2), slice(max(tight[1].start - 2, 0), tight[1].stop + 2)
    return Inputs(np.stack([each[box] for each in maps]).astype(np.float32), box, level, middle, rows)


class _Level(nn.Module):
    """One level of a U-Net, with all that lie below it. It also sees the whole breast's statistics."""

    def __init__(self, widths: tuple[int, ...]) -> None:
        super().__init__()
        width, below = widths[0], widths[1:]
        self.before, self.after = (nn.Conv2d(width, width, 3, padding=1) for _ in range(2))
        self.below = (
            nn.Identity()
            if not below
            else nn.Sequential(
                nn.Conv2d(width, below[0], 2, 2), _Level(below), nn.ReLU(), nn.ConvTranspose2d(below[0], width, 2, 2)
            )
        )
        self.whole = nn.Sequential(nn.Linear(2 * width, 2 * width), nn.ReLU(), nn.Linear(2 * width, width))

    def forward(self, x: Tensor) -> Tensor:
        x = x + self.before(x.relu())
        x = x + self.below(x.relu())
        x = x + self.whole(torch.cat([x.mean((2, 3)), x.amax((2, 3))], 1))[..., None, None]
        return x + self.after(x.relu())


class FatNetwork(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.layers = nn.Sequential(
            nn.Conv2d(8, _WIDTHS[0], 3, padding=1), _Level(_WIDTHS), nn.ReLU(), nn.Conv2d(_WIDTHS[0], 2, 1)
        )

    def forward(self, maps: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """From (batch, channel, y, x) to the line (batch, 2), its precision (batch, 2, 2), and each point's level."""
        rows, cols = maps.shape[-2:]
        padded = functional.pad(maps, (0, -cols % 8, 0, -rows % 8)).contiguous(memory_format=torch.channels_last)
        kept, trust = self.layers(padded)[..., :rows, :cols].unbind(1)
        # Far above the level a point says nothing of it, and near the level it needs only a small correction.
        levels = 2 * (maps[:, LEVEL] * LEVEL_UNIT_MM / 2).tanh() + 3 * kept
        weights = (2 * trust - 7).clamp(max=0).exp() * maps[:, MEASURED]
        design = torch.stack([torch.ones_like(levels), maps[:, ALONG]], 1).flatten(2)
        weighted = design * weights.flatten(1)[:, None]
        precision = weighted @ design.mT + torch.diag(maps.new_tensor(_BROAD_PRIOR))
        return torch.linalg.solve(precision, weighted @ levels.flatten(1)[..., None])[..., 0], precision, levels


@cache
def _networks() -> nn.ModuleList:
    with torch.device("meta"):  # no random numbers are drawn for weights that are replaced at once
        networks = nn.ModuleList(FatNetwork() for _ in range(MEMBERS))
    with np.load(WEIGHTS) as file:
        networks.load_state_dict({name: torch.from_numpy(file[name]).float() for name in file}, assign=True)
    return networks


@torch.no_grad()
def fat_level(fat_mm: np.ndarray, outside: np.ndarray, first_y_mm: float, thickness_mm: float) -> FatLevel:
    """For maps (y, x) that start at the chest wall. The thickness need only be right to about a tenth."""
    inputs = network_inputs(fat_mm, outside, thickness_mm)
    maps = torch.from_numpy(inputs.maps)[None]
    answers = [network(torch.cat([maps, maps.flip(-1)]))[:2] for network in _networks()]
    lines, precisions = (torch.cat(parts).double().numpy() for parts in zip(*answers, strict=True))
    line, covariance = lines.mean(0), np.linalg.inv(precisions.mean(0)) + np.cov(lines.T, bias=True)
    y_mm = first_y_mm + inputs.middle_row * PIXEL_MM
    return FatLevel(y_mm, inputs.rows * PIXEL_MM, line + np.array([inputs.level_mm, 0]), covariance)
