"""The settings of `evaluate`, and the geometry that they choose for simulated cases."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field

from dbt_lightning._devices import Device
from dbt_lightning.analysis.comparison.tuning import Goal
from dbt_lightning.commands.read_scan import READING_KEYS
from dbt_lightning.commands.scanner import built, is_described, whole_scanner
from dbt_lightning.commands.settings import choice, refuse
from dbt_lightning.config import Folder
from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Geometry
from dbt_lightning.physics.tissues import TissueTable
from dbt_lightning.simulation.acquisition import DEFAULT_PHOTONS
from dbt_lightning.simulation.breast import Recipe
from dbt_lightning.simulation.detection import check_photons

_LAPTOP_VOXELS = 300_000
_LAPTOP_VOXEL_VIEWS = 30_000_000


@dataclass(kw_only=True)
class Evaluation:
    """`dbt evaluate --help` says what each key means."""

    native: bool = False
    device: Device | None = None
    projector: Any = None
    names: dict[str, str] | None = None
    phantom: Any = None
    geometry: Any = None
    xray: Any = None
    detector: Any = None
    correct: bool = True
    align: bool = True
    voxel_mm: list[float] | float | None = None
    axes: str | list[str] | None = None
    labels: dict[Any, str] | None = None
    variable: str | None = None
    lesions: Path | None = None
    subjects: list[str | int] | None = None
    cases: Annotated[int, Field(ge=1, le=10_000)] = 5
    validation_cases: Annotated[int, Field(ge=0, le=100)] = 2
    tune_for: Goal = "psnr_db"
    photons: float | None = DEFAULT_PHOTONS
    recipe: Recipe = "lobular"
    tissues: TissueTable | None = None
    calcifications: Annotated[int, Field(ge=0, le=1000)] | None = None
    band_mm: tuple[float, float] | None = None
    density: bool = False
    dose: bool = False
    dose_photons: Annotated[int, Field(ge=10_000, le=10**10)] = 500_000
    slice_mm: Annotated[float, Field(ge=0.05, le=20)] = 1.0
    seed: Annotated[int, Field(ge=0, lt=100_000)] = 0
    config_dir: Folder = None

    def check(self, given: Iterable[str], has_scans: bool) -> None:
        """Refuse keys that contradict each other, or that were `given` and would do nothing."""
        of_scans = READING_KEYS - {"geometry", "xray", "axes", "variable"}
        if has_scans:
            idle = {"phantom", "voxel_mm", "labels", "cases", "photons", "detector", "calcifications", "slice_mm"}
            why = "scan= gives cases that are already made"
        elif self.phantom:
            idle, why = {*of_scans, "cases"}, "each phantom= file makes one case"
        else:
            idle = {*of_scans, "voxel_mm", "labels", "axes", "variable", "subjects"}
            why = "there is no scan= or phantom= file to read"
        refuse(why, **dict.fromkeys(sorted(idle.intersection(given)), True))
        refuse("dose= is false", dose_photons="dose_photons" in given and not self.dose)
        refuse("density= and dose= are false", slice_mm="slice_mm" in given and not (self.density or self.dose))
        if self.lesions and self.calcifications is not None:
            raise InputError("lesions= and calcifications= both say where the lesions are. Give one of them.")
        if self.band_mm and (self.density or self.dose):
            raise InputError("Density and dose need the whole breast. Remove band_mm=, or density= and dose=.")
        if self.dose:
            from dbt_lightning.physics.materials import require

            require("xraylib", "spekpy")
        check_photons(self.photons)

    def simulated_geometry(self, first: str | None, trained: Geometry | None) -> tuple[Geometry, str]:
        """The geometry, and a phrase that says how it was chosen. The `first` trained method was `trained` on one."""
        base, changes = choice(self.geometry)
        if trained is not None and not is_described(self.geometry):
            if changes:
                raise InputError(
                    f"geometry.{min(changes)} needs a geometry to change. Add geometry=NAME, or remove it to use "
                    f"{first}'s own."
                )
            return trained, f"The geometry that {first} was trained on"
        scanner = whole_scanner(self.geometry, self.config_dir)
        geometry = built(scanner, self.geometry)
        if isinstance(base, Geometry) or "binning" in changes or scanner.binning > 1 or self.band_mm:
            return geometry, f"Geometry {scanner.name}"
        if trained is not None:
            factor, aim = max(round(trained.voxel_mm[2] / geometry.voxel_mm[2]), 1), f"to suit {first}"
        else:
            most = min(_LAPTOP_VOXELS, _LAPTOP_VOXEL_VIEWS / geometry.views)
            factor = next((n for n in range(1, 64) if geometry.binned(n).grid.voxels <= most), 64)
            aim = "to suit a laptop"
        how = f" at geometry.binning={factor}, {aim}" if factor > 1 else ""
        return geometry.binned(factor), f"Geometry {scanner.name}{how}"
