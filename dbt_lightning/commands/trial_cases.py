"""The settings of `trial`, and the work on one of its cases: one breast on one scanner, for every dose and method."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field
from torch import Tensor

from dbt_lightning import config
from dbt_lightning._devices import Device
from dbt_lightning._warnings import collecting
from dbt_lightning.analysis.comparison.results import diameter_mm
from dbt_lightning.analysis.trial import breasts, reading
from dbt_lightning.analysis.trial.results import Arm
from dbt_lightning.analysis.trial.scans import BandScans
from dbt_lightning.commands.scanner import built, whole_scanner
from dbt_lightning.commands.settings import Choice, choice, detector_of, tube_of
from dbt_lightning.config import Folder
from dbt_lightning.correction.field.truncation import lies_on_support
from dbt_lightning.detector import Detector
from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Geometry
from dbt_lightning.geometry.bands import Bands
from dbt_lightning.io import read_volume
from dbt_lightning.models import Method
from dbt_lightning.simulation import VoxelPhantom
from dbt_lightning.simulation.blur import check_blur
from dbt_lightning.simulation.exposure import check_beam
from dbt_lightning.studies.case_files import Arrays
from dbt_lightning.xray import XRay

MAMMOGRAM = "mammogram"

_MAKERS = {
    "hologic": ("w_al", "hologic"),
    "ge": ("rh_ag", "ge"),
    "siemens": ("w_rh", "siemens"),
    "victre": ("w_rh", "siemens"),
}
"""The tube and the detector of a scanner whose name starts so."""

Size = Annotated[float, Field(ge=0.05, le=2)]
Dose = Annotated[float, Field(ge=1e-3, le=1e3)]


@dataclass(kw_only=True)
class Design:
    """`dbt trial --help` says what each key means."""

    geometry: Any = "hologic_dimensions"
    dose: Annotated[list[Dose], Field(min_length=1, max_length=20)] | Dose = 1.0
    breasts: Annotated[int, Field(ge=2, le=10_000)] = 12
    seed: Annotated[int, Field(ge=0, lt=2**32)] = 0
    xray: Any = None
    detector: Any = None
    phantom: Any = None
    photons_per_mm2: Annotated[float, Field(ge=1e3, le=1e10)] = 1.2e7
    mass_mm: Annotated[tuple[Annotated[float, Field(ge=2, le=20)], ...], Field(min_length=1)] = (5.0, 7.0)
    cluster_speck_mm: Annotated[tuple[Size, ...], Field(min_length=1)] = (0.1, 0.12)
    speck_mm: tuple[Size, Size] = (0.15, 0.28)
    specks: Annotated[int, Field(ge=0, le=1000)] = 40
    false_specks: Annotated[float, Field(gt=0, le=50)] = 5.0
    tune_for: Literal["specks", "psnr_db"] | None = None
    names: dict[str, str] | None = None
    device: Device | None = None
    projector: Any = None
    config_dir: Folder = None

    @property
    def doses(self) -> list[float]:
        return list(dict.fromkeys(map(float, self.dose if isinstance(self.dose, list) else [self.dose])))


@dataclass(frozen=True)
class System:
    """A scanner with its tube and its detector."""

    name: str
    geometry: Callable[[float], Geometry]
    """Its whole field, for a breast of this thickness."""
    xray: XRay
    detector: Detector


def systems(design: Design) -> list[System]:
    """Keys such as `geometry.binning` apply to every scanner of a list."""
    bases, changes = choice(design.geometry)
    listed = [choice(each) for each in (bases if isinstance(bases, list | tuple) else [bases or Design.geometry])]
    found = [_system(Choice(base, changes | own), design) for base, own in listed]
    if not found:
        raise InputError("geometry is an empty list. Name a scanner, such as geometry=hologic_dimensions.")
    names = [system.name for system in found]
    return [
        s if names.count(s.name) == 1 else replace(s, name=f"{s.name}_{names[: n + 1].count(s.name)}")
        for n, s in enumerate(found)
    ]


def _system(given: Choice, design: Design) -> System:
    scanner = whole_scanner(given, design.config_dir)
    sample = built(scanner, given)
    if sample.is_2d or sample.views < 2 or not (lies_on_support(sample) and Bands.possible(sample)):
        raise InputError(
            f"A trial needs tomosynthesis in 3D, with detector rows along y, and {scanner.name} is not that. For a "
            "single view, add mammogram to models=."
        )

    def geometry(thickness_mm: float) -> Geometry:
        grid = sample.grid
        return sample.with_grid(grid.crop(0, 0, int(np.ceil(thickness_mm / grid.voxel_mm[0] - 1e-6))))

    tube, panel = _MAKERS.get(scanner.name.split("_")[0], ("w_al", "ideal"))
    xray = config.xray(tube_of(design.xray, design.config_dir, tube))
    detector = detector_of(design.detector, design.config_dir, config.detector(panel))
    check_beam(xray, sample)
    check_blur(detector, sample)
    return System(scanner.name, geometry, xray, detector)


@dataclass(frozen=True)
class Trial:
    design: Design
    systems: list[System]
    phantoms: list[Any]
    """The user's own, which the breasts take in turn."""

    def scans(self, scanner: int, index: int, split: int = 0) -> BandScans:
        """A breast is the same on every scanner. Those of `split` 1 are for tuning, and are never read."""
        design, system = self.design, self.systems[scanner]
        seed = design.seed, index, split, 26
        rng, grid = np.random.default_rng(seed), system.geometry(1).grid
        origin_mm = float(grid.low_mm[0]), float(grid.low_mm[1]), grid.center_mm[2]
        largest_mm = np.min([each.geometry(1).grid.size_mm[1:] for each in self.systems], 0).tolist()
        if self.phantoms and not split:
            phantom = self.phantoms[index % len(self.phantoms)]
            phantom = read_volume(phantom) if isinstance(phantom, Path) else phantom
            phantom = (
                phantom.placed(system.geometry(1)) if isinstance(phantom, VoxelPhantom) else phantom(origin_mm, rng)
            )
            if (excess := (getattr(phantom, "box", None) or phantom.grid).size_mm[1:] - largest_mm).max() > 0:
                raise InputError(
                    f"A phantom is {excess.max():.0f} mm larger than a scanner's field. Check its voxel size."
                )
        else:
            phantom = breasts.random_phantom(index + 2 * split, origin_mm, largest_mm, rng)
        findings = breasts.Findings(design.mass_mm, design.cluster_speck_mm, design.speck_mm, design.specks)
        breast = breasts.with_findings(phantom, findings, rng)
        whole = system.geometry(phantom.thickness_mm)
        return BandScans.of(breast, whole, system.xray, system.detector, design.photons_per_mm2, seed)

    def case(self, scanner: int, index: int, methods: dict[float, list[Method | None]]) -> Arrays:
        """`methods` has each dose's, with None for the mammogram."""
        scans = self.scans(scanner, index)
        breast = scans.breast
        found: dict[str, Any] = {
            "gland_share": breast.gland_share,
            "searched_share": breast.searched_share,
            "mass_mm": [round(diameter_mm(mass), 3) for mass in breast.masses],
            "cluster_mm": [diameter_mm(cluster[0]) for cluster in breast.clusters],
            "speck_mm": [diameter_mm(speck) for speck in breast.specks],
        }
        with collecting() as warnings:
            for dose, listed in methods.items():
                if None in listed:
                    found |= _readings(scans.mammogram, dose, {MAMMOGRAM: None})
                if reconstructed := {method.name: method for method in listed if method}:
                    found |= _readings(scans, dose, reconstructed)
        return {key: np.asarray(value) for key, value in found.items()} | {"warnings": np.array(warnings, str)}


def _readings(scans: BandScans, dose: float, methods: dict[str, Any]) -> Arrays:
    breast, layout = scans.breast, reading.Layout.of(scans.breast, scans.geometry)
    found: Arrays = {}
    with_whole = any(method and method.model.needs_whole_breast for method in methods.values())
    for state, has_lesions in (("absent", False), ("present", True)):
        scan = scans.scan(has_lesions, dose, with_whole=with_whole)
        for name, method in methods.items():
            image: Tensor = method(scan) if method else scan.projections
            if not image.sum().isfinite():
                raise InputError(f"{name} diverged: its result holds NaN. Check the model's settings.")
            arm = Arm("", dose, name, 0)
            found |= {arm.key(state, key): v for key, v in reading.read(image, layout, breast, has_lesions).items()}
        if breast.specks:
            spots = reading.search(scans.limit(scan), layout, breast, has_lesions)["spots"]
            found[arm.key(state, "spots", limit=True)] = spots
    return found
