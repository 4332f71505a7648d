"""A patient's breast between the plates, as a phantom that is drawn from its source on any grid."""

import copy
import math
from dataclasses import replace
from typing import Literal

import numpy as np
import scipy

from dbt_lightning.errors import InputError
from dbt_lightning.exposure import Paddle
from dbt_lightning.geometry import Geometry, Grid
from dbt_lightning.lesion import Lesion
from dbt_lightning.physics.tissues import Tissue, attenuation_per_mm
from dbt_lightning.simulation.anatomy.parenchyma import Parenchyma
from dbt_lightning.simulation.anatomy.random_anatomy import fine_structure, root_within
from dbt_lightning.simulation.anatomy.skin import Skin
from dbt_lightning.simulation.compression.pressing import Pressing
from dbt_lightning.simulation.compression.source import Finding, UncompressedBreast
from dbt_lightning.simulation.compression.transport import Warp
from dbt_lightning.simulation.outlined import LABELS
from dbt_lightning.simulation.phantom import PortablePhantom
from dbt_lightning.simulation.units import OBLIQUE_DEG

_SHARPNESS = 4.0  # by which the edges of interpolated labels are steepened
_DENSITY_OF_GLAND = 8.0  # over that of fat, for the fine structure
_LEAST_OUTLINED = 27  # voxels. A smaller mass has no shape to speak of


class CompressedBreast(PortablePhantom):
    """What `dbt.compress` returns. It rests on a support at z = 0 until it is `placed`.

    Args:
        roll_deg: By how much the breast is turned about y beyond what its view asks for.
        add_structure: Whether to add the ligaments, trabeculae and small lobules that the source did not resolve.
        rng: Determines those, and the skin's pores.
    """

    has_real_lesions = True

    def __init__(
        self,
        source: UncompressedBreast,
        thickness_mm: float,
        rng: np.random.Generator,
        *,
        view: Literal["cc", "mlo"] = "cc",
        roll_deg: float = 0.0,
        paddle_tilt_deg: float = 0.0,
        add_structure: bool = False,
        skin_mm: float = 1.5,
    ) -> None:
        gantry_deg = roll_deg + (view == "mlo") * (OBLIQUE_DEG if source.laterality == "L" else -OBLIQUE_DEG)
        skin = Skin.random(thickness_mm, source.grid.size_mm[1], rng)._replace(thickness_mm=skin_mm, pressed=1.0)
        self.source, self.view = source, view
        self.pressing = Pressing.of(source, thickness_mm, gantry_deg, paddle_tilt_deg, skin)
        outline = self.pressing.outline
        self.thickness_mm, self.paddle = thickness_mm, Paddle(slope=outline.droop) if paddle_tilt_deg else None
        self._origin_mm, self._level = np.zeros(3), 0.5
        self._structure: Parenchyma | None = fine_structure(outline, source.gland_share, rng) if add_structure else None
        self.grid, self.extent_y_mm = outline.box(0.5), (0.0, outline.radii_mm[1])
        self._keep_glandularity()
        self.lesions = tuple(map(self._lesion, source.findings))

    @classmethod
    def random(cls, source: UncompressedBreast, thickest_mm: float, rng: np.random.Generator) -> "CompressedBreast":
        """In either view, and with a thickness, a roll, a tilt, skin and fine structure that are drawn."""
        thickness_mm = min(source.usual_thickness_mm * rng.uniform(0.75, 1.15), thickest_mm)
        length_mm = math.sqrt(source.volume_mm3 / thickness_mm)
        return cls(
            source,
            max(thickness_mm, 10),
            rng,
            view="mlo" if rng.random() < 0.5 else "cc",
            roll_deg=rng.uniform(-20, 20),
            paddle_tilt_deg=min(rng.uniform(0, 5), 10 * thickness_mm / length_mm) * (rng.random() < 0.2),
            add_structure=True,
            skin_mm=rng.triangular(0.8, 1.5, 2.3),
        )

    def placed(self, geometry: Geometry) -> "CompressedBreast":
        if geometry.is_ct:
            raise InputError("A breast in CT is not compressed. Scan the phantom without compressing it.")
        field, placed = geometry.grid, copy.copy(self)
        wall_mm = field.center_mm[1] - self.pressing.outline.radii_mm[1] / 2 if geometry.is_2d else field.low_mm[1]
        placed._origin_mm = np.array([field.low_mm[0], wall_mm, field.center_mm[2]])
        shift = placed._origin_mm - self._origin_mm
        placed.grid = self.grid.shifted(shift)
        placed.extent_y_mm = wall_mm, wall_mm + self.pressing.outline.radii_mm[1]
        placed.extent_x_mm = float(placed.grid.low_mm[2]), float(placed.grid.high_mm[2])
        moved = [replace(each, center_mm=tuple((each.center_mm + shift).tolist())) for each in self.lesions]
        return placed.with_lesions(moved)

    def background(self, grid: Grid) -> np.ndarray:
        own, values = grid.shifted(-self._origin_mm), attenuation_per_mm(self.table)
        volume = self._gland(own, grid.voxel_mm[::2])
        volume *= values[Tissue.GLAND] - values[Tissue.ADIPOSE]
        volume += values[Tissue.ADIPOSE]
        self.pressing.skin.wrap(self.pressing.outline, own.axes_mm, grid.voxel_mm[::2], values, volume)
        return volume

    def tissues(self, grid: Grid) -> np.ndarray:
        own = grid.shifted(-self._origin_mm)
        labels = self.pressing.to_source.pull(self.source.labels, own.axes_mm, nearest=True)
        labels = np.where(labels > Tissue.GLAND, labels, LABELS[Tissue.ADIPOSE] + self._is_gland(own))
        self.pressing.skin.wrap(self.pressing.outline, own.axes_mm, (0.0, 0.0), LABELS, labels)
        return np.rint(labels).astype(np.uint8)

    @property
    def _keeps_values(self) -> bool:
        return not (self._structure or self.source.is_labelled)

    def _is_gland(self, grid: Grid) -> np.ndarray:
        return self._gland(grid, (0, 0)) > (self._level if self._keeps_values else 0.5)

    def _gland(self, grid: Grid, voxel_mm: tuple[float, ...]) -> np.ndarray:
        """The attenuation under the skin, on the scale from 0 for fat to 1 for gland."""
        pulled = self.pressing.to_source.pull(self.source.gland, grid.axes_mm)
        if self._keeps_values:
            return pulled
        gland = pulled.clip(0, 1)
        pulled -= gland  # what is left attenuates more than gland, as an implant does
        gland -= self._level
        if self._structure:
            gland *= _DENSITY_OF_GLAND
            self._structure.draw(grid.axes_mm, voxel_mm, self.pressing.outline.spans(*grid.axes_mm[1:]), gland)
        else:
            gland = (_SHARPNESS * gland + 0.5).clip(0, 1)
        return np.asarray(gland + pulled)

    def _keep_glandularity(self) -> None:
        """Set the level at which interpolated values become gland. A half would lose strands that are a voxel wide."""
        sample = self.grid.divided_into((37, 48, 64))
        counted = np.isin(self.tissues(sample), (Tissue.ADIPOSE, Tissue.GLAND))

        def shortfall(level: float) -> float:
            self._level = level
            return float(self.source.gland_share * counted.sum() - self._is_gland(sample)[counted].sum())

        self._level = root_within(shortfall, 0.15, 0.85)

    def _lesion(self, finding: Finding) -> Lesion:
        """A mass is deformed with the tissue around it, and a calcification is only moved."""
        corner = [part.start for part in finding.box]
        points = self.pressing.moved(self.source, np.argwhere(finding.mask) + corner)
        volume_mm3, center_mm = len(points) * math.prod(self.source.grid.voxel_mm), tuple(points.mean(0).tolist())
        if finding.kind == "calcification" or len(points) < _LEAST_OUTLINED:
            return Lesion(finding.kind, center_mm, ((3 * volume_mm3 / (4 * math.pi)) ** (1 / 3),) * 3)
        spread = np.hypot(points.std(0), 0.3 * min(self.source.grid.voxel_mm))
        radii = spread * (3 * self.pressing.swelling * volume_mm3 / (4 * math.pi * spread.prod())) ** (1 / 3)
        lesion = Lesion("mass", center_mm, tuple(radii.tolist()), "segmented", len(self.solids))
        around = self.pressing.moved(self.source, np.argwhere(scipy.ndimage.maximum_filter(finding.mask, 3)) + corner)
        self.solids = {**self.solids, lesion.seed: _Segmented(finding, lesion, self.pressing.to_source, around)}
        return lesion


class _Segmented:
    """A `Solid`: a patient's own mass once it is compressed, in units of its radii."""

    def __init__(self, finding: Finding, lesion: Lesion, to_source: Warp, around_mm: np.ndarray) -> None:
        self._mask, self._center_mm, self._radii_mm = (
            np.pad(finding.mask, 1).astype(np.float32),
            lesion.center_mm,
            lesion.radii_mm,
        )
        corner = np.array([part.start - 1 for part in finding.box], np.float32)
        self._warp = replace(to_source, images=to_source.images - corner)
        self.bounds_mm = (np.stack([around_mm.min(0), around_mm.max(0)]) - lesion.center_mm) / lesion.radii_mm
        self.sample_mm = 0.04

    def contains(self, z: np.ndarray, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        z, y, x = (at + r * along for at, r, along in zip(self._center_mm, self._radii_mm, (z, y, x), strict=True))
        return (self._warp.pull(self._mask, (z, y, x)) > 0.45).astype(np.uint8)
