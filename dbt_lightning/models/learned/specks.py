"""Finding the calcifications that a volume's fine detail shows beyond doubt."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from dbt_lightning.geometry import Geometry

_WIDEST_MM = 0.45  # of a voxel in which a speck can be told from gland
_SPECK_MM = 0.1  # the standard deviation of the blob that is looked for
_CELL_MM = 3.0  # the side of the cells in which the background's spread is measured
_SURE = 7.0, 10.0  # a blob's response over that spread, from which it counts at all, and in full
_RING_MM, _ROUND = 0.45, 0.5  # on every side, it must fall by this share of its mean fall: a corner of gland does not
_PARALLAX_MM = 1.2  # between the outermost views, at which a speck is out of focus
_SHARPER = 1.4  # than anything in line with it at that depth. A flaw in a single view is as sharp at every depth.
_MOST_VOXELS = 100_000  # that are examined, strongest first


def blurred(plane: Tensor, sigmas: Sequence[float]) -> Tensor:
    """A slice (y, x) under a Gaussian of these standard deviations, in voxels."""
    for dim, sigma in enumerate(sigmas):
        count = plane.shape[dim]
        taps = np.exp(-0.5 * (np.arange(min(math.ceil(2 * sigma) + 1, count)) / sigma) ** 2)
        middle, *sides = (taps / (2 * taps.sum() - 1)).tolist()
        total = plane * middle
        for step, tap in enumerate(sides, 1):
            for here, there in ((0, step), (step, 0)):
                total.narrow(dim, here, count - step).add_(plane.narrow(dim, there, count - step), alpha=tap)
        plane = total
    return plane


def speck_shares(detail: Tensor, hull: Tensor, geometry: Geometry) -> Tensor | None:
    """Up to 1 in the voxels of each speck that stands clear of the noise, is round, and is sharp in one slice.

    None if there is no such speck.
    """
    in_plane = geometry.voxel_mm[1:]
    if max(in_plane) > _WIDEST_MM:
        return None
    sigmas = [max(_SPECK_MM / size, 0.4) for size in in_plane]
    smooth, response = torch.empty_like(detail), torch.empty_like(detail)
    for index, plane in enumerate(detail):
        smooth[index] = blurred(plane, sigmas)
        response[index] = smooth[index] - blurred(smooth[index], [2.5 * sigma for sigma in sigmas])
    score = _per_spread(response, in_plane).mul_(hull)
    found = (score > _SURE[0]).nonzero()
    found = found[response[tuple(found.T)].argsort(descending=True)[:_MOST_VOXELS]]
    sureness = ((score[tuple(found.T)] - _SURE[0]) / (_SURE[1] - _SURE[0])).clamp(max=1).square().tolist()
    del score
    blobs, image, shares = response.cpu().numpy(), smooth.cpu().numpy(), None
    reach = np.array([1, *(max(round(0.25 / size), 1) for size in in_plane)])
    for at, sure in zip(found.cpu().numpy(), sureness, strict=True):
        box, peak = tuple(map(slice, (at - reach).clip(0), at + reach + 1)), blobs[tuple(at)]
        if peak == blobs[box].max() and _is_round(image, at, in_plane) and _is_in_focus(blobs, at, geometry):
            shares = np.zeros_like(blobs) if shares is None else shares
            shares[box] = np.maximum(shares[box], sure * (blobs[box] / peak).clip(0) ** 1.5)
    return None if shares is None else torch.from_numpy(shares).to(detail)


def _per_spread(response: Tensor, in_plane: Sequence[float]) -> Tensor:
    """The response over its background's spread. Specks are bright, so its dark half is the background's own."""
    _, rows, cols = response.shape
    cell = [min(round(_CELL_MM / size), count) for size, count in zip(in_plane, (rows, cols), strict=True)]
    power = torch.cat([functional.avg_pool2d(p.clamp(max=0).square_()[None], cell, ceil_mode=True) for p in response])
    own = functional.avg_pool2d(power.flatten(1)[None], (5, 1), 1, (2, 0), count_include_pad=False).view_as(power)
    spread = own.maximum(functional.avg_pool2d(own, 3, 1, 1, count_include_pad=False)).mul_(2).sqrt_().add_(1e-4)
    return response / spread.repeat_interleave(cell[0], 1)[:, :rows].repeat_interleave(cell[1], 2)[..., :cols]


def _is_round(image: np.ndarray, at: np.ndarray, in_plane: Sequence[float]) -> bool:
    turns = np.linspace(0, 2 * np.pi, 12, endpoint=False)
    ring = at[1:] + np.stack([np.sin(turns), np.cos(turns)], 1) * np.maximum(_RING_MM / np.array(in_plane), 1.5)
    y, x = ring.round().astype(int).clip(0, np.subtract(image.shape[1:], 1)).T
    falls = image[tuple(at)] - image[at[0], y, x]
    return bool(falls.min() > _ROUND * falls.mean() > 0)


def _is_in_focus(blobs: np.ndarray, at: np.ndarray, geometry: Geometry) -> bool:
    dz, dy, dx = geometry.voxel_mm
    far = max(math.ceil(_PARALLAX_MM / math.radians(max(geometry.arc_deg, 5)) / dz), 2)
    rays = geometry.source_mm if geometry.parallel else geometry.grid.point_at(at) - geometry.source_mm
    for step in (-far, far):
        if 0 <= at[0] + step < len(blobs):
            met = at[1:] + step * dz * rays[:, 1:] / rays[:, :1] / (dy, dx)
            (top, left), (bottom, right) = (met.min(0) - 1).clip(0).astype(int), (met.max(0) + 3).clip(0).astype(int)
            if _SHARPER * blobs[at[0] + step, top:bottom, left:right].max(initial=0) > blobs[tuple(at)]:
                return False
    return True
