"""The fast model of scatter: a superposition of kernels, fitted to our Monte Carlo by tools/fit_scatter.py.

Each cell of the detector spreads its primary signal through a few Gaussians. They widen with the distance from the
breast to the detector, and lean toward the source as the ray slants. A small network gives each Gaussian's strength
from the ray that sends it, and a factor from the ray that receives it, which lets scatter out through the thin rim
(as the asymmetric kernels of Sun and Star-Lack, 2010, do).
"""

import math
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dbt_lightning.physics.beam import Beam, absorber_depth
from dbt_lightning.physics.cells import Cells

WEIGHTS = Path(__file__).with_name("scatter_weights.npz")
KERNELS = 5
FITTED = {
    False: {"thickness_mm": (8.0, 110.0), "gap_mm": (0.0, 40.0), "mean_kev": (17.0, 36.0)},
    True: {"thickness_mm": (50.0, 220.0), "gap_mm": (100.0, 400.0), "mean_kev": (29.0, 52.0)},
}
"""What the fit covered, for tomosynthesis and for CT (True)."""

_SLICE_FIELD_MM = (-40.0, 40.0)  # assumed: how far the breast reaches to either side of a 2D geometry's slice

Weights = dict[str, Tensor]


@cache
def fitted_weights(ct: bool) -> Weights:
    prefix = "ct/" if ct else "dbt/"
    with np.load(WEIGHTS) as file:
        return {name[len(prefix) :]: torch.from_numpy(file[name]) for name in file if name.startswith(prefix)}


class Setting(NamedTuple):
    """What is the same for all rays of a scan."""

    thickness_mm: float
    gap_mm: float
    mean_kev: float
    """Of the signal behind the breast."""
    air_kev: float
    absorbed: float
    """The share of those photons that the detector stops. A thin absorber favours scatter, which crosses it aslant."""
    paddle_mm: float
    support_mm: float

    @classmethod
    def of(cls, beam: Beam, cells: Cells, thickness_mm: float) -> "Setting":
        behind = beam.transmitted(beam.mixture_per_mm(0.3) * thickness_mm, thickness_mm)
        behind /= behind.sum()
        absorbed = -np.expm1(-absorber_depth(beam.xray, beam.energies_kev))
        energies = (float(share @ beam.energies_kev) for share in (behind, beam.signal))
        xray = beam.xray
        return cls(thickness_mm, cells.gap_mm, *energies, float(behind @ absorbed), xray.paddle_mm, xray.support_mm)  # type: ignore[call-arg]

    def outside_fit(self, ct: bool) -> list[str]:
        return [
            f"{name} is {getattr(self, name):.3g}, where it was fitted from {low:g} to {high:g}"
            for name, (low, high) in FITTED[ct].items()
            if not low - 0.05 * high <= getattr(self, name) <= 1.05 * high
        ]


class ScatterModel:
    """`model(logarithm, path_mm)` is the scatter in each cell, as a share of the signal in air."""

    def __init__(self, cells: Cells, setting: Setting, ct: bool, weights: Weights | None = None) -> None:
        self.weights = weights = weights or fitted_weights(ct)
        self.plates_mm = setting.paddle_mm + 1.3 * setting.support_mm + 0.3  # the last is air's share
        self.longest_mm = 1.5 * FITTED[ct]["thickness_mm"][1]
        held = [np.interp(getattr(setting, name), span, (-1, 1)) for name, span in FITTED[ct].items()]
        softness = (setting.mean_kev - setting.air_kev) / 3
        plates = (min(setting.paddle_mm, 4) / 2 - 1, min(setting.support_mm, 3) - 1)
        common = torch.tensor([*held, softness, 2 * setting.absorbed - 1, *plates], dtype=torch.float32)
        self.bias = weights["common"] @ common + weights["bias"]

        down, across = cells.slants
        self.slant = (1 + down[:, :, None] ** 2 + across[:, None] ** 2).sqrt().clamp(max=1.5) * 4 - 4.5
        height, base, growth, lean, stretch = weights["shapes"][:, :, None, None]
        height = setting.gap_mm + height.sigmoid() * setting.thickness_mm * (not ct)
        sigma = base.exp() + growth.exp() * height

        def spreading(tangents: Tensor, pitch_mm: float) -> Tensor:
            """(view, kernel, to, from)."""
            tangents, places = tangents[:, None, None], torch.arange(tangents.shape[1]).float() * pitch_mm
            width = ((sigma * (1 + tangents**2) ** stretch) ** 2 + pitch_mm**2 / 6).sqrt()
            distance = (places[:, None] - places + lean * height * tangents) / width
            return (-0.5 * distance.square().clamp(max=60)).exp() * (pitch_mm / math.sqrt(2 * math.pi) / width)

        self.across = spreading(across, cells.geometry.pixel_mm[1]).mT
        if cells.geometry.is_2d:
            low, high = (torch.erf(end / sigma / math.sqrt(2)) for end in _SLICE_FIELD_MM)
            self.down = (high - low) / 2
        else:
            self.down = spreading(down, cells.geometry.pixel_mm[0])

    def __call__(self, logarithm: Tensor, path_mm: Tensor, lit: Tensor | float = 1.0) -> Tensor:
        """(view, row, col): the primary's negative logarithm, the ray's path in tissue, and the share in the beam."""
        weights, path_mm = self.weights, path_mm.clamp(0, self.longest_mm)
        depth, length = logarithm.clamp(0, 9), path_mm / self.longest_mm
        rays = torch.stack([depth / 2 - 1, length * 5 - 1.5, (depth + 0.05).log() / 2, self.slant], -1)
        hidden = torch.addmm(self.bias, rays.view(-1, 4), weights["rays"]).tanh()
        factors = torch.addmm(weights["levels"], hidden, weights["factors"]).exp()
        sends, receives = factors.view(*logarithm.shape, 2, KERNELS).permute(3, 0, 4, 1, 2)
        sent = sends * ((-logarithm).exp() * (path_mm + self.plates_mm) * lit)[:, None]
        return (self.down @ sent @ self.across * receives).sum(1)
