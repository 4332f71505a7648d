"""Choosing the patches that teach the fine stage most. Patches at random places would hardly ever hold a lesion."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from dbt_lightning.geometry import Grid
from dbt_lightning.geometry.bands import Bands
from dbt_lightning.models.universal import evidence
from dbt_lightning.scan import Scan

_SHARES = {
    "speck": 0.3,
    "dense": 0.08,
    "out of focus": 0.12,
    "mass": 0.1,
    "false spot": 0.17,
    "skin": 0.09,
    "any": 0.14,
}
_DENSE_PER_MM, _TISSUE_PER_MM = 0.1, 0.03
_NEAR_MM = (5, 1, 1)


def informative_places(
    scan: Scan, maps: list[Tensor], free: Tensor, count: int, side: int, rng: np.random.Generator
) -> Iterator[tuple[int, slice, slice]]:
    """The slice, rows and columns of each patch: on lesions, above and below them, on the skin, and on the brightest
    spots that are only noise. `free` is the result of `free_of_calcium`."""
    assert scan.label is not None
    grid, label = scan.geometry.grid, scan.label
    # Only a band's voxels that have all their rays are of use.
    complete = torch.ones(grid.shape[:2], dtype=torch.bool)
    if scan.whole is not None:
        complete = torch.from_numpy(Bands(scan.geometry).complete_mask())
    tissue, dense = (label > _TISSUE_PER_MM) & complete[..., None], (label > _DENSE_PER_MM) & complete[..., None]

    def some(mask: Tensor) -> np.ndarray:
        found = mask.flatten().nonzero()[:, 0].numpy()
        return np.stack(np.unravel_index(rng.choice(found, count) if len(found) else found, grid.shape), 1)

    def centers(kind: str, spread: float) -> np.ndarray:
        points = [
            each.center_mm + spread * rng.uniform(-1, 1, 3) * each.radii_mm
            for each in scan.lesions * 3
            if each.kind == kind
        ]
        index = np.round(grid.index_of(np.reshape(points, (-1, 3)))).astype(int)
        index = index[((index >= 0) & (index < grid.shape)).all(1)]
        return np.asarray(index[complete.numpy()[index[:, 0], index[:, 1]]])

    places = {"speck": centers("calcification", 0), "mass": centers("mass", 1.2), "dense": some(dense)}
    moved = np.concatenate([places["speck"], places["dense"][: len(places["speck"]) // 3]])
    moved[:, 0] += np.round(rng.choice([-1, 1], len(moved)) * 14 ** rng.random(len(moved))).astype(int)
    places["out of focus"] = moved.clip(0, np.subtract(grid.shape, 1))
    edge = functional.pad(tissue[..., 1:] != tissue[..., :-1], (0, 1))
    edge[[0, int(tissue.flatten(1).any(1).sum()) - 1], ::8, ::8] = (
        tissue[[0, -1], ::8, ::8] | tissue[len(label) // 2, ::8, ::8]
    )
    places |= {"skin": some(edge), "any": some(maps[evidence.COARSE] > 0.02)}
    places["false spot"] = _brightest_false_spots(grid, maps, tissue & free, max(count // 5, 1))
    kinds = [kind for kind in _SHARES if len(places[kind])]
    shares = np.array([_SHARES[kind] for kind in kinds])
    queues = {kind: iter(np.resize(rng.permutation(np.unique(places[kind], axis=0)), (count, 3))) for kind in kinds}
    for kind in rng.choice(kinds, count, p=shares / shares.sum()) if kinds else ():
        z, y, x = next(queues[kind]).tolist()
        rows = complete[z].nonzero()[:, 0].tolist() or [0]
        yield (
            z,
            _window(y, side, rows[0], rows[-1] + 1, grid.shape[1], rng),
            _window(x, side, 0, grid.shape[2], grid.shape[2], rng),
        )


def _window(at: int, side: int, low: int, high: int, size: int, rng: np.random.Generator) -> slice:
    """A window that holds `at` somewhere in its middle, and lies between `low` and `high` as far as it can."""
    start = min(max(at - int(side * rng.uniform(0.25, 0.75)), low), high - side)
    start = max(min(start, size - side), 0)
    return slice(start, start + side)


def free_of_calcium(scan: Scan) -> Tensor:
    """The voxels with no calcification in or beside them, nor so near in depth that a scan could misplace it there."""
    assert scan.label is not None
    grid, free = scan.geometry.grid, functional.max_pool2d(scan.label, 3, 1, 1) <= _DENSE_PER_MM
    for lesion in (lesion for lesion in scan.lesions if lesion.kind == "calcification"):
        center, reach = grid.index_of(lesion.center_mm), np.add(lesion.radii_mm, _NEAR_MM) / grid.voxel_mm + 1
        free[
            tuple(slice(max(int(at - by), 0), max(int(at + by) + 1, 0)) for at, by in zip(center, reach, strict=True))
        ] = False
    return free


def _brightest_false_spots(grid: Grid, maps: list[Tensor], searched: Tensor, count: int) -> np.ndarray:
    """(spot, 3): the highest peaks of the evidence among the searched voxels."""
    score = evidence.speck_response(maps[evidence.HIGH_PASS], maps[evidence.NOISE], grid.voxel_mm).mul_(searched)
    peaks, where = functional.max_pool2d(score, 24, ceil_mode=True, return_indices=True)
    best = peaks.flatten().topk(min(count, peaks.numel())).indices
    in_slice = where.flatten()[best]
    return torch.stack([best // peaks[0].numel(), in_slice // grid.shape[2], in_slice % grid.shape[2]], 1).numpy()
