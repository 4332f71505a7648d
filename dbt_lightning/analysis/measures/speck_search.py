"""A fixed reader that searches an image for small bright spots, and the free-response curve of its marks."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from dbt_lightning.models.universal.evidence import gaussian_blurred

_SPOT_MM, _SURROUND_MM = 0.07, 0.3  # the standard deviations of its two Gaussians
_HIT_MM = (2.0, 0.3, 0.3)  # how far from a speck, along z, y and x, a mark still finds it
_SAME_MARK_MM = (4.0, 1.0, 1.0)  # a weaker spot this near to a mark belongs to it
_CANDIDATES = 20_000


def spot_response(image: Tensor, voxel_mm: Sequence[float]) -> Tensor:
    """Each slice of (z, y, x) under a difference of Gaussians. It adapts to nothing, so it treats all methods alike."""
    spot = [max(_SPOT_MM / size, 0.4) for size in voxel_mm[1:]]
    surround = [max(_SURROUND_MM / size, 1.2) for size in voxel_mm[1:]]
    response = torch.empty_like(image)
    for plane, out in zip(image.split(1), response.split(1), strict=True):
        torch.sub(gaussian_blurred(plane, spot), gaussian_blurred(plane, surround), out=out)
    return response


def speck_scores(response: Tensor, voxel_mm: Sequence[float], indices: np.ndarray) -> np.ndarray:
    """The strongest response near each speck, whose fractional (z, y, x) indices are given."""
    reach = np.maximum(np.divide(_HIT_MM, voxel_mm), 1)
    low, high = np.ceil(indices - reach).astype(int).clip(0), np.floor(indices + reach).astype(int) + 1
    return np.array([float(response[tuple(map(slice, *ends))].max()) for ends in zip(low, high, strict=True)])


def marks(response: Tensor, searched: Tensor, voxel_mm: Sequence[float], count: int) -> tuple[np.ndarray, np.ndarray]:
    """The scores and the indices of the strongest separate spots in the `searched` voxels, up to `count` of them."""
    values, flat = response.where(searched, -torch.inf).flatten().topk(min(_CANDIDATES, int(searched.sum())))
    indices, reach = np.stack(np.unravel_index(flat.numpy(), response.shape), 1), np.divide(_SAME_MARK_MM, voxel_mm)
    free, kept = np.ones(len(indices), bool), list[int]()
    while len(kept) < count and free.any():
        kept.append(int(free.argmax()))
        free &= (np.abs(indices - indices[kept[-1]]) > np.maximum(reach, 1)).any(1)
    return values.numpy()[kept].astype(float), indices[kept]


def sensitivity(
    scores: np.ndarray, weights: np.ndarray, false_scores: np.ndarray, false_rates: np.ndarray, allowed: float
) -> float:
    """The weighted share of the specks that outscore the mark at which the false rates add up to over `allowed`."""
    order = np.argsort(-false_scores)
    passed = int(np.searchsorted(np.cumsum(false_rates[order]), allowed * (1 + 1e-9), side="right"))
    threshold = false_scores[order[passed]] if passed < len(order) else false_scores.min(initial=np.inf)
    return float(weights[scores > threshold].sum() / weights.sum()) if weights.sum() else np.nan
