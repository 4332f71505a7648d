"""The uniform slabs that physicists test scanners with."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Grid
from dbt_lightning.geometry.grid import real_numbers
from dbt_lightning.lesion import Lesion
from dbt_lightning.simulation.phantom import Phantom

ACRYLIC_PER_MM = 0.068  # at 20 keV, from NIST's 0.571 cm²/g and a density of 1.19 g/cm³
_ALUMINIUM_PER_MM, _TUNGSTEN_PER_MM = 0.93, 127.0  # likewise


class Slab(Phantom):
    """A uniform block that rests on the support, against the chest wall.

    Args:
        size_mm: its thickness, length and width.
        origin_mm: the middle of its lower edge at the chest wall.
        rounded: cut it to a half ellipse, as breast phantoms often are.
    """

    def __init__(
        self,
        size_mm: Sequence[float],
        origin_mm: Sequence[float],
        attenuation_per_mm: float = ACRYLIC_PER_MM,
        rounded: bool = False,
    ) -> None:
        if not attenuation_per_mm > 0:
            raise InputError(f"A slab's attenuation_per_mm must be above 0, not {attenuation_per_mm}.")
        size = real_numbers("size_mm", size_mm, 3, positive=True)
        self.box = Grid.from_corner((1, 1, 1), size, np.subtract(origin_mm, (0, 0, size[2] / 2)))
        self.attenuation_per_mm, self.rounded, self.thickness_mm = attenuation_per_mm, rounded, size[0]
        self.extent_y_mm = float(self.box.low_mm[1]), float(self.box.high_mm[1])

    def background(self, grid: Grid) -> np.ndarray:
        along_z, along_y, along_x = (self._filled_share(grid, axis) for axis in range(3))
        plane = np.outer(along_y, along_x)
        if self.rounded:
            radii = self.box.size_mm[1:] / (1, 2)
            y = (grid.axis_mm(1)[:, None] - self.box.low_mm[1]) / radii[0]
            x = (grid.axis_mm(2) - self.box.center_mm[2]) / radii[1]
            radius = np.hypot(y, x) + 1e-9
            inside_mm = (1 - radius) * radius / (np.hypot(y / radii[0], x / radii[1]) + 1e-12)
            plane = np.minimum(plane, (inside_mm / grid.voxel_mm[2] + 0.5).clip(0, 1))
        return np.multiply.outer((self.attenuation_per_mm * along_z).astype(np.float32), plane.astype(np.float32))

    def _filled_share(self, grid: Grid, axis: int) -> np.ndarray:
        edges = grid.low_mm[axis] + grid.voxel_mm[axis] * np.arange(grid.shape[axis] + 1)
        return np.asarray(np.diff(edges.clip(self.box.low_mm[axis], self.box.high_mm[axis])) / grid.voxel_mm[axis])


class QualityPhantom(Slab):
    """An acrylic slab with three aluminium beads of 1 mm, and two slanted tungsten wires of 25 µm at half its height.

    `beads_mm` has the beads' centres, `wires_mm` the wires' by the axis that each crosses, and `uniform_mm` a place
    that is clear of both.
    """

    def __init__(self, origin_mm: Sequence[float], thickness_mm: float = 45.0) -> None:
        super().__init__((thickness_mm, 30.0, 96.0), origin_mm)

        def at(height: float, y: float, x: float) -> Any:
            return tuple(np.add(origin_mm, (height * thickness_mm, y, x)).tolist())

        self.beads_mm = [at(0.5, 8, 0), at(0.25, 22, -8), at(0.75, 22, 8)]
        self.wires_mm, self.uniform_mm = {"x": at(0.5, 8, -18), "y": at(0.5, 22, -26)}, at(0.5, 14, 26)
        self.lesions = tuple(
            Lesion("calcification", bead, (0.5,) * 3, attenuation_per_mm=_ALUMINIUM_PER_MM) for bead in self.beads_mm
        )

    def attenuation(self, grid: Grid) -> np.ndarray:
        """Each short piece of a wire adds its attenuation to the voxel that it lies in."""
        volume, steps = super().attenuation(grid), np.linspace(-6, 6, 4001)[:, None]
        per_piece = _TUNGSTEN_PER_MM * np.pi * 0.0125**2 * 12 / len(steps) / np.prod(grid.voxel_mm)
        for axis, direction in (("x", (0, 1, 0.05)), ("y", (0, 0.05, 1))):
            index = np.floor(grid.index_of(self.wires_mm[axis] + steps * direction) + 0.5).astype(int)
            np.add.at(volume, tuple(index[((index >= 0) & (index < grid.shape)).all(1)].T), per_piece)
        return volume
