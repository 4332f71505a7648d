"""Whole breasts with realistic lesions, and the less usual objects that a scanner also sees."""

from dataclasses import dataclass

import numpy as np

from dbt_lightning.geometry import Geometry
from dbt_lightning.lesion import Lesion
from dbt_lightning.models.universal.two_stage import narrowing
from dbt_lightning.simulation import LesionGenerator, Phantom
from dbt_lightning.simulation.flaws import SILICONE_PER_MM
from dbt_lightning.simulation.slab import Slab
from dbt_lightning.training.data.clinical import ManyScannersScene
from dbt_lightning.training.data.source import Draw

_OFF_THE_DETECTOR, _SLABS, _IMPLANTS = 0.15, 0.05, 0.06  # shares of the cases
_SMALLER, _BINNED = 0.8, 0.25
_SALINE_PER_MM = 0.082  # at 20 keV, from NIST's tables


@dataclass(frozen=True, kw_only=True)
class VariedScene(ManyScannersScene):
    """Adds realistic lesions, implants, slabs, and breasts that run off the detector."""

    def size_mm(self, rng: np.random.Generator) -> np.ndarray:
        """Most breasts are made smaller in plane. Their tissue is the same, and more steps fit into an hour."""
        size_mm = super().size_mm(rng)
        smaller = np.maximum(size_mm * rng.uniform((1, 0.45, 0.6), (1, 0.8, 0.9)), size_mm[0] * np.array([1, 0.7, 1.5]))
        return np.minimum(smaller, size_mm) if rng.random() < _SMALLER else size_mm

    def narrowing(self, arc_deg: float, rng: np.random.Generator) -> float:
        """A binned scan's pixels allow less of it."""
        return float(narrowing(arc_deg) ** (rng.random() if rng.random() < _BINNED else 1))

    def vary(self, geometry: Geometry, rng: np.random.Generator) -> Geometry:
        geometry = super().vary(geometry, rng)
        rows = round(geometry.detector_shape[0] * rng.uniform(0.45, 0.8))
        return geometry.select_rows(0, rows) if rng.random() < _OFF_THE_DETECTOR else geometry

    def phantom(self, geometry: Geometry, draw: Draw) -> Phantom:
        grid, rng = (draw.field or draw.geometry).grid, np.random.default_rng((*draw.subject, 27))
        phantom, kind, make = super().phantom(geometry, draw), rng.random(), LesionGenerator(rng)
        size_mm = np.array([phantom.thickness_mm, *grid.size_mm[1:]])
        origin_mm = np.array([*grid.low_mm[:2], grid.center_mm[2]])
        if kind < _SLABS:
            size_mm[1:] *= rng.uniform(0.6, 0.93, 2)
            slab = Slab(size_mm.tolist(), origin_mm.tolist(), rng.uniform(0.048, 0.085), rng.random() < 0.5)
            return slab.with_lesions([make.speck(at) for at in make.places(slab, grid, int(rng.integers(6)))])
        lesions = []
        for at in make.places(phantom, grid, int(rng.integers(14)), under_skin_mm=7):
            lesions.append(make.mass(at, min(4 * 5 ** (rng.random() ** 1.6), 0.5 * size_mm[0])))
        for at in make.places(phantom, grid, int(rng.integers(3)), under_skin_mm=7):
            lesions.insert(0, make.distortion(at) if rng.random() < 0.5 else make.asymmetry(at))
        for at in make.places(phantom, grid, int(rng.integers(8))):
            lesions += self._calcifications(make, at)
        if kind > 1 - _IMPLANTS:
            radii_mm = size_mm * rng.uniform((0.3, 0.25, 0.2), (0.42, 0.55, 0.32))
            center_mm = np.add(origin_mm, (size_mm[0] / 2, radii_mm[1] * rng.uniform(-0.2, 0.3), 0))
            filling = SILICONE_PER_MM if rng.random() < 0.6 else _SALINE_PER_MM
            lesions.append(Lesion("mass", tuple(center_mm), tuple(radii_mm), attenuation_per_mm=filling))
        return phantom.with_lesions(lesions).with_variation(rng.uniform(0.1, 3), draw.subject)

    @staticmethod
    def _calcifications(make: LesionGenerator, at: np.ndarray) -> list[Lesion]:
        kind = make.rng.random()
        if kind < 0.25:
            return make.cluster(at) if kind < 0.18 else make.line(at)
        return [make.speck(at) if kind < 0.8 else make.coarse(at) if kind < 0.93 else make.vascular(at)]
