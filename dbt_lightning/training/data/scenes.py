"""Scenes: the objects that a simulation scans, and the geometries that it scans them in."""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

import numpy as np

from dbt_lightning._warnings import quietly
from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Geometry, Grid
from dbt_lightning.io import VolumeOptions, read_volume
from dbt_lightning.physics.tissues import TissueTable
from dbt_lightning.simulation import CompressedBreast, Phantom, random_breast
from dbt_lightning.simulation.breast import Recipe
from dbt_lightning.simulation.compression.source import UncompressedBreast
from dbt_lightning.training.data.cache import MemoryCache
from dbt_lightning.training.data.source import Draw
from dbt_lightning.training.data.splits import SubjectFolder


class Scene:
    """A subclass writes `phantom`. Each method is given the simulation's own geometry."""

    def check(self, geometry: Geometry) -> None:
        """Raise `InputError` if this scene cannot be scanned."""

    def has_variants(self, geometry: Geometry) -> bool:
        """Whether the object also depends on `draw.variant`."""
        return False

    def vary(self, geometry: Geometry, rng: np.random.Generator) -> Geometry:
        """The geometry of one batch or case."""
        return geometry

    def phantom(self, geometry: Geometry, draw: Draw) -> Phantom:
        """The object for the seed `draw.subject`. The draw also holds the geometry that `vary` gave."""
        raise NotImplementedError

    def holding(self, geometry: Geometry) -> Geometry:
        """The geometry, with a volume that is deep enough for every object."""
        return geometry

    def identity(self) -> object:
        """What its cases are cached under: its code and its attributes."""
        return self


@dataclass(frozen=True, kw_only=True)
class RandomBreasts(Scene):
    """Breasts that fit the geometry's volume.

    Args:
        gland_percent: the least and the most gland in a breast, in place of its recipe's.
    """

    recipe: Recipe = "lobular"
    tissues: TissueTable | None = None
    gland_percent: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        if (gland := self.gland_percent) and not 0 < gland[0] <= gland[1] < 100:
            raise InputError(f"data.gland_percent must be two rising numbers from 0 to 100, not {list(gland)}.")

    def phantom(self, geometry: Geometry, draw: Draw) -> Phantom:
        return random_breast(
            geometry, draw.subject, recipe=self.recipe, table=self.tissues, gland_percent=self.gland_percent
        )


@dataclass(frozen=True, kw_only=True)
class PendantBreasts(RandomBreasts):
    """With `slab`, the volume is a cut from a longer breast, so that a laptop can afford fine voxels."""

    slab: bool = False

    def phantom(self, geometry: Geometry, draw: Draw) -> Phantom:
        if self.slab:
            grid = geometry.grid
            (nz, ny, nx), (z, y, x) = grid.shape, grid.center_mm
            # As long as the field is wide, with the slab a fifth of the way from the chest wall.
            rows = max(round(grid.size_mm[2] / grid.voxel_mm[1]), ny)
            center_mm = z, y + 0.3 * (rows - ny) * grid.voxel_mm[1], x
            geometry = geometry.with_grid(Grid((nz, rows, nx), grid.voxel_mm, center_mm))
        return super().phantom(geometry, draw)


@dataclass(frozen=True, kw_only=True)
class PhantomFiles(Scene):
    """Labelled phantoms or attenuation volumes. The simulation must be given the same `folder`.

    `voxel_mm`, `axes` and `labels` say what the files do not: see `VolumeOptions`.
    """

    folder: SubjectFolder
    voxel_mm: tuple[float, float, float] | None = None
    axes: str | None = None
    labels: dict[int | str, str] | None = None
    tissues: TissueTable | None = None
    _memory: MemoryCache = field(default_factory=MemoryCache, init=False, compare=False)
    _uncompressed: set[Path] = field(default_factory=set, init=False, compare=False)

    def check(self, geometry: Geometry) -> None:
        """A bad file should stop the run now, and not hours into it."""
        for subject, paths in enumerate(self.folder.files):
            for number, path in enumerate(paths):
                if isinstance(self._read(path, geometry, "L"), UncompressedBreast):
                    self._uncompressed.add(path)
                self.phantom(geometry, Draw((subject, number), (0,), geometry))

    def has_variants(self, geometry: Geometry) -> bool:
        return bool(self._uncompressed)

    def phantom(self, geometry: Geometry, draw: Draw) -> Phantom:
        """An uncompressed breast, or either of two, is compressed as the variant says."""
        path, rng = self.folder.files[draw.subject[0]][draw.subject[1]], np.random.default_rng((*draw.variant, 38))
        found = self._read(path, geometry, "R" if path in self._uncompressed and rng.random() < 0.5 else "L")
        if isinstance(found, Phantom):
            return found
        breast = CompressedBreast.random(found, geometry.grid.size_mm[0], rng)
        breast.table = self.tissues or "dbt"
        return breast.placed(geometry)

    def _read(self, path: Path, geometry: Geometry, laterality: Literal["L", "R"]) -> Phantom | UncompressedBreast:
        def read() -> Phantom | UncompressedBreast:
            with quietly():
                phantom = read_volume(path, VolumeOptions(voxel_mm=self.voxel_mm, axes=self.axes, labels=self.labels))
                if not geometry.is_ct and phantom.is_uncompressed:
                    return UncompressedBreast.of(phantom, laterality)
            phantom.table = self.tissues or ("ct" if geometry.is_ct else "dbt")
            return phantom.placed(geometry)

        return self._memory.get((path, geometry, laterality), read)

    def holding(self, geometry: Geometry) -> Geometry:
        """As in `simulate`, the volume keeps its field, but must reach up to the paddle."""
        seeds = ((subject, number) for subject, paths in enumerate(self.folder.files) for number in range(len(paths)))
        thickest_mm = max(self.phantom(geometry, Draw(seed, seed, geometry)).thickness_mm or 0 for seed in seeds)
        slices = math.ceil(thickest_mm / geometry.voxel_mm[0] - 0.01)
        return geometry.with_grid(geometry.grid.crop(0, 0, slices)) if slices > geometry.volume_shape[0] else geometry
