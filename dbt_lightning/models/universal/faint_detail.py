"""Showing the faintest specks by how far they stand out from the noise.

The fine stage's network tells a speck from an edge, but it judges poorly how likely the noise is to have made one. A
matched filter does the opposite. So a faint speck is bright where both agree, and it fades smoothly where either
doubts. The constants were chosen on validation breasts.
"""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from dbt_lightning.models.universal import evidence

_FADE_MM = (0.2, 0.4)  # the widths of voxels between which all this fades out, since wide ones show no such specks
_HALF_SHOWN_DEVIATIONS = 5.5  # of the matched filter, which noise reaches a few times in a breast
_HALF_SHOWN_CONTRAST = 20.0  # in units of the noise map: a calcification this bright needs no second opinion
_EDGE_MM, _EDGE_STEP = 0.4, 0.35  # tissue that changes by so much between this far to either side has a sharp edge
_FAINT_GAIN, _SPECK_GAIN, _MOST_DEVIATIONS = 0.5, 1.5, 4.0


class FaintDetail:
    """Turns the network's outputs into slices and their uncertainties, for one band's evidence."""

    def __init__(self, maps: list[Tensor], voxel_mm: tuple[float, ...]) -> None:
        self.voxel_mm, self.strength = voxel_mm, float(np.interp(voxel_mm[2], _FADE_MM, (1, 0)))
        some = slice(len(maps[0]) // 8, None, max(len(maps[0]) // 4, 1))
        response = evidence.speck_response(maps[evidence.HIGH_PASS][some], maps[evidence.NOISE][some], voxel_mm)
        self.unit = max(evidence.robust_deviation(response, maps[evidence.COARSE][some] > 0.5), 1e-6)

    def __call__(self, outputs: Tensor, inputs: Tensor) -> Tensor:
        """From one tile's outputs and inputs (channel, y, x) to (2, y, x).

        The network smooths away whatever it is unsure of. A reader can still add up such evidence over a cluster or
        along a line, so a part of it is put back into the tissue, together with its noise.
        """
        (tissue, calcification, deviation), noise = outputs, inputs[evidence.NOISE]
        if not self.strength:
            return torch.stack([tissue + calcification, deviation])
        response = evidence.speck_response(inputs[evidence.HIGH_PASS, None], noise, self.voxel_mm)
        deviations, contrast = functional.max_pool2d(response, 3, 1, 1)[0] / self.unit, calcification / noise
        ratios = deviations / _HALF_SHOWN_DEVIATIONS, contrast / _HALF_SHOWN_CONTRAST
        odds = torch.add(*(ratio.clamp_(0.1, 10).pow_(3).square_().square_() for ratio in ratios))  # twelfth powers
        detail = inputs[evidence.HIGH_PASS].clamp(-_MOST_DEVIATIONS * noise, _MOST_DEVIATIONS * noise)
        speck = calcification + _SPECK_GAIN * detail.relu() * (2 * contrast).clamp(max=1)
        volume = tissue + calcification.lerp(speck * odds / (1 + odds), self.strength)
        gain = _FAINT_GAIN * self.strength * volume.clamp(0, 1) * self._flatness(tissue)
        return torch.stack([volume + gain * detail, deviation.hypot(gain * noise)])

    def _flatness(self, tissue: Tensor) -> Tensor:
        """About 1, and 0 at sharp edges. The network has drawn those in full, so more detail would ring."""
        dy, dx = (math.ceil(_EDGE_MM / size) for size in self.voxel_mm[1:])
        padded = functional.pad(tissue[None], (dx, dx, dy, dy), "replicate")[0]
        along_y = padded[2 * dy :, dx:-dx] - padded[: -2 * dy, dx:-dx]
        along_x = padded[dy:-dy, 2 * dx :] - padded[dy:-dy, : -2 * dx]
        return 1 / (1 + (along_y.square_().add_(along_x.square_()) / _EDGE_STEP**2).square_())
