"""A fixed reader that searches an image for small bright spots, and the free-response curve of its marks."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from dbt_lightning.analysis.measures.shares import Share, owners, resamples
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


class Search:
    """The search of all breasts, from each one's speck scores with lesions and its false marks without.

    `searched_shares` is how much of each breast's interior was searched. False marks are scaled up to whole breasts.
    """

    def __init__(self, found: Sequence[np.ndarray], false: Sequence[np.ndarray], searched_shares: np.ndarray) -> None:
        self.scores, self.breasts = np.concatenate(found), owners(found)
        order = np.argsort(-np.concatenate(false))
        self._false_scores, self._false_breasts = np.concatenate(false)[order], owners(false)[order]
        self._searched_shares = searched_shares

    def threshold(self, false_per_breast: float, weights: np.ndarray | None = None) -> float:
        """The score of the first false mark beyond this rate. `weights` says how often each breast counts."""
        weights = np.ones(len(self._searched_shares)) if weights is None else weights
        allowed = false_per_breast * weights @ self._searched_shares * (1 + 1e-9)
        passed = int(np.searchsorted(np.cumsum(weights[self._false_breasts]), allowed, side="right"))
        return float(self._false_scores[: passed + 1].min(initial=np.inf))

    def sensitivity(self, false_per_breast: float, chosen: np.ndarray | bool = True) -> Share:
        """The share of the `chosen` specks that outscore the threshold."""
        weights, kept = resamples(len(self._searched_shares)), np.broadcast_to(chosen, self.scores.shape)
        scores, breasts = self.scores[kept], self.breasts[kept]
        found = [row[breasts] @ (scores > self.threshold(false_per_breast, row)) for row in weights]
        with np.errstate(invalid="ignore"):
            return Share(np.array(found) / (weights @ np.bincount(breasts, minlength=weights.shape[1])), breasts)
