"""Where an image lies. Sizes are (depth,) height, width, but centres and voxel sizes run the other way: x, y(, z)."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Grid
from dbt_lightning.geometry.grid import real_numbers


class _Volume:
    """torch-radon has had two signatures, and both work: (center, voxel_size), and the sizes before those two."""

    _SIDES: tuple[str, ...]
    height: int
    width: int

    def __init__(self, *values: Any, **named: Any) -> None:
        keys, count = (*self._SIDES, "center", "voxel_size"), len(self._SIDES)
        positional = keys if values and isinstance(values[0], Integral) else keys[count:]
        given = dict(zip(positional, values, strict=False))
        if len(values) > len(positional) or not set(named) <= set(keys) - set(given):
            raise InputError(f"{type(self).__name__} takes ({', '.join(keys)}), or only the last two, each once.")
        given |= named
        self.center: Sequence[float] = given.get("center", (0.0,) * count)
        self.voxel_size: Sequence[float] = given.get("voxel_size", (1.0,) * count)
        size = -1
        for side in self._SIDES:  # a side that is left out repeats the one before it
            size = given[side] if given.get(side, -1) > 0 else size
            setattr(self, side, size)

    def shape(self) -> tuple[int, ...]:
        return tuple(getattr(self, side) for side in self._SIDES)

    def has_size(self) -> bool:
        return min(self.shape()) > 0

    def num_dimensions(self) -> int:
        return len(self._SIDES)

    def _grid(self, shape: Sequence[int]) -> Grid:
        """The rotation axis, torch-radon's depth, is our y. Its height is our z."""
        count = len(self._SIDES)
        x, y, z = (*real_numbers("center", self.center, count), 0)[:3]
        dx, dy, dz = (*real_numbers("voxel_size", self.voxel_size, count, positive=True), 1)[:3]
        depth, height, width = (1, *shape)[-3:]
        return Grid((height, depth, width), (dy, dz, dx), (y, z, x))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{key}={value}' for key, value in vars(self).items())})"


class Volume2D(_Volume):
    """`Volume2D(center=(0, 0), voxel_size=(1, 1))`, or `Volume2D(height, width, center, voxel_size)`."""

    _SIDES = ("height", "width")

    def set_size(self, height: int, width: int) -> None:
        self.height, self.width = height, width


class Volume3D(_Volume):
    """`Volume3D(center=(0, 0, 0), voxel_size=(1, 1, 1))`, or `Volume3D(depth, height, width, center, voxel_size)`."""

    _SIDES = ("depth", "height", "width")
    depth: int

    def set_size(self, depth: int, height: int, width: int) -> None:
        self.depth, self.height, self.width = depth, height, width

    def min(self) -> list[float]:
        """The lowest corner, (x, y, z)."""
        return self._grid(self.shape()).low_mm[[2, 0, 1]].tolist()

    def max(self) -> list[float]:
        return self._grid(self.shape()).high_mm[[2, 0, 1]].tolist()
