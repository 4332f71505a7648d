"""The benchmark's suite. Whatever changes a case here, or its simulation, must raise its entry in `VERSIONS`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, NamedTuple

import numpy as np
import scipy
from torch import Tensor

from dbt_lightning import config
from dbt_lightning.analysis.comparison.cases import scattered_calcifications, with_and_without_lesions
from dbt_lightning.analysis.comparison.scoring import Case
from dbt_lightning.analysis.comparison.tuning import Goal
from dbt_lightning.analysis.measures.hotelling import Observer, channel_responses
from dbt_lightning.analysis.measures.metrics import Truth
from dbt_lightning.analysis.measures.shares import owners
from dbt_lightning.analysis.measures.statistics import Interval
from dbt_lightning.correction.beam.simulated import corrected_scan
from dbt_lightning.geometry import Geometry, Grid
from dbt_lightning.geometry.bands import Bands
from dbt_lightning.models import Method
from dbt_lightning.physics.tissues import Tissue, attenuation_per_mm
from dbt_lightning.scan import Lesion, Scan
from dbt_lightning.simulation import Phantom
from dbt_lightning.simulation.exposure import check_beam
from dbt_lightning.studies.case_files import Arrays
from dbt_lightning.studies.comparing import measured
from dbt_lightning.studies.study import Arms, Condition, Study
from dbt_lightning.studies.systems import CORRECTION_ERRORS, System, held_out_breast, photons_per_pixel
from dbt_lightning.xray import XRay

VERSIONS = {1: "1.1", 2: "2.1"}
"""Of each suite. The first versions, 1 and 2, had gland from thresholded noise."""

_PHOTONS_PER_MM2 = 4e6  # in air, over all views
_MASS_RADIUS_MM, _SITES_APART_MM, _SITE_DEPTH_MM = 2.5, 14, 7
_CHANNELS, _CHANNEL_WIDTH_MM, _REGION_MM = 6, 5.0, 7.0  # the observer reads this far to each side of a site
_SPECKS, _SPECK_DIAMETERS_MM, _BAND_MM, _BAND_MARGIN = 14, (0.2, 0.4), (3.0, 12.0), 12

Split = Literal["val", "test"]


class Site(NamedTuple):
    center_mm: tuple[float, float, float]
    has_mass: bool


def _system(name: str, tube: str, detector: str = "ideal") -> System:
    scanner = replace(config.scanner(name), volume_shape=None)
    if name == "mammo890i":  # its config has a paper's crop, which is smaller than most breasts
        scanner = replace(scanner, detector_shape=(1152, 1472))
    return System(name, scanner.build(), XRay.named(tube, scatter=True), config.detector(detector))


SYSTEMS = (
    _system("hologic_dimensions", "w_al"),
    _system("ge_senoclaire", "rh_ag", "indirect"),
    _system("siemens_inspiration", "w_rh"),
    _system("mammo890i", "w_al"),
)


def geometry_for(system: System, box: Grid, voxel_mm: float | None = None) -> Geometry:
    """Binned to about these voxels, in a volume and on a part of the detector that hold the box."""
    return system.holding(box, float(box.size_mm[0]), 3, _binning(system, voxel_mm)).cropped_to_shadow(12)


def _binning(system: System, voxel_mm: float | None) -> int:
    return round(voxel_mm / system.whole.voxel_mm[2]) if voxel_mm else 1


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

    def study(self) -> Study:
        """Methods are tuned for each scanner: for PSNR on whole breasts, and for d′ on bands."""
        geometries = [each.whole.binned(_binning(each, self.voxel_mm)) for each in self.systems]
        check_beam(self._tube(self.systems[0], "test"), geometries[0])
        conditions, cases = {}, dict[str, Callable[[Arms], Arrays]]()
        tasks: list[tuple[str, Goal, Sequence[System], int]] = [
            ("breast", "psnr_db", self.systems, len(self.thicknesses_mm)),
            ("band", "calcification_d_prime", self.speck_systems, self.bands),
        ]
        for task, goal, systems, count in tasks:
            read = self._read_breast if task == "breast" else self._read_band
            for system in systems:
                name, where = f"tuning_{system.name}_{task}s", f"for {task}s on {system.name}"
                conditions[name] = Condition(partial(self._validation, task, system), goal, where)
                cases |= {f"{system.name}_{task}_{n + 1}": partial(read, system, n, name) for n in range(count)}
        return Study(conditions=conditions, cases=cases, geometries=geometries + [s.whole for s in self.speck_systems])

    def whole_breast(self, system: System, split: Split, index: int) -> tuple[Case, list[Site]]:
        """With masses at half of its sites."""
        seed = _seed(system, split, index, 0)
        rng = np.random.default_rng(seed)
        thickness = self.thicknesses_mm[index] if split == "test" else (55.0, 40.0, 70.0)[index]
        width = (110 + thickness) * rng.uniform(0.85, 1.1)
        breast = held_out_breast((thickness, width * rng.uniform(0.45, 0.58), width), system.origin_mm, rng)
        sites = _sites(breast, breast.box, rng)
        masses = [Lesion("mass", site.center_mm, (_MASS_RADIUS_MM,) * 3) for site in sites if site.has_mass]
        phantom, geometry = breast.with_lesions(masses), geometry_for(system, breast.box, self.voxel_mm)
        photons, xray = photons_per_pixel(_PHOTONS_PER_MM2, system.whole), self._tube(system, split)
        scan = corrected_scan(phantom, geometry, photons, system.detector, seed, xray, errors=CORRECTION_ERRORS)
        return Case(replace(scan, lesions=()), f"{system.name}, breast {index + 1}, {thickness:g} mm"), sites

    def band(self, system: System, split: Split, index: int) -> Case:
        """Near the chest wall of a small breast."""
        seed = _seed(system, split, index, 1)
        breast = held_out_breast((36.0, 45.0, 80.0), system.origin_mm, np.random.default_rng(seed))
        exposed = replace(system, xray=self._tube(system, split))
        case = speck_band(breast, geometry_for(system, breast.box), exposed, seed, _BAND_MM, _SPECKS)
        return replace(case, name=f"{system.name}, band {index + 1}")

    def _tube(self, system: System, split: Split) -> XRay:
        return replace(system.xray, scatter=self.scatter) if split == "test" else system.xray

    def _validation(self, task: str, system: System) -> list[Scan]:
        return [
            (self.whole_breast(system, "val", n)[0] if task == "breast" else self.band(system, "val", n)).scan
            for n in range(self.validation_cases)
        ]

    def _read_breast(self, system: System, index: int, condition: str, arms: Arms) -> Arrays:
        """Beside the usual measures, the gland error and the observer's channel responses at each site."""
        case, sites = self.whole_breast(system, "test", index)
        assert case.scan.label is not None
        grid, regions = case.scan.geometry.grid, {"has_mass": np.array([site.has_mass for site in sites])}
        truth = Truth(case.scan.label, grid)
        fat, gland = attenuation_per_mm()[[Tissue.ADIPOSE, Tissue.GLAND]].tolist()

        def observe(method: Method, volume: Tensor) -> dict[str, float]:
            regions[f"{method.name}/responses"] = np.array([_responses(volume, grid, s.center_mm) for s in sites])
            error = abs(float((volume - truth.label)[truth.interior].mean()))
            return {"gland_error_points": 100 * error / (gland - fat)}

        is_last = index + 1 == len(self.thicknesses_mm)
        return measured(replace(case, extra_measures=observe), arms[condition], with_volumes=is_last) | regions

    def _read_band(self, system: System, index: int, condition: str, arms: Arms) -> Arrays:
        return measured(self.band(system, "test", index), arms[condition], with_volumes=False)


SUITES = {
    "quick": Suite(1.0, (35, 55, 75), 2, SYSTEMS[:2]),
    "full": Suite(0.5, (25, 35, 45, 50, 55, 65, 75, 85), 4, SYSTEMS, 3, "monte_carlo"),
}


def mass_auc(breasts: Sequence[Arrays], method: str) -> Interval:
    """From the readings of all whole breasts."""
    has_mass, responses = ([each[key] for each in breasts] for key in ("has_mass", f"{method}/responses"))
    return Observer(np.concatenate(responses), np.concatenate(has_mass), owners(has_mass)).auc().interval()


def speck_band(
    breast: Phantom, geometry: Geometry, system: System, seed: tuple[int, ...], band_mm: tuple[float, float], count: int
) -> Case:
    """The breast with so many calcifications in a range of y, and without them."""
    start, stop = (round((y - geometry.grid.low_mm[1]) / geometry.voxel_mm[1]) for y in band_mm)
    band = Bands(geometry).around(start, stop, _BAND_MARGIN)
    specks = scattered_calcifications(breast, geometry.grid.crop(1, start, stop), count, seed, _SPECK_DIAMETERS_MM)
    exposure = photons_per_pixel(_PHOTONS_PER_MM2, system.whole), system.detector, seed, system.xray
    scan, twin = with_and_without_lesions(breast.with_lesions(specks), band.geometry, *exposure, geometry)
    return Case(scan, "band", without_lesions=twin, rows=(start - band.voxels.start, stop - band.voxels.start))


def _seed(system: System, split: Split, index: int, kind: int) -> tuple[int, ...]:
    return 1, [each.name for each in SYSTEMS].index(system.name), int(split == "test"), index, kind, 20


def _sites(breast: Phantom, box: Grid, rng: np.random.Generator) -> list[Site]:
    """On a lattice in plane, each at a random depth well inside the breast."""
    grid = box.with_voxels((1, 1, 1))
    deep = scipy.ndimage.minimum_filter(breast.background(grid) > 0.03, 2 * _SITE_DEPTH_MM + 1, mode="constant")
    lattice = slice(_SITE_DEPTH_MM + 1, None, _SITES_APART_MM)
    columns = [(y, x) for y in range(grid.shape[1])[lattice] for x in range(grid.shape[2])[lattice]]
    places = [(rng.choice(np.flatnonzero(deep[:, y, x])), y, x) for y, x in columns if deep[:, y, x].any()]
    centers = grid.point_at(rng.permutation(places) + rng.uniform(-0.5, 0.5, (len(places), 3)))
    return [Site(tuple(center), number % 2 == 0) for number, center in enumerate(centers.tolist())]


def _responses(volume: Tensor, grid: Grid, center_mm: Sequence[float]) -> np.ndarray:
    """In the slice through the site."""
    z = int(np.floor(grid.index_of(center_mm)[0] + 0.5))
    y, x = (grid.axis_mm(axis) - center_mm[axis] for axis in (1, 2))
    return np.asarray(channel_responses(volume[z : z + 1].numpy(), y, x, _CHANNEL_WIDTH_MM, _CHANNELS, _REGION_MM)[0])
