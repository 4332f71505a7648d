"""The settings of `trial`, and the scanners that they name."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Literal

from pydantic import Field

from dbt_lightning import config
from dbt_lightning.commands.methods import numbered
from dbt_lightning.commands.read_scan import sources
from dbt_lightning.commands.scanner import built, whole_scanner
from dbt_lightning.commands.settings import (
    Choice,
    DetectorLike,
    GeometryLike,
    PathOrName,
    XRayLike,
    choice,
    detector_of,
    tube_of,
)
from dbt_lightning.config import Folder
from dbt_lightning.correction.field.truncation import lies_on_support
from dbt_lightning.errors import InputError
from dbt_lightning.geometry.bands import Bands
from dbt_lightning.simulation.blur import check_blur
from dbt_lightning.simulation.exposure import check_beam
from dbt_lightning.simulation.phantom import PortablePhantom
from dbt_lightning.studies.systems import System
from dbt_lightning.studies.trial.breasts import Findings
from dbt_lightning.studies.trial.cases import PhantomMaker, Trial

_MAKERS = {
    "hologic": ("w_al", "hologic"),
    "ge": ("rh_ag", "ge"),
    "siemens": ("w_rh", "siemens"),
    "victre": ("w_rh", "siemens"),
}
"""The tube and the detector of a scanner whose name starts so."""

Size = Annotated[float, Field(ge=0.05, le=2)]
Dose = Annotated[float, Field(ge=1e-3, le=1e3)]
OwnPhantom = PortablePhantom | PathOrName | PhantomMaker


@dataclass(frozen=True, kw_only=True)
class Design:
    geometry: GeometryLike | list[GeometryLike] | None = None
    """A scanner or a list of them, by default hologic_dimensions. geometry.KEY changes them all."""
    dose: Annotated[list[Dose], Field(min_length=1, max_length=20)] | Dose = 1.0
    """One or several multiples of the usual dose."""
    breasts: Annotated[int, Field(ge=2, le=10_000)] = 12
    """How many are read. A resumed trial may raise it."""
    seed: Annotated[int, Field(ge=0, lt=2**32)] = 0
    """Determines the breasts and the noise."""
    xray: XRayLike | None = None
    """The tube. By default each maker's own."""
    detector: DetectorLike | None = None
    """The detector. By default each maker's own."""
    phantom: OwnPhantom | Sequence[OwnPhantom] | None = None
    """Your own phantoms, which are taken in turn in place of random breasts."""
    photons_per_mm2: Annotated[float, Field(ge=1e3, le=1e10)] = 1.2e7
    """The usual dose, in air over all views."""
    mass_mm: Annotated[tuple[Annotated[float, Field(ge=2, le=20)], ...], Field(min_length=1)] = (5.0, 7.0)
    """The diameters of the masses."""
    cluster_speck_mm: Annotated[tuple[Size, ...], Field(min_length=1)] = (0.1, 0.12)
    """The diameters of the specks in clusters."""
    speck_mm: tuple[Size, Size] = (0.15, 0.28)
    """The range of the single specks' diameters."""
    specks: Annotated[int, Field(ge=0, le=1000)] = 40
    """The single specks to search for in each breast."""
    false_specks: Annotated[float, Field(gt=0, le=50)] = 5.0
    """The false specks a breast at which the share that is found is reported."""
    tune_for: Literal["specks", "psnr_db"] | None = None
    """What the classical methods are first tuned for, on another breast. By default they run as they are given."""

    def trial(self, has_mammogram: bool, config_dir: Folder) -> Trial:
        bases, changes = choice(self.geometry)
        listed = bases if isinstance(bases, list | tuple) else [bases or "hologic_dimensions"]
        if not listed:
            raise InputError("geometry is an empty list. Name a scanner, such as geometry=hologic_dimensions.")
        systems = [self._system(Choice(base, changes | own), config_dir) for base, own in map(choice, listed)]
        names = numbered([system.name for system in systems])
        return Trial(
            systems=[replace(system, name=name) for system, name in zip(systems, names, strict=True)],
            doses=list(dict.fromkeys(map(float, self.dose if isinstance(self.dose, list) else [self.dose]))),
            photons_per_mm2=self.photons_per_mm2,
            findings=Findings(self.mass_mm, self.cluster_speck_mm, self.speck_mm, self.specks),
            phantoms=sources(self.phantom, "phantom") if self.phantom else [],
            has_mammogram=has_mammogram,
            seed=self.seed,
        )

    def _system(self, given: Choice, config_dir: Folder) -> System:
        scanner = whole_scanner(given, config_dir)
        whole = built(scanner, given)
        if whole.is_2d or whole.views < 2 or not (lies_on_support(whole) and Bands.possible(whole)):
            raise InputError(
                f"A trial needs tomosynthesis in 3D, with detector rows along y, and {scanner.name} is not that. For a "
                "single view, add mammogram to models=."
            )
        tube, panel = _MAKERS.get(scanner.name.split("_")[0], ("w_al", "ideal"))
        xray = config.xray(tube_of(self.xray, config_dir, tube))
        detector = detector_of(self.detector, config_dir, config.detector(panel))
        check_beam(xray, whole)
        check_blur(detector, whole)
        return System(scanner.name, whole, xray, detector)
