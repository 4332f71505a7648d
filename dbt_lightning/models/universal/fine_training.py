"""The patches and the loss with which the universal model's fine stage is trained."""

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from dbt_lightning.models.universal import detail_network, evidence
from dbt_lightning.models.universal.detail_network import CHANNELS, DetailNetwork, slice_inputs
from dbt_lightning.models.universal.informative_patches import free_of_calcium, informative_places
from dbt_lightning.scan import Scan

_PATCH_BORDER = 3  # voxels at a patch's edges, which lack context and so do not count in the loss
_COVERAGE, _COVERING_DEVIATIONS = 0.9, 1.645
_FALSE_SPECK_WEIGHT, _UNSEEN_ERROR = 100.0, 0.15
"""Patches hold far more specks than breasts do, so a network that simply fitted them would take noise for specks. A
bright error away from any calcification therefore counts this much more, beyond a size that tissue's errors reach."""


def cut_patches(
    scan: Scan, maps: list[Tensor], count: int, side: int, rng: np.random.Generator
) -> tuple[Tensor, Tensor]:
    """Inputs and labels, from a labelled scan and its evidence maps.

    The inputs' last channel holds the conditions in its first row. The labels' second says where no speck may show.
    """
    assert scan.label is not None
    conditions, free = detail_network.conditions(scan), free_of_calcium(scan)
    inputs = torch.zeros(count, len(CHANNELS) + 1, side, side, dtype=torch.float16)
    labels = torch.zeros(count, 2, side, side, dtype=torch.float16)
    inputs[:, evidence.NOISE] = 1
    for index, (z, rows, cols) in enumerate(informative_places(scan, maps, free, count, side, rng)):
        patch = slice_inputs(maps, z, (rows, cols))
        high, wide = patch.shape[1:]  # a small volume is padded with air
        inputs[index, :-1, :high, :wide] = patch
        labels[index, :, :high, :wide] = torch.stack([scan.label[z, rows, cols], free[z, rows, cols]])
        inputs[index, -1, 0, : conditions.shape[1]] = conditions[z]
    return inputs, labels


def patch_loss(network: DetailNetwork, inputs: Tensor, target: Tensor, scale_per_mm: float) -> Tensor:
    """The network's loss on `cut_patches`. Its uncertainty learns the 90th percentile of the error."""
    maps, conditions = inputs[:, :-1], inputs[:, -1, 0, : detail_network.CONDITIONS]
    if network.training:
        maps, conditions, target = _mirrored(maps, conditions, target)
    tissue, calcification, deviation = network(maps, conditions).split(1, 1)
    label, free = target.split(1, 1)
    error = compressed(tissue + calcification) - compressed(label / scale_per_mm)
    fine_error = error - functional.avg_pool2d(error, 5, 1, 2)
    excess = error.detach().abs() - _COVERING_DEVIATIONS * deviation
    pinball = torch.maximum(_COVERAGE * excess, (_COVERAGE - 1) * excess)
    inner = ..., slice(_PATCH_BORDER, -_PATCH_BORDER), slice(_PATCH_BORDER, -_PATCH_BORDER)
    # Fine detail counts more, and the root keeps a large calcification from outweighing many faint ones.
    false_specks = (fine_error - _UNSEEN_ERROR).relu().square() * free
    squared = (error.square() + 5 * fine_error.square() + _FALSE_SPECK_WEIGHT * false_specks)[inner].mean((1, 2, 3))
    return (squared + 0.003).sqrt().mean() + 0.3 * pinball[inner].mean()


def compressed(values: Tensor) -> Tensor:
    """Tissue stays as it is, and a calcification's attenuation grows only as a logarithm."""
    return values.clamp(max=2) + (values - 2).clamp(min=0).log1p()


def _mirrored(maps: Tensor, conditions: Tensor, target: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The patches mirrored at random along z, y and x. Along z or x, that also reverses the order of the views."""
    along_z, along_y, along_x = (torch.rand(3) < 0.5).tolist()
    dims = [-2] * along_y + [-1] * along_x
    order = [CHANNELS.index((name, -offset if along_z else offset)) for name, offset in CHANNELS]
    maps = maps[:, order].flip(dims)
    maps[:, evidence.DISPARITY] *= -1 if along_z != along_x else 1
    return maps, conditions[:, [1, 0, *range(2, conditions.shape[1])]] if along_z else conditions, target.flip(dims)
