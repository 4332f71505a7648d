"""The settings of `evaluate`, and the geometry that they choose for simulated cases."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from pydantic import Field

from dbt_lightning.analysis.comparison.tuning import Goal
from dbt_lightning.commands.read_scan import READING_KEYS
from dbt_lightning.commands.scanner import built, is_described, whole_scanner
from dbt_lightning.commands.settings import DetectorLike, GeometryLike, PathOrName, XRayLike, choice, refuse
from dbt_lightning.config import Folder
from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Geometry
from dbt_lightning.physics.materials import require
from dbt_lightning.physics.tissues import TissueTable
from dbt_lightning.simulation import Phantom
from dbt_lightning.simulation.acquisition import DEFAULT_PHOTONS
from dbt_lightning.simulation.breast import Recipe
from dbt_lightning.simulation.detection import check_photons

_LAPTOP_VOXELS = 300_000
_LAPTOP_VOXEL_VIEWS = 30_000_000


@dataclass(frozen=True, kw_only=True)
class Measuring:
    """How any case is prepared, and what is measured in it."""

    lesions: Path | None = None
    """A CSV file of lesions to mark in scans or to insert in phantoms: [scan,]kind,z_mm,y_mm,x_mm,diameter_mm."""
    subjects: list[str] | None = None
    """The subject of each file, where several are of one breast."""
    band_mm: tuple[float, float] | None = None
    """Only this range of y is measured, at full resolution."""
    correct: bool = True
    """False leaves the data as measured."""
    align: bool = True
    """False keeps a scan's geometry, also where motion or a misplaced axis is found."""
    density: bool = False
    """Whether to measure the glandularity, against the truth."""
    dose: bool = False
    """Whether to measure the mean glandular dose too."""
    dose_photons: Annotated[int, Field(ge=10_000, le=10**10)] = 500_000
    """The photon histories for each dose."""

    def __post_init__(self) -> None:
        if self.band_mm and (self.density or self.dose):
            raise InputError("Density and dose need the whole breast. Remove band_mm=, or density= and dose=.")
        if self.dose:
            require("xraylib", "spekpy")


@dataclass(frozen=True, kw_only=True)
class Breasts:
    """The procedural breasts on which the baselines are tuned, and which are the cases unless those are given."""

    validation_cases: Annotated[int, Field(ge=0, le=100)] = 2
    """The simulated breasts on which the baselines are tuned. With 0 they run as they are given."""
    tune_for: Goal = "psnr_db"
    """The measure for which they are tuned."""
    seed: Annotated[int, Field(ge=0, lt=100_000)] = 0
    """Determines the breasts and the noise."""
    recipe: Recipe = "lobular"
    """The breasts' texture."""
    tissues: TissueTable | None = None
    """The attenuation values. By default as the geometry suggests."""
    calcifications: Annotated[int, Field(ge=0, le=1000)] | None = None
    """So many specks are scattered in each case, in place of its own."""


@dataclass(frozen=True, kw_only=True)
class Simulation:
    """How the cases are simulated, where no scans are given."""

    cases: Annotated[int, Field(ge=1, le=10_000)] = 5
    """The number of procedural breasts, which come from the test split."""
    phantom: Phantom | PathOrName | Sequence[Phantom | PathOrName] | None = None
    """Your own phantoms, in place of those."""
    geometry: GeometryLike | None = None
    """The scanner. Simulated cases take the first checkpoint's, or mammo890i, and are binned to suit a laptop unless
    geometry.binning is given."""
    xray: XRayLike | None = None
    """The tube to simulate, or to correct scans for."""
    detector: DetectorLike | None = None
    """The detector to simulate. By default the ideal one."""
    photons: float | None = DEFAULT_PHOTONS
    """Per unbinned pixel in air. None gives no noise."""
    slice_mm: Annotated[float, Field(ge=0.05, le=20)] = 1.0
    """For a 2D geometry, the spacing of the coronal slices that are stacked for density and dose."""
    voxel_mm: list[float] | float | None = None
    """The phantoms' [dz,dy,dx], if their files do not say."""
    labels: dict[int | float | str, str] | None = None
    """What the phantoms' own labels stand for, as in `{0:air,5:fat}`."""
    axes: str | list[str] | None = None
    """The stored order of the axes, such as zxy for a phantom or [col,row,view] for a scan."""
    variable: str | None = None
    """The array's name in a MATLAB, HDF5 or .npz file."""

    def __post_init__(self) -> None:
        check_photons(self.photons)

    def chosen_geometry(self, trained: dict[str, Geometry], may_bin: bool, config_dir: Folder) -> tuple[Geometry, str]:
        """The geometry, and a phrase that says how it was chosen. `trained` has those of the trained methods."""
        base, changes = choice(self.geometry)
        first = next(iter(trained), None)
        if first and not is_described(self.geometry):
            if changes:
                raise InputError(
                    f"geometry.{min(changes)} needs a geometry to change. Add geometry=NAME, or remove it to use "
                    f"{first}'s own."
                )
            return trained[first], f"The geometry that {first} was trained on"
        scanner = whole_scanner(self.geometry, config_dir)
        geometry = built(scanner, self.geometry)
        if isinstance(base, Geometry) or "binning" in changes or scanner.binning > 1 or not may_bin:
            return geometry, f"Geometry {scanner.name}"
        if first:
            factor, aim = max(round(trained[first].voxel_mm[2] / geometry.voxel_mm[2]), 1), f"to suit {first}"
        else:
            most = min(_LAPTOP_VOXELS, _LAPTOP_VOXEL_VIEWS / geometry.views)
            factor = next((n for n in range(1, 64) if geometry.binned(n).grid.voxels <= most), 64)
            aim = "to suit a laptop"
        how = f" at geometry.binning={factor}, {aim}" if factor > 1 else ""
        return geometry.binned(factor), f"Geometry {scanner.name}{how}"


def refuse_idle(given: Collection[str], measuring: Measuring, has_scans: bool, has_phantoms: bool) -> None:
    """Refuse keys that were `given` and would do nothing."""
    of_scans = READING_KEYS - {"geometry", "xray", "axes", "variable"}
    if has_scans:
        idle = {"phantom", "voxel_mm", "labels", "cases", "photons", "detector", "calcifications", "slice_mm"}
        why = "scan= gives cases that are already made"
    elif has_phantoms:
        idle, why = {*of_scans, "cases"}, "each phantom= file makes one case"
    else:
        idle = {*of_scans, "voxel_mm", "labels", "axes", "variable", "subjects"}
        why = "there is no scan= or phantom= file to read"
    refuse(why, **dict.fromkeys(sorted(idle.intersection(given)), True))
    refuse("dose= is false", dose_photons="dose_photons" in given and not measuring.dose)
    refuse("density= and dose= are false", slice_mm="slice_mm" in given and not (measuring.density or measuring.dose))
