"""Gland as the walls between compartments of fat, at two scales.

Large compartments are parted by Cooper's ligaments, which thicken into sheets of gland where a smooth density is high.
Small lobules of fat riddle that gland, and their own thin walls are the trabeculae. Both are Voronoi cells, in
coordinates whose y axis follows curves that meet at the nipple.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dbt_lightning._threads import run_tasks, specialized, vectorized
from dbt_lightning.geometry import Grid
from dbt_lightning.simulation.anatomy.cells import HALF, LANES, ONE, RUN, ZERO, f32, find_noise, find_walls

Axes = tuple[np.ndarray, np.ndarray, np.ndarray]


class Pattern(NamedTuple):
    """The thicknesses are half those of a wall."""

    frames: np.ndarray
    """(4, 3, 4): affine maps from mm to the lattices of the crimp, the grain, the compartments and the lobules."""
    crimp_mm: float
    """How far noise bends the walls."""
    grain: float
    """How much noise varies their thickness."""
    compartment_mm: float
    sheet_mm: float
    """What a sheet gains in thickness for each unit of density."""
    ligament_mm: float
    lobule_mm: float
    fullness: float
    """The thickness of the gland between lobules at a density of 0, in sixths of a lobule."""
    filling: float
    """What that gains for each unit of density."""
    trabecula_mm: float


@dataclass(frozen=True, eq=False)
class Parenchyma:
    lattice: Grid
    fields: np.ndarray
    """(z, y, x, 4) on the lattice: the bent coordinates in mm, and the density."""
    pattern: Pattern

    def denser(self, by: float) -> "Parenchyma":
        return replace(self, fields=self.fields + np.array([0, 0, 0, by], f32))

    def draw(self, axes: Axes, voxel_mm: Sequence[float], spans: np.ndarray, volume: np.ndarray) -> None:
        """Replace `volume`, which holds what to add to the density, by the share of gland in each voxel.

        Args:
            voxel_mm: The height and the width of a voxel. Zeros give the tissue at its centre.
            spans: (y, 2): the first and the past-the-last column that each row needs.
        """
        indices = tuple(lattice_indices(self.lattice, axes))
        pattern = Pattern._make(np.asarray(each, f32)[()] for each in self.pattern)
        height_mm, width_mm = map(f32, voxel_mm)

        def work(start: int, stop: int) -> None:
            runs, line = np.zeros(1, RUN), np.empty(self.fields.shape[2:], f32)
            _draw(indices, spans, self.fields, pattern, height_mm, width_mm, runs, line, volume, start, stop)

        run_tasks(work, volume.shape[0] * volume.shape[1])


def lattice_indices(lattice: Grid, axes: Axes) -> list[np.ndarray]:
    """The fractional indices of points along each axis, kept within the lattice."""
    return [
        ((along - low) / step - 0.5).clip(0, count - 1.001)
        for along, low, step, count in zip(axes, lattice.low_mm, lattice.voxel_mm, lattice.shape, strict=True)
    ]


@specialized
def interpolate_line(fields: np.ndarray, z: float, y: float, line: np.ndarray) -> None:
    """The fields along x, at fractional indices in z and y."""
    i, j = int(z), int(y)
    a, b = f32(z - i), f32(y - j)
    for k in range(line.shape[0]):
        for n in range(line.shape[1]):
            below = fields[i, j, k, n] + b * (fields[i, j + 1, k, n] - fields[i, j, k, n])
            above = fields[i + 1, j, k, n] + b * (fields[i + 1, j + 1, k, n] - fields[i + 1, j, k, n])
            line[k, n] = below + a * (above - below)


@specialized
def along_line(line: np.ndarray, x: float, n: int) -> np.float32:
    k = np.uint64(x)
    return line[k, n] + f32(x - k) * (line[k + np.uint64(1), n] - line[k, n])


@specialized
def _wall(run: np.void, wall: int, n: int, half_mm: np.float32) -> np.float32:
    """The share of a voxel that a wall of this half thickness fills."""
    half_mm, distance, per_extent = max(half_mm, ZERO), run["distance"][wall, n], ONE / run["extent"][wall, n]
    near, far = (half_mm - distance) * per_extent + HALF, (-half_mm - distance) * per_extent + HALF
    return min(max(near, ZERO), ONE) - min(max(far, ZERO), ONE)


@specialized
def _corner(run: np.void, wall: int, n: int, reach_mm: np.float32) -> np.float32:
    """It rises from 0 to 1 toward the edge where this wall meets the other. Walls thicken into strands there."""
    nearness = max(ONE - run["distance"][1 - wall, n] / reach_mm, ZERO)
    return nearness * nearness


@specialized
def _fibres(run: np.void, wall: int, n: int, half_mm: np.float32, reach_mm: np.float32) -> np.float32:
    """A thin, torn wall with a strand along each edge. Few of them lie across the way to the nipple."""
    strength = f32(2) * run["draw"][wall, n] - f32(0.8) - run["facing"][wall, n]
    strength += f32(0.7) * run["noise"][1, n] + f32(2.5) * _corner(run, wall, n, reach_mm)
    return _wall(run, wall, n, half_mm * strength)


@specialized
def _sheet(run: np.void, wall: int, n: int, pattern: Pattern) -> np.float32:
    density, fattiness = run["density"][n], run["own_draw"][n] * run["own_draw"][n] * run["own_draw"][n]
    level = density - fattiness * max(density, ZERO)  # some compartments stay open in dense gland
    level += f32(1.2) * (run["draw"][wall, n] - HALF) - f32(0.6) * run["facing"][wall, n]
    level += f32(1.1) * _corner(run, wall, n, f32(0.4) * pattern.compartment_mm) + pattern.grain * run["noise"][0, n]
    return _wall(run, wall, n, pattern.sheet_mm * level)


@specialized
def _between_lobules(run: np.void, wall: int, n: int, pattern: Pattern) -> np.float32:
    level = run["fullness"][n] + f32(1.2) * (run["draw"][wall, n] - HALF) + f32(0.8) * (run["own_draw"][n] - HALF)
    level += f32(0.8) * _corner(run, wall, n, HALF * pattern.lobule_mm) + pattern.grain * run["noise"][2, n]
    return _wall(run, wall, n, f32(1 / 6) * pattern.lobule_mm * (level - HALF * run["facing"][wall, n]))


@vectorized
def _find_gland(run: np.void, pattern: Pattern, height_mm: np.float32, width_mm: np.float32) -> None:
    """It leaves the share of gland in `run["sheet"]`."""
    find_noise(run, pattern.frames[0])
    for axis in range(3):
        for n in range(LANES):
            run["point"][axis, n] += pattern.crimp_mm * run["noise"][axis, n]
    for n in range(LANES):
        run["fullness"][n] = pattern.fullness + pattern.filling * run["density"][n] + HALF * run["noise"][1, n]
    find_noise(run, pattern.frames[1])
    find_walls(run, pattern.frames[2], height_mm, width_mm)
    for n in range(LANES):
        run["sheet"][n] = max(_sheet(run, 0, n, pattern), _sheet(run, 1, n, pattern))
        half_mm, reach_mm = pattern.ligament_mm, f32(1.2)
        run["ligament"][n] = max(_fibres(run, 0, n, half_mm, reach_mm), _fibres(run, 1, n, half_mm, reach_mm))
    find_walls(run, pattern.frames[3], height_mm, width_mm)
    for n in range(LANES):
        gland = run["sheet"][n] * max(_between_lobules(run, 0, n, pattern), _between_lobules(run, 1, n, pattern))
        thin_mm = pattern.trabecula_mm * min(max(ONE + f32(0.3) * run["density"][n], f32(0.25)), ONE)
        trabecula = max(_fibres(run, 0, n, thin_mm, HALF), _fibres(run, 1, n, thin_mm, HALF))
        run["sheet"][n] = ONE - (ONE - gland) * (ONE - run["ligament"][n]) * (ONE - trabecula)


@vectorized
def _draw(
    indices: Axes, spans: np.ndarray, fields: np.ndarray, pattern: Pattern, height_mm: np.float32,
    width_mm: np.float32, runs: np.ndarray, line: np.ndarray, out: np.ndarray, start: int, stop: int,
) -> None:  # fmt: skip
    run = runs[0]
    for number in range(start, stop):
        i, j = divmod(number, out.shape[1])
        interpolate_line(fields, indices[0][i], indices[1][j], line)
        for first in range(spans[j, 0], spans[j, 1], LANES):
            count = min(LANES, spans[j, 1] - first)
            for n in range(count):
                x = indices[2][first + n]
                for axis in range(3):
                    run["point"][axis, n] = along_line(line, x, axis)
                run["density"][n] = along_line(line, x, 3) + out[i, j, first + n]
            _find_gland(run, pattern, height_mm, width_mm)
            for n in range(count):
                out[i, j, first + n] = run["sheet"][n]
