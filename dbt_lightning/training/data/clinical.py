"""The scenes of breasts of patients' sizes, on one scanner or on a new one for every batch."""

import math
from dataclasses import dataclass, replace

import numpy as np

from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Geometry, Grid
from dbt_lightning.simulation import Phantom
from dbt_lightning.simulation.breast import Recipe, clinical_breast, clinical_size_mm
from dbt_lightning.simulation.scanners import RandomScanners
from dbt_lightning.training.data.scenes import RandomBreasts
from dbt_lightning.training.data.source import Draw

HEADROOM_MM = 3.0  # above the breast, for an overstated thickness
_AIR_MM = 8.0  # of detector around the volume's shadow, where the correction finds the level of air
_OBLIQUE, _TOO_LARGE, _WITH_DENSE_OBJECT = 0.12, 0.08, 0.35  # shares of the breasts


@dataclass(frozen=True, kw_only=True)
class ClinicalScene(RandomBreasts):
    """Each batch draws a size of breast, and gets a volume and a part of the detector just large enough for it."""

    recipe: Recipe = "clinical"

    def check(self, geometry: Geometry) -> None:
        if geometry.is_2d or geometry.is_ct:
            raise InputError("Breasts of patients' sizes need a 3D geometry with a limited arc, such as mammo890i.")
        if self.recipe != "clinical":
            raise InputError("This data module draws only clinical breasts. For a recipe, add data=dbt_volumes.")

    def scanner(self, geometry: Geometry, rng: np.random.Generator) -> Geometry:
        """The whole field of the scanner of one batch."""
        return geometry

    def size_mm(self, rng: np.random.Generator) -> np.ndarray:
        """The thickness, length and width of one batch's breasts."""
        return clinical_size_mm(rng)

    def vary(self, geometry: Geometry, rng: np.random.Generator) -> Geometry:
        size_mm, whole = self.size_mm(rng) * (1, 1.08, 1.1), self.scanner(geometry, rng)
        grid, size_mm[0] = whole.grid, size_mm[0] + HEADROOM_MM
        shape = np.minimum(np.ceil(size_mm / grid.voxel_mm), (math.inf, *grid.shape[1:])).astype(int)
        aside = round((grid.shape[2] - shape[2]) * rng.uniform(0.3, 0.7)) * grid.voxel_mm[2]
        box = Grid.from_corner(shape, grid.voxel_mm, np.add(grid.low_mm, (0, 0, aside)))
        return whole.with_grid(box).cropped_to_shadow(_AIR_MM)

    def phantom(self, geometry: Geometry, draw: Draw) -> Phantom:
        drawn, rng = draw.field or draw.geometry, np.random.default_rng(draw.subject)
        depth, *field = drawn.grid.size_mm
        kind, thickness = rng.random(), max(depth - HEADROOM_MM - rng.random(), depth / 2)
        filled = rng.uniform(0.95, 1.4, 2) if kind > 1 - _TOO_LARGE else rng.uniform(0.87, 0.94, 2)
        size_mm = thickness, *(filled * field)
        breast = clinical_breast(
            drawn, rng, size_mm, oblique=kind < _OBLIQUE, table=self.tissues, gland_percent=self.gland_percent
        )
        lesions = list(breast.lesions)
        if rng.random() < _WITH_DENSE_OBJECT and lesions:
            z = rng.uniform(0.25, 0.8)
            y, x = np.exp(rng.uniform(-0.3, 1.1) + rng.normal(0, 0.15, 2)).tolist()
            lesions[-1] = replace(lesions[-1], kind="calcification", radii_mm=(z, y, x))
        return breast.with_lesions(lesions)


@dataclass(frozen=True, kw_only=True)
class ManyScannersScene(ClinicalScene):
    """Each batch also draws its scanner. Some arcs are lopsided, and some unevenly spaced."""

    arcs_deg: tuple[float, float] = (15.0, 60.0)
    views: tuple[int, int] = (9, 25)
    tilting: float = 0.35

    def __post_init__(self) -> None:
        super().__post_init__()
        arcs, views, tilting = self.arcs_deg, self.views, self.tilting
        if not (0 < arcs[0] <= arcs[1] <= 90 and 3 <= views[0] <= views[1] <= 200 and 0 <= tilting <= 1):
            raise InputError(
                "data.arcs_deg must be two rising angles of up to 90, data.views two rising counts from 3 to 200, and "
                f"data.tilting from 0 to 1. They are {list(arcs)}, {list(views)} and {tilting}."
            )

    def narrowing(self, arc_deg: float, rng: np.random.Generator) -> float:
        """How many times narrower than the geometry's the pixels and voxels are along the tube's travel."""
        return 1.0

    def scanner(self, geometry: Geometry, rng: np.random.Generator) -> Geometry:
        scanners = RandomScanners(self.arcs_deg, self.views, self.tilting)
        arc, views = scanners.sweep(rng)
        places = np.linspace(-0.5, 0.5, views)
        places[1:-1] += rng.uniform(-0.4, 0.4, views - 2) / (views - 1) * (rng.random() < 0.25)
        angles = arc * places + min(0.2 * arc, 6) * rng.uniform(-1, 1) * (rng.random() < 0.25)
        scale, (dz, dy, dx) = 1.2 ** rng.uniform(-1, 1), geometry.voxel_mm
        pixel_scale = scale * (rng.uniform(0.8, 1.35) if rng.random() < 0.35 else 1)
        narrowing = self.narrowing(arc, rng)
        pixel_mm = geometry.pixel_mm[0] * pixel_scale, geometry.pixel_mm[1] * pixel_scale / narrowing
        field_mm = (
            (rng.uniform(80, 130), rng.uniform(160, 240)) if rng.random() < 0.15 else (235, rng.uniform(230, 305))
        )
        scanner = scanners.scanner(rng, angles, field_mm, pixel_mm, (dz, dy * scale, dx / narrowing * scale))
        return replace(scanner.build(), binning=geometry.binning)
