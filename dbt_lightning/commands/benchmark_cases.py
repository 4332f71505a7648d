"""The benchmark's suite. Whatever changes a case here, or its simulation, must raise `VERSION`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np
import scipy

from dbt_lightning import config
from dbt_lightning.analysis.comparison.cases import scattered_calcifications, with_and_without_lesions
from dbt_lightning.analysis.comparison.scoring import Case
from dbt_lightning.correction.beam.simulated import corrected_scan
from dbt_lightning.geometry import Geometry, Grid
from dbt_lightning.geometry.bands import Bands
from dbt_lightning.models import Method
from dbt_lightning.scan import Detector, Lesion
from dbt_lightning.simulation import Phantom
from dbt_lightning.simulation.exposure import check_beam
from dbt_lightning.simulation.power_law import PowerLawBreast, rounded_radii_mm
from dbt_lightning.xray import XRay

VERSION = 1
MASS_RADIUS_MM = 2.5

_PHOTONS_PER_MM2 = 4e6  # in air, over all views
_ERRORS = 0.5  # in what the correction is told: up to 0.5 kVp, 10% of the scatter, 1 mm and 2.5% of attenuation
_SITES_APART_MM, _SITE_DEPTH_MM = 14, 7
_SPECKS, _SPECK_DIAMETERS_MM, _BAND_MM, _BAND_MARGIN = 14, (0.2, 0.4), (3.0, 12.0), 12

Split = Literal["val", "test"]


class Site(NamedTuple):
    center_mm: tuple[float, float, float]
    has_mass: bool


@dataclass(frozen=True)
class System:
    """A scanner with its tube and detector."""

    name: str
    tube: str
    detector_name: str = "ideal"

    def geometry(self, box: Grid, voxel_mm: float | None) -> Geometry:
        """Binned to about these voxels, in a volume and on a part of the detector that hold the box."""
        scanner = replace(config.scanner(self.name), volume_shape=None)
        if self.name == "mammo890i":  # its config has a paper's crop, which is smaller than most breasts
            scanner = replace(scanner, detector_shape=(1152, 1472))
        whole = scanner.build(float(box.size_mm[0]))
        whole = whole.binned(round(voxel_mm / whole.voxel_mm[2])) if voxel_mm else whole
        grid = whole.grid
        first, last = (np.floor(grid.index_of(at)).astype(int).tolist() for at in (box.low_mm - 3, box.high_mm + 3))
        for axis in (1, 2):
            grid = grid.crop(axis, max(first[axis], 0), min(last[axis] + 1, grid.shape[axis]))
        return whole.with_grid(grid).cropped_to_shadow(12)

    @property
    def origin_mm(self) -> tuple[float, float, float]:
        return config.scanner(self.name).gap_mm or 0.0, 0.0, 0.0

    @property
    def detector(self) -> Detector:
        return config.detector(self.detector_name)

    @property
    def photons(self) -> float:
        """Per unbinned pixel and view, for the same exposure on every scanner."""
        scanner = config.scanner(self.name)
        return float(_PHOTONS_PER_MM2 * np.prod(scanner.pixel_mm) / scanner.views)


SYSTEMS = (
    System("hologic_dimensions", "w_al"),
    System("ge_senoclaire", "rh_ag", "indirect"),
    System("siemens_inspiration", "w_rh"),
    System("mammo890i", "w_al"),
)


@dataclass(frozen=True)
class Suite:
    voxel_mm: float
    """Of the whole breasts."""
    thicknesses_mm: tuple[float, ...]
    """A whole breast of each, on each system."""
    bands: int
    """Bands with calcifications at full resolution, on each of `speck_systems`."""
    speck_systems: tuple[System, ...]
    validation_cases: int = 1
    scatter: Literal[True, "monte_carlo"] = True
    systems: tuple[System, ...] = SYSTEMS

    def check(self, methods: Sequence[Method]) -> None:
        """Refuse, before any work, what cannot run on these scanners."""
        geometry = config.scanner(self.systems[0].name).build().binned(8)
        check_beam(self._tube(self.systems[0], "test"), geometry)
        for method in methods:
            method.model.check(geometry)

    def whole_breast(self, system: System, split: Split, index: int) -> tuple[Case, list[Site]]:
        """With masses at half of its sites."""
        seed = _seed(system, split, index, 0)
        rng = np.random.default_rng(seed)
        thickness = self.thicknesses_mm[index] if split == "test" else (55.0, 40.0, 70.0)[index]
        width = (110 + thickness) * rng.uniform(0.85, 1.1)
        breast = _breast(system, (thickness, width * rng.uniform(0.45, 0.58), width), rng)
        sites = _sites(breast, rng)
        masses = [Lesion("mass", site.center_mm, (MASS_RADIUS_MM,) * 3) for site in sites if site.has_mass]
        phantom, geometry = breast.with_lesions(masses), system.geometry(breast.box, self.voxel_mm)
        xray = self._tube(system, split)
        scan = corrected_scan(phantom, geometry, system.photons, system.detector, seed, xray, errors=_ERRORS)
        return Case(replace(scan, lesions=()), f"{system.name}, breast {index + 1}, {thickness:g} mm"), sites

    def band(self, system: System, split: Split, index: int) -> Case:
        """Near the chest wall of a small breast."""
        seed = _seed(system, split, index, 1)
        breast = _breast(system, (36.0, 45.0, 80.0), np.random.default_rng(seed))
        geometry = system.geometry(breast.box, None)
        case = speck_band(breast, geometry, system, self._tube(system, split), seed, _BAND_MM, _SPECKS)
        return replace(case, name=f"{system.name}, band {index + 1}")

    def _tube(self, system: System, split: Split) -> XRay:
        return XRay.named(system.tube, scatter=self.scatter if split == "test" else True)


SUITES = {
    "quick": Suite(1.0, (35, 55, 75), 2, SYSTEMS[:2]),
    "full": Suite(0.5, (25, 35, 45, 50, 55, 65, 75, 85), 4, SYSTEMS, 3, "monte_carlo"),
}


def speck_band(
    breast: Phantom,
    geometry: Geometry,
    system: System,
    xray: XRay,
    seed: tuple[int, ...],
    band_mm: tuple[float, float],
    count: int,
) -> Case:
    """The breast with so many calcifications in a range of y, and without them."""
    start, stop = (round((y - geometry.grid.low_mm[1]) / geometry.voxel_mm[1]) for y in band_mm)
    band = Bands(geometry).around(start, stop, _BAND_MARGIN)
    specks = scattered_calcifications(breast, geometry.grid.crop(1, start, stop), count, seed, _SPECK_DIAMETERS_MM)
    noise = system.photons, system.detector, seed
    scan, twin = with_and_without_lesions(breast.with_lesions(specks), band.geometry, *noise, xray, geometry)
    return Case(scan, "band", without_lesions=twin, rows=(start - band.voxels.start, stop - band.voxels.start))


def _seed(system: System, split: Split, index: int, kind: int) -> tuple[int, ...]:
    return VERSION, SYSTEMS.index(system), int(split == "test"), index, kind, 20


def _breast(system: System, size_mm: tuple[float, float, float], rng: np.random.Generator) -> PowerLawBreast:
    return PowerLawBreast(rounded_radii_mm(size_mm, rng), size_mm[0], system.origin_mm, rng.uniform(0.1, 0.5), rng)


def _sites(breast: PowerLawBreast, rng: np.random.Generator) -> list[Site]:
    """On a lattice in plane, each at a random depth well inside the breast."""
    grid = breast.box.with_voxels((1, 1, 1))
    deep = scipy.ndimage.minimum_filter(breast.background(grid) > 0.03, 2 * _SITE_DEPTH_MM + 1, mode="constant")
    lattice = slice(_SITE_DEPTH_MM + 1, None, _SITES_APART_MM)
    columns = [(y, x) for y in range(grid.shape[1])[lattice] for x in range(grid.shape[2])[lattice]]
    places = [(rng.choice(np.flatnonzero(deep[:, y, x])), y, x) for y, x in columns if deep[:, y, x].any()]
    centers = grid.point_at(rng.permutation(places) + rng.uniform(-0.5, 0.5, (len(places), 3)))
    return [Site(tuple(center), number % 2 == 0) for number, center in enumerate(centers.tolist())]
