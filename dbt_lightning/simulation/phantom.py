"""What a simulation needs from an object, and the phantom that is simply an array."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np
import torch

from dbt_lightning.errors import InputError
from dbt_lightning.exposure import Paddle
from dbt_lightning.geometry import Geometry, Grid
from dbt_lightning.geometry.grid import resample
from dbt_lightning.physics.tissues import TissueTable, attenuation_per_mm
from dbt_lightning.scan import Lesion
from dbt_lightning.simulation.shapes.drawing import Solid, filled_share, lesion_attenuation
from dbt_lightning.simulation.shapes.retraction import is_tissue, retract
from dbt_lightning.simulation.variation import Variation

LEAST_TISSUE_PER_MM = 0.008  # a third of fat's attenuation in breast CT

_LARGEST_MM, _THICKEST_MM, _THINNEST_UNCOMPRESSED_MM = 600.0, 200.0, 60.0


class Phantom(ABC):
    """An object in the scanner's coordinates that can be drawn on any grid: coarse or fine, whole or in part."""

    thickness_mm: float | None = None
    """Above the support, if the object is compressed."""
    lesions: tuple[Lesion, ...] = ()
    has_real_lesions = False
    """Whether they are a patient's own, which simulated ones join and do not replace."""
    table: TissueTable = "dbt"
    extent_y_mm: tuple[float, float] | None = None
    """From the chest wall to the tip, if a 2D geometry may cut the object anywhere in between."""
    extent_x_mm: tuple[float, float] | None = None
    """From side to side, if the object runs past the volume, so that the rays out there are to meet it too."""
    variation: Variation | None = None
    paddle: Paddle | None = None
    """The shape of its top, if a scan is to record that it is not level."""
    solids: Mapping[int, Solid] = {}
    """The shapes of its segmented lesions, by their seeds, in units of their radii."""

    @abstractmethod
    def background(self, grid: Grid) -> np.ndarray:
        """float32 attenuation in 1/mm on `grid`, without the lesions, as a new array."""

    def tissues(self, grid: Grid) -> np.ndarray | None:
        """uint8 `Tissue` labels at the voxel centres, without the lesions, or None if the object has none."""
        return None

    def attenuation(self, grid: Grid) -> np.ndarray:
        """The background with the lesions in it, each diluted by the share of a voxel that it fills."""
        volume = self.background(grid)
        for lesion in self.lesions:
            if lesion.shape == "distortion":
                retract(volume, grid, lesion, self.background, self.table)
        if self.variation:
            self.variation.apply(volume, grid)
        for lesion in self.lesions:
            box, share = filled_share(lesion, grid, self.solids)
            if lesion.is_diffuse:  # it reaches far, and ends at the skin
                share = share * is_tissue(volume[box], self.table)
            volume[box] += share * (lesion_attenuation(lesion, self.table) - volume[box])
        return volume

    def flanks(self, geometry: Geometry) -> list[Grid]:
        """More voxels on each side of the volume in x, for what the rays meet of the object out there."""
        if self.extent_x_mm is None:
            return []
        grid = geometry.grid
        origin, direction = geometry.rays(*([-1, count] for count in geometry.detector_shape))
        heights = np.reshape([grid.low_mm[0], grid.high_mm[0]], (2, 1, 1, 1))
        reached = origin[..., 2] + (heights - origin[..., 0]) * direction[..., 2] / direction[..., 0]
        ends = np.clip([reached.min(), reached.max()], *self.extent_x_mm)
        first, last = (ends - grid.low_mm[2]) / grid.voxel_mm[2]
        spans = (math.floor(first), 0), (grid.shape[2], math.ceil(last))
        return [grid.crop(2, start, stop) for start, stop in spans if stop > start]

    def flanked_grid(self, geometry: Geometry) -> Grid:
        """The volume and its `flanks` as one grid."""
        grid, flanks = geometry.grid, self.flanks(geometry)
        before = sum(flank.shape[2] for flank in flanks if flank.center_mm[2] < grid.center_mm[2])
        after = sum(flank.shape[2] for flank in flanks) - before
        return grid.crop(2, -before, grid.shape[2] + after) if flanks else grid

    def harden(self, line_integrals: torch.Tensor) -> torch.Tensor:
        """What the beam measures for these line integrals. They are unchanged for a beam of one energy."""
        return line_integrals

    def with_lesions(self, lesions: Sequence[Lesion]) -> Self:
        """The same object with these lesions in place of its own."""
        other = copy.copy(self)
        other.lesions = tuple(lesions)
        return other

    def with_variation(self, percent: float = 2.0, seed: int | Sequence[int] = 0) -> Self:
        """The same object, with an attenuation that varies smoothly by this standard deviation. Lesions do not vary."""
        other = copy.copy(self)
        other.variation = Variation(percent, seed) if percent else None
        return other


class PortablePhantom(Phantom):
    """A user's own object, which has a box of its own and can be moved into any scanner."""

    grid: Grid

    @abstractmethod
    def placed(self, geometry: Geometry) -> "PortablePhantom":
        """The object against the chest wall and centred in x. In 2D the slice is the one through its middle."""

    def covering(self, geometry: Geometry) -> Grid:
        """The geometry's grid, with more voxels wherever its rays may meet the placed object outside it."""
        if self.grid.size_mm.max() > _LARGEST_MM or (self.thickness_mm or 0) > _THICKEST_MM:
            size = " x ".join(f"{side:.0f}" for side in self.grid.size_mm)
            raise InputError(
                f"The phantom measures {size} mm (z, y, x), which no scanner holds. Check voxel_mm and axes."
            )
        origin, direction = geometry.rays(*([-1, count] for count in geometry.detector_shape))
        reached_y = np.stack([origin, origin + direction])[..., 1]
        grid, ends = geometry.grid, np.stack([self.grid.low_mm, self.grid.high_mm])
        ends[:, 1] = ends[:, 1].clip(reached_y.min(), reached_y.max())
        first, last = grid.index_of(ends) + 0.5
        for axis in (0, 2) if geometry.is_2d else (0, 1, 2):
            start, stop = min(math.floor(first[axis] + 0.01), 0), max(math.ceil(last[axis] - 0.01), grid.shape[axis])
            grid = grid if (start, stop) == (0, grid.shape[axis]) else grid.crop(axis, start, stop)
        return grid


class VoxelPhantom(PortablePhantom):
    """An array on a grid: uint8 `Tissue` labels, or floating-point attenuation in 1/mm."""

    between_plates = slice(None)
    """The slices that are compressed. Beyond them, tissue at the chest wall may bulge around a paddle's edge."""

    def __init__(self, values: np.ndarray, grid: Grid, table: TissueTable = "dbt") -> None:
        self.values, self.grid, self.table = values, grid, table
        self.extent_y_mm = float(grid.low_mm[1]), float(grid.high_mm[1])

    @property
    def is_labelled(self) -> bool:
        return self.values.dtype == np.uint8

    @property
    def is_uncompressed(self) -> bool:
        """Whether it is as large as a breast and has not been flattened, as one in MRI or breast CT.

        Plates leave a breast about half as thick as it is wide, or less, with a large flat face against each.
        """
        steps = np.maximum(2 // np.array(self.grid.voxel_mm), 1).astype(int)
        sample = self.values[self.between_plates][:: steps[0], :: steps[1], :: steps[2]]
        present, (dz, _, dx) = sample > (0 if self.is_labelled else LEAST_TISSUE_PER_MM), steps * self.grid.voxel_mm
        areas, columns = (np.trim_zeros(present.sum(axes)) for axes in ((1, 2), (0, 1)))
        thickness_mm, end = len(areas) * dz, round(0.06 * len(areas)) + 1
        if thickness_mm < _THINNEST_UNCOMPRESSED_MM:
            return False
        face = (min(areas[:end].max(), areas[-end:].max()) / areas.max()) ** (2 if self.grid.shape[1] == 1 else 1)
        aspect = thickness_mm / (len(columns) * dx)
        return bool(face < 0.6 if thickness_mm > 120 or aspect > 0.8 else face < 0.35 and aspect > 0.55)

    def require_compressed(self) -> None:
        if self.is_uncompressed:
            raise InputError(
                "The phantom is round and has no flat faces, so it is not compressed, and tomosynthesis scans a "
                "compressed breast. Press it with `dbt simulate compress_mm=50` or `dbt compress`. If it is no breast, "
                "`dbt simulate compress_mm=0` scans it as it is. If it is compressed, check axes= and voxel_mm=."
            )

    def placed(self, geometry: Geometry, *, any_shape: bool = False) -> "VoxelPhantom":
        """It loses the air around it. For DBT it rests on the support, and for CT it hangs on the axis.

        An uncompressed breast is refused for DBT, unless `any_shape` is set.
        """
        if not (geometry.is_ct or any_shape):
            self.require_compressed()
        compressed = self.values[self.between_plates]
        present = compressed > 0
        spans = [np.flatnonzero(present.any(axis=tuple({0, 1, 2} - {axis}))) for axis in range(3)]
        values = compressed[tuple(slice(span[0], span[-1] + 1) for span in spans)] if present.any() else compressed
        size = np.multiply(values.shape, self.grid.voxel_mm)
        anchored = (not geometry.is_ct, not geometry.is_2d, False)
        center = np.where(anchored, geometry.grid.low_mm + size / 2, geometry.grid.center_mm)
        placed = VoxelPhantom(values, Grid(values.shape, self.grid.voxel_mm, center), self.table)
        placed.thickness_mm = None if geometry.is_ct else float(size[0])
        return placed

    def background(self, grid: Grid) -> np.ndarray:
        # A border of air makes voxels that the object only partly fills come out diluted.
        first, last = (self.grid.index_of(corner)[1] for corner in (grid.low_mm, grid.high_mm))
        start = int(np.clip(math.floor(first), 0, self.grid.shape[1] - 1))
        stop = int(np.clip(math.ceil(last) + 1, start + 1, self.grid.shape[1]))
        values = np.pad(self.values[:, start:stop], 1)
        values = attenuation_per_mm(self.table)[values] if self.is_labelled else values.astype(np.float32)
        part = Grid(values.shape, self.grid.voxel_mm, self.grid.crop(1, start, stop).center_mm)
        return resample(torch.from_numpy(values), part, grid).numpy()

    def tissues(self, grid: Grid) -> np.ndarray | None:
        if not self.is_labelled:
            return None
        values = np.pad(self.values, 1)
        padded = Grid(values.shape, self.grid.voxel_mm, self.grid.center_mm)
        return resample(torch.from_numpy(values), padded, grid, "nearest").numpy()
