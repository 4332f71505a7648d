"""Where `evaluate` gets its cases. Every file is read and checked first, and then again when its turn comes."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Generic, NamedTuple, TypeVar

import numpy as np
import torch

from dbt_lightning._warnings import quietly
from dbt_lightning.analysis.comparison.cases import scattered_calcifications, with_and_without_lesions
from dbt_lightning.analysis.comparison.patient import Patient
from dbt_lightning.analysis.comparison.scoring import Case
from dbt_lightning.commands.evaluate_keys import Breasts, Measuring, Simulation
from dbt_lightning.commands.read_scan import Reader, sources
from dbt_lightning.commands.settings import beam_of, choice, detector_of, label_of
from dbt_lightning.commands.simulate import placed_phantom, warn_if_cut
from dbt_lightning.config import Folder
from dbt_lightning.correction.alignment.geometry_checks import require_geometry
from dbt_lightning.correction.beam.simulated import corrected_scan
from dbt_lightning.correction.mending import mend
from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Geometry, Grid
from dbt_lightning.geometry.bands import Band, Bands
from dbt_lightning.io import VolumeOptions, read_volume
from dbt_lightning.io.checksums import contents_digest
from dbt_lightning.io.digests import digest
from dbt_lightning.io.lesion_table import read_marks
from dbt_lightning.scan import Detector, Lesion, Scan
from dbt_lightning.simulation import Phantom, case_seed, random_breast
from dbt_lightning.simulation.detection import pixels_per_bin
from dbt_lightning.xray import XRay

log = logging.getLogger(__name__)

T = TypeVar("T")

_MARGIN_VOXELS = 16  # complete voxels beyond a band, which keep its own edge effects out of the measures
_CASES_A_SEED = 10_000
_TUNING_SPECKS = 8


class _Exposure(NamedTuple):
    """How a breast is scanned."""

    geometry: Geometry
    photons: float | None
    detector: Detector
    xray: XRay
    correct: bool


class Source(ABC):
    first_validation_case = 0

    def __init__(self, measuring: Measuring, breasts: Breasts, given: Sequence[object]) -> None:
        self.measuring, self.breasts = measuring, breasts
        self.names = names = [str(each) if isinstance(each, Path) else f"case {n}" for n, each in enumerate(given, 1)]
        self.notes: list[str] = []
        self.geometries: list[Geometry] = []
        self.labelled: list[_Exposure] = []
        self.dose_photons = measuring.dose_photons if measuring.dose else None
        self.marks = read_marks(measuring.lesions, names) if measuring.lesions else None
        self.subjects = measuring.subjects or names
        if len(self.subjects) != len(names):
            raise InputError(
                f"subjects= has {len(self.subjects)} names for {len(names)} files. Give one for each, in their order: "
                f"{', '.join(names[:5])}{', …' * (len(names) > 5)}."
            )

    @abstractmethod
    def case(self, index: int) -> Case: ...

    def inputs(self) -> dict[str, object]:
        """All that the cases depend on, as `digest` takes it."""
        return vars(self.measuring) | vars(self.breasts) | {"cases": self.names}

    @property
    def can_tune(self) -> bool:
        return bool(self.labelled and self.breasts.validation_cases)

    def validation(self) -> list[Scan]:
        """Procedural breasts to tune on, which are scanned as the first labelled case was."""
        breasts, (geometry, photons, detector, xray, correct) = self.breasts, self.labelled[0]
        used, grid = self._scanned(geometry)
        xray = replace(xray, scatter=bool(xray.scatter))  # tuning is not worth Monte Carlo's time

        def scan(seed: tuple[int, ...]) -> Scan:
            breast: Phantom = random_breast(geometry, seed, recipe=breasts.recipe, table=breasts.tissues)
            if breasts.tune_for.startswith("calcification"):
                count = breasts.calcifications or _TUNING_SPECKS
                breast = breast.with_lesions(scattered_calcifications(breast, grid, count, seed))
            return corrected_scan(breast, used, photons, detector, seed, xray, field=geometry, correct=correct)

        with quietly():
            return [scan(case_seed("val", self.first_validation_case + n)) for n in range(breasts.validation_cases)]

    def tuning_note(self) -> str:
        count, where = self.breasts.validation_cases, ", in the first labelled scan's geometry"
        cases = f"{count} simulated validation case{'s' * (count > 1)}{where * (len(self.geometries) > 1)}"
        return f"Baselines are tuned on {cases}, and never on the cases that are scored."

    def _marked(self, index: int, grid: Grid) -> list[Lesion] | None:
        return None if self.marks is None else [mark.on(grid) for mark in self.marks[self.names[index]]]

    def _warn_of_marks_outside(self, index: int, grid: Grid) -> None:
        for mark in self.marks[self.names[index]] if self.marks else ():
            center = np.array(mark.on(grid).center_mm)
            if ((center < grid.low_mm) | (center >= grid.high_mm)).any():
                spans = zip("zyx", grid.low_mm, grid.high_mm, strict=True)
                extent = ", ".join(f"{axis} from {low:.4g} to {high:.4g}" for axis, low, high in spans)
                log.warning(f"{mark.where} lies outside {self.names[index]} ({extent} mm): its measures are undefined.")

    def _band(self, geometry: Geometry) -> tuple[Band, tuple[int, int]] | None:
        """The band around `band_mm`, and the rows of its volume that lie in `band_mm`."""
        if not self.measuring.band_mm:
            return None
        (low, high), grid = self.measuring.band_mm, geometry.grid
        if not Bands.possible(geometry):
            raise InputError("band_mm needs a 3D geometry whose detector rows run along y. Remove it.")
        rows = np.flatnonzero((grid.axis_mm(1) >= low) & (grid.axis_mm(1) < high))
        if not len(rows):
            raise InputError(
                f"band_mm=[{low:g},{high:g}] holds no voxel. Give a rising range of y within "
                f"{grid.low_mm[1]:.4g} to {grid.high_mm[1]:.4g} mm."
            )
        start, stop = int(rows[0]), int(rows[-1]) + 1
        band = Bands(geometry).around(start, stop, _MARGIN_VOXELS)
        return band, (start - band.voxels.start, stop - band.voxels.start)

    def _scanned(self, geometry: Geometry) -> tuple[Geometry, Grid]:
        """The part of a geometry that is simulated, and the part of its volume that is measured."""
        band = self._band(geometry)
        return (band[0].geometry, band[0].geometry.grid.crop(1, *band[1])) if band else (geometry, geometry.grid)

    def _note_band(self) -> None:
        if self.measuring.band_mm:
            self.notes.append("Only the band from y = {:g} to {:g} mm is measured.".format(*self.measuring.band_mm))


class Simulated(Source):
    """Procedural breasts, or the user's phantoms. `trained` has the geometries of the trained methods."""

    def __init__(
        self,
        measuring: Measuring,
        breasts: Breasts,
        simulation: Simulation,
        trained: dict[str, Geometry],
        config_dir: Folder,
    ) -> None:
        geometry, how_chosen = simulation.chosen_geometry(trained, not measuring.band_mm, config_dir)
        self.simulation, self.given = simulation, sources(simulation.phantom, "phantom") if simulation.phantom else []
        super().__init__(measuring, breasts, self.given or [None] * simulation.cases)
        detector, xray = detector_of(simulation.detector, config_dir), beam_of(simulation.xray, config_dir)
        self.exposure = _Exposure(geometry, simulation.photons, detector, xray, measuring.correct)
        self.geometries, self.labelled = [geometry], [self.exposure]
        self.used, self.measured_grid = self._scanned(geometry)
        axes = simulation.axes and "".join(simulation.axes)
        self.options = VolumeOptions(simulation.voxel_mm, axes or None, simulation.labels, simulation.variable)
        self._phantom = _Latest(self._made)
        for index in range(len(self.names)) if self.given or breasts.calcifications or self.marks else ():
            self._phantom(index)
            self._warn_of_marks_outside(index, geometry.grid)
        count, photons = len(self.names), simulation.photons
        what = "phantom" if self.given else f"simulated {breasts.recipe} test breast"
        noise = "without noise" if photons is None else f"at {photons:,.0f} photons an unbinned pixel"
        panel = label_of(choice(simulation.detector).base, "ideal" if detector == Detector() else "given")
        self.notes += [f"{count} {what}{'s' * (count > 1)}, {noise}, with the {panel} detector."]
        self.notes += [f"{how_chosen}: {geometry}."]
        if not xray.is_ideal:
            state = "corrected for it" if measuring.correct else "left as measured"
            self.notes.append(f"X-rays: {xray}, with{'out' * (not xray.scatter)} scatter, and {state}.")
        self._note_band()

    def _seed(self, index: int) -> tuple[int, ...]:
        return case_seed("test", self.breasts.seed * _CASES_A_SEED + index)

    def inputs(self) -> dict[str, object]:
        phantoms = [digest(read_volume(each, self.options) if isinstance(each, Path) else each) for each in self.given]
        return vars(self.simulation) | super().inputs() | self.exposure._asdict() | {"phantom": phantoms}

    def _made(self, index: int) -> Phantom:
        breasts, geometry = self.breasts, self.exposure.geometry
        if self.given:
            phantom = placed_phantom(self.given[index], geometry, self.options, breasts.tissues)
            if isinstance(self.given[index], Path):
                warn_if_cut(phantom, geometry, self.names[index])
        else:
            phantom = random_breast(geometry, self._seed(index), recipe=breasts.recipe, table=breasts.tissues)
        if (marked := self._marked(index, geometry.grid)) is not None:
            return phantom.with_lesions(marked)
        if breasts.calcifications is not None:
            masses = [lesion for lesion in phantom.lesions if lesion.kind == "mass"]
            specks = scattered_calcifications(phantom, self.measured_grid, breasts.calcifications, self._seed(index))
            return phantom.with_lesions(masses + specks)
        return phantom

    def case(self, index: int) -> Case:
        (geometry, photons, detector, xray, correct), seed = self.exposure, self._seed(index)
        with quietly():
            phantom = self._phantom(index)
        scan, twin = with_and_without_lesions(phantom, self.used, photons, detector, seed, xray, geometry, correct)

        def scan_of(one_slice: Geometry, number: int) -> Scan:
            plain, tube = phantom.with_lesions(()), scan.xray or xray
            return corrected_scan(plain, one_slice, photons, detector, (*seed, number + 1), tube, correct=correct)

        patient, band = None, self._band(geometry)
        if self.measuring.density or self.measuring.dose:
            if geometry.is_2d:
                patient = Patient.of_slices(phantom, geometry, scan_of, self.simulation.slice_mm, self.dose_photons)
            else:
                patient = Patient.of_scan(twin or scan, self.dose_photons, phantom)
        return Case(scan, self.names[index], self.subjects[index], twin, band[1] if band else None, patient)


class Scans(Source):
    """The user's scans."""

    def __init__(self, measuring: Measuring, breasts: Breasts, given: Sequence[Scan | Path], reader: Reader) -> None:
        super().__init__(measuring, breasts, given)
        self.given, self.reader = given, reader
        self._scan = _Latest(lambda index: reader(given[index]))
        self.first_validation_case = breasts.seed * _CASES_A_SEED  # all that there is to draw
        uncorrected = 0
        for index, name in enumerate(self.names):
            scan = self._scan(index)
            with quietly():  # flipped views show before any correction, and should not stop the run hours into it
                require_geometry(scan, align=False, name=name)
            self._band(scan.geometry)
            self._warn_of_marks_outside(index, scan.geometry.grid)
            self.geometries += [scan.geometry] * (scan.geometry not in self.geometries)
            if scan.label is not None:
                blank = None if scan.blank_counts is None else float(torch.as_tensor(scan.blank_counts).float().mean())
                photons, correct = blank and blank / pixels_per_bin(scan.geometry), measuring.correct or scan.corrected
                self.labelled.append(_Exposure(scan.geometry, photons, scan.detector, scan.xray or XRay(), correct))
            uncorrected += not (scan.corrected or (scan.xray and (scan.xray.is_ideal or measuring.correct)))
        where = self.geometries[0] if len(self.geometries) == 1 else f"in {len(self.geometries)} geometries"
        self.notes.append(f"{len(given)} scan{'s' * (len(given) > 1)}, {len(self.labelled)} with a label: {where}.")
        if uncorrected:
            why = "their tube is unknown (xray= names it)" if measuring.correct else "correct=false"
            self.notes.append(f"Scatter and beam hardening are left in {uncorrected} of them: {why}.")
        if not self.labelled:
            self.notes.append("With no label, methods run untuned, and nothing here says how true a volume is.")
        self._note_band()

    def inputs(self) -> dict[str, object]:
        scans = [contents_digest(each) if isinstance(each, Path) else each for each in self.given]
        return super().inputs() | self.reader.inputs() | {"scan": scans}

    def case(self, index: int) -> Case:
        measuring, name, subject = self.measuring, self.names[index], self.subjects[index]
        with quietly():  # what a file had to say was said when it was checked
            scan = self._scan(index)
        scan = mend(scan, correct=measuring.correct, align=measuring.align)[0]  # whole, as scatter crosses bands
        scan = require_geometry(scan, align=measuring.align, name=name)
        if (marked := self._marked(index, scan.geometry.grid)) is not None:
            scan = replace(scan, lesions=tuple(marked))
        if band := self._band(scan.geometry):
            return Case(replace(scan.select_band(band[0]), whole=scan.coarse_whole()), name, subject, rows=band[1])
        patient = Patient.of_scan(scan, self.dose_photons) if measuring.density or measuring.dose else None
        return Case(scan, name, subject, extra_measures=patient)


class _Latest(Generic[T]):
    """A function of an index that remembers its last result, but not on its way to another process."""

    def __init__(self, make: Callable[[int], T]) -> None:
        self.make, self.last = make, dict[int, T]()

    def __call__(self, index: int) -> T:
        if index not in self.last:
            self.last.clear()
            self.last[index] = self.make(index)
        return self.last[index]

    def __getstate__(self) -> dict[str, object]:
        return {"make": self.make, "last": {}}
