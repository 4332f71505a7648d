"""A box of voxels in space, and moving values from one such box to another."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, Literal, SupportsFloat

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from dbt_lightning.errors import InputError

MAX_ELEMENTS = 2**32
"""The most voxels in a volume, or pixels in a scan: 17 GB in float32."""

Numbers = Iterable[SupportsFloat]


def whole_numbers(name: str, values: Numbers | None, count: int) -> tuple[Any, ...]:
    numbers = real_numbers(name, values, count, positive=True)
    if any(n != int(n) for n in numbers):
        raise InputError(f"{name} must be {count} whole numbers, not {list(numbers)}.")
    return tuple(int(n) for n in numbers)


def real_numbers(name: str, values: Numbers | None, count: int, *, positive: bool = False) -> tuple[Any, ...]:
    try:
        numbers = tuple(float(v) for v in (() if values is None else values))
    except (TypeError, ValueError):
        numbers = ()
    if len(numbers) != count or not all(math.isfinite(n) and (n > 0 or not positive) for n in numbers):
        raise InputError(f"{name} must be {count} {'positive' if positive else 'finite'} numbers, not {values!r}.")
    return numbers


@dataclass(frozen=True, init=False)
class Grid:
    """`shape` voxels of size `voxel_mm` around `center_mm`, each in (z, y, x) order."""

    shape: tuple[int, int, int]
    voxel_mm: tuple[float, float, float]
    center_mm: tuple[float, float, float]

    def __init__(self, shape: Numbers | None, voxel_mm: Numbers | None, center_mm: Numbers = (0, 0, 0)) -> None:
        object.__setattr__(self, "shape", whole_numbers("volume_shape", shape, 3))
        object.__setattr__(self, "voxel_mm", real_numbers("voxel_mm", voxel_mm, 3, positive=True))
        object.__setattr__(self, "center_mm", real_numbers("volume_center_mm", center_mm, 3))

    @classmethod
    def from_corner(cls, shape: Numbers, voxel_mm: Numbers, low_mm: ArrayLike) -> "Grid":
        return cls(shape, voxel_mm, np.asarray(low_mm) + cls(shape, voxel_mm).size_mm / 2)

    @property
    def size_mm(self) -> np.ndarray:
        return np.multiply(self.shape, self.voxel_mm)

    @property
    def low_mm(self) -> np.ndarray:
        """The outer corner of voxel (0, 0, 0)."""
        return self.center_mm - self.size_mm / 2

    @property
    def high_mm(self) -> np.ndarray:
        return self.center_mm + self.size_mm / 2

    @property
    def corners_mm(self) -> np.ndarray:
        return np.array(list(product(*zip(self.low_mm, self.high_mm, strict=True))))

    @property
    def voxels(self) -> int:
        return math.prod(self.shape)

    def axis_mm(self, axis: int) -> np.ndarray:
        """The voxel centres along one axis."""
        return self.low_mm[axis] + (np.arange(self.shape[axis]) + 0.5) * self.voxel_mm[axis]

    @property
    def axes_mm(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.axis_mm(0), self.axis_mm(1), self.axis_mm(2)

    def index_of(self, point_mm: ArrayLike) -> np.ndarray:
        """The fractional voxel index of points (..., 3); a voxel's centre has a whole index."""
        return (np.asarray(point_mm) - self.low_mm) / self.voxel_mm - 0.5

    def point_at(self, index: ArrayLike) -> np.ndarray:
        return self.low_mm + (np.asarray(index) + 0.5) * self.voxel_mm

    def crop(self, axis: int, start: int, stop: int) -> "Grid":
        shape, low = list(self.shape), self.low_mm
        shape[axis] = stop - start
        low[axis] += start * self.voxel_mm[axis]
        return Grid.from_corner(shape, self.voxel_mm, low)

    def shifted(self, by_mm: np.ndarray) -> "Grid":
        return Grid(self.shape, self.voxel_mm, self.center_mm + by_mm)

    def subdivided(self, factors: Sequence[int]) -> "Grid":
        return Grid(np.multiply(self.shape, factors), np.divide(self.voxel_mm, factors), self.center_mm)

    def divided_into(self, shape: Sequence[int]) -> "Grid":
        """The same box in this many voxels."""
        return Grid(shape, self.size_mm / shape, self.center_mm)

    def with_voxels(self, voxel_mm: Sequence[float], anchored: Sequence[bool] = (True, True, False)) -> "Grid":
        """The same field in other voxels, counts rounded up.

        An anchored axis keeps its low face, others their centre.
        """
        shape = np.maximum(np.ceil(self.size_mm / voxel_mm - 1e-6), 1)
        return Grid(shape, voxel_mm, np.where(anchored, self.low_mm + shape * voxel_mm / 2, self.center_mm))


Interpolation = Literal["area", "linear", "nearest"]


def resample_axis(values: Tensor, dim: int, positions: np.ndarray, width: float) -> Tensor:
    """Means of `values` along `dim` over windows `width` samples wide, centred at fractional indices.

    A width of 1 is linear interpolation, and 0 picks the nearest sample. Beyond the ends the last sample repeats.
    """
    count = values.shape[dim]
    if width == 0:
        nearest = np.clip(np.floor(positions + 0.5), 0, count - 1).astype(np.int64)
        return values.index_select(dim, torch.from_numpy(nearest).to(values.device))
    low = positions + 0.5 - width / 2
    shape = [-1 if d == dim % values.ndim else 1 for d in range(values.ndim)]
    total = None
    for tap in range(math.ceil(width) + 1):
        index = np.floor(low) + tap
        share = np.clip(np.minimum(index + 1, low + width) - np.maximum(index, low), 0, None) / width
        if share.max() < 1e-9:
            continue
        picked = resample_axis(values, dim, index, 0)
        weight = torch.from_numpy(share).to(values).view(shape)
        total = picked * weight if total is None else total.addcmul_(picked, weight)
    assert total is not None
    return total


def resample(volume: Tensor, source: Grid, target: Grid, mode: Interpolation = "area") -> Tensor:
    """Move `volume` (..., z, y, x) from one grid to another. Voxels that lie wholly outside `source` are 0.

    `area` takes each new voxel's mean, so going finer repeats voxels. `linear` does the same going coarser, and
    interpolates going finer. `nearest` suits labels.
    """
    growths = np.divide(target.shape, source.shape)
    # Picking along x is the slowest, so x grows first, while the array is small.
    for axis in sorted(range(3), key=lambda a: min(growths[a], 1.0) if a == 2 else growths[a]):
        count = source.shape[axis]
        ratio = target.voxel_mm[axis] / source.voxel_mm[axis]
        positions = (target.axis_mm(axis) - source.low_mm[axis]) / source.voxel_mm[axis] - 0.5
        if len(positions) == count and np.allclose(positions, np.arange(count), atol=1e-6, rtol=0):
            continue
        width = {"area": ratio, "linear": max(ratio, 1.0), "nearest": 0.0}[mode]
        volume = resample_axis(volume, axis - 3, positions, width)
        outside = np.flatnonzero(np.abs(positions - (count - 1) / 2) >= (count + ratio) / 2 - 1e-6)
        if outside.size:
            volume = volume.index_fill(axis - 3, torch.from_numpy(outside).to(volume.device), 0)
    return volume
