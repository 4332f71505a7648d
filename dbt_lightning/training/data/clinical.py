"""Breasts of patients' sizes, on one scanner or on a new one for every batch."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Geometry, Grid, Scanner
from dbt_lightning.simulation import Phantom
from dbt_lightning.simulation.breast import clinical_breast, clinical_size_mm
from dbt_lightning.training.data.simulation import SimulatedScans
from dbt_lightning.training.data.source import Draw

_HEADROOM_MM = 3.0  # above the breast, for an overstated thickness
_AIR_MM = 8.0  # of detector around the volume's shadow, where the correction finds the level of air
_OBLIQUE, _TOO_LARGE, _WITH_DENSE_OBJECT = 0.12, 0.08, 0.35  # shares of the breasts


class ClinicalBreasts(SimulatedScans):
    """Compressed breasts 20 to 90 mm thick, whatever the depth of the geometry's volume.

    Each batch draws a size, and gets a volume and a part of the detector just large enough for it. Some breasts lie
    as in an oblique view, some are cut off by the volume's end, and some hold a large calcification or a marker.
    """

    def __init__(self, geometry: Geometry, **options: Any) -> None:
        if geometry.is_2d or geometry.is_ct:
            raise InputError("Breasts of patients' sizes need a 3D geometry with a limited arc, such as mammo890i.")
        if options.setdefault("recipe", "clinical") != "clinical":
            raise InputError("This data module draws only clinical breasts. For a recipe, add data=dbt_volumes.")
        options = {"thickness_error_mm": _HEADROOM_MM, "xray_errors": 0.4} | options
        super().__init__(geometry, **options)

    def scanner(self, rng: np.random.Generator) -> Geometry:
        """The whole field of the scanner of one batch."""
        return self.geometry

    def size_mm(self, rng: np.random.Generator) -> np.ndarray:
        """The thickness, length and width of one batch's breasts."""
        return clinical_size_mm(rng)

    def vary(self, rng: np.random.Generator) -> Geometry:
        size_mm, whole = self.size_mm(rng) * (1, 1.08, 1.1), self.scanner(rng)
        grid, size_mm[0] = whole.grid, size_mm[0] + _HEADROOM_MM
        shape = np.minimum(np.ceil(size_mm / grid.voxel_mm), (math.inf, *grid.shape[1:])).astype(int)
        aside = round((grid.shape[2] - shape[2]) * rng.uniform(0.3, 0.7)) * grid.voxel_mm[2]
        box = Grid.from_corner(shape, grid.voxel_mm, np.add(grid.low_mm, (0, 0, aside)))
        return whole.with_grid(box).cropped_to_shadow(_AIR_MM)

    def phantom_of(self, draw: Draw) -> Phantom:
        if type(self).phantom is not SimulatedScans.phantom:
            return self.phantom(draw.subject)
        geometry, rng = draw.field or draw.geometry, np.random.default_rng(draw.subject)
        depth, *field = geometry.grid.size_mm
        kind, thickness = rng.random(), max(depth - _HEADROOM_MM - rng.random(), depth / 2)
        filled = rng.uniform(0.95, 1.4, 2) if kind > 1 - _TOO_LARGE else rng.uniform(0.87, 0.94, 2)
        size_mm = thickness, *(filled * field)
        breast = clinical_breast(
            geometry, rng, size_mm, oblique=kind < _OBLIQUE, table=self.tissues, gland_percent=self.gland_percent
        )
        lesions = list(breast.lesions)
        if rng.random() < _WITH_DENSE_OBJECT and lesions:
            radii: Any = rng.uniform(0.25, 0.8), *np.exp(rng.uniform(-0.3, 1.1) + rng.normal(0, 0.15, 2)).tolist()
            lesions[-1] = replace(lesions[-1], kind="calcification", radii_mm=radii)
        return breast.with_lesions(lesions)


class ManyScanners(ClinicalBreasts):
    """`ClinicalBreasts` on a scanner that is drawn for each batch. Of `geometry`, only the sizes of pixels and voxels
    count, and those vary by about a fifth either way.

    Args:
        arcs_deg, views: the least and the most of each. Some arcs are lopsided, and some unevenly spaced.
        tilting: the share of the scanners whose detector follows the tube in part.
    """

    range_samples = 96

    def __init__(
        self,
        geometry: Geometry,
        *,
        arcs_deg: tuple[float, float] = (15.0, 60.0),
        views: tuple[int, int] = (9, 25),
        tilting: float = 0.35,
        **options: Any,
    ) -> None:
        if not (0 < arcs_deg[0] <= arcs_deg[1] <= 90 and 3 <= views[0] <= views[1] <= 200 and 0 <= tilting <= 1):
            raise InputError(
                "data.arcs_deg must be two rising angles of up to 90, data.views two rising counts from 3 to 200, and "
                f"data.tilting from 0 to 1. They are {list(arcs_deg)}, {list(views)} and {tilting}."
            )
        super().__init__(geometry, **options)
        self.arcs_deg, self.views, self.tilting = tuple(arcs_deg), tuple(views), tilting

    def identity(self) -> tuple[Any, ...]:
        return *super().identity(), self.arcs_deg, self.views, self.tilting

    def narrowing(self, arc_deg: float, rng: np.random.Generator) -> float:
        """How many times narrower than `geometry`'s the pixels and voxels are along the tube's travel."""
        return 1.0

    def scanner(self, rng: np.random.Generator) -> Geometry:
        # A margin that is clipped off again gives the ends of the range their due, and clinical scanners lie there.
        narrowest, widest = self.arcs_deg
        arc = float(np.clip(narrowest * (widest / narrowest) ** rng.uniform(-0.1, 1.03), narrowest, widest))
        fewest, most = self.views
        views = min(max(int(rng.integers(fewest - 1, most + 2)), fewest), most)
        places = np.linspace(-0.5, 0.5, views)
        places[1:-1] += rng.uniform(-0.4, 0.4, views - 2) / (views - 1) * (rng.random() < 0.25)
        angles = arc * places + min(0.2 * arc, 6) * rng.uniform(-1, 1) * (rng.random() < 0.25)
        scale, (dz, dy, dx) = 1.2 ** rng.uniform(-1, 1), self.geometry.voxel_mm
        pixel_mm = np.multiply(self.geometry.pixel_mm, scale * (rng.uniform(0.8, 1.35) if rng.random() < 0.35 else 1))
        narrowing = self.narrowing(arc, rng)
        pixel_mm[1], dx = pixel_mm[1] / narrowing, dx / narrowing
        field_mm = (
            (rng.uniform(80, 130), rng.uniform(160, 240)) if rng.random() < 0.15 else (235, rng.uniform(230, 305))
        )
        rows, cols = np.ceil(field_mm / pixel_mm).astype(int).tolist()
        scanner = Scanner(
            source_to_detector_mm=rng.uniform(620, 720),
            pivot_mm=rng.uniform(0, 60),
            gap_mm=rng.uniform(0, 28),
            angles_deg=angles[:: rng.choice([-1, 1])].tolist(),
            detector_turn=rng.uniform(0.1, 0.4) * (rng.random() < self.tilting),
            detector_shape=(rows, cols),
            pixel_mm=tuple(pixel_mm.tolist()),
            voxel_mm=(dz, dy * scale, dx * scale),
        )
        return replace(scanner.build(), binning=self.geometry.binning)
