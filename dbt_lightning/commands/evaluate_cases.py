"""Where `evaluate` gets its cases. Every file is read and checked first, and then again when its turn comes."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from dbt_lightning._warnings import quietly
from dbt_lightning.analysis.comparison.cases import scattered_calcifications, with_and_without_lesions
from dbt_lightning.analysis.comparison.patient import Patient
from dbt_lightning.analysis.comparison.scoring import Case
from dbt_lightning.commands.evaluate_keys import Evaluation
from dbt_lightning.commands.read_scan import Reader, sources
from dbt_lightning.commands.settings import beam_of, choice, detector_of, label_of
from dbt_lightning.commands.simulate import placed_phantom, warn_if_cut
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

_MARGIN_VOXELS = 16  # complete voxels beyond a band, which keep its own edge effects out of the measures
_CASES_A_SEED = 10_000
_TUNING_SPECKS = 8


class Source(ABC):
    first_validation_case = 0

    def __init__(self, config: Evaluation, names: list[str]) -> None:
        self.config, self.names = config, names
        self.notes: list[str] = []
        self.geometries: list[Geometry] = []
        self.dose_photons = config.dose_photons if config.dose else None
        self.marks = read_marks(config.lesions, names) if config.lesions else None
        self.subjects = [str(subject) for subject in config.subjects or names]
        if len(self.subjects) != len(names):
            raise InputError(
                f"subjects= has {len(self.subjects)} names for {len(names)} files. Give one for each, in their order: "
                f"{', '.join(names[:5])}{', …' * (len(names) > 5)}."
            )

    def say(self, note: str) -> None:
        self.notes.append(note)
        log.info(note)

    def case(self, index: int) -> Case:
        return replace(self._case(index), subject=self.subjects[index])

    @abstractmethod
    def _case(self, index: int) -> Case: ...

    @abstractmethod
    def inputs(self) -> dict[str, object]:
        """What the keys that name a file or a config stand for, as `digest` takes it."""

    @abstractmethod
    def validation(self) -> list[Scan]:
        """Labelled scans to tune on, none of which is scored."""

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
        if not self.config.band_mm:
            return None
        (low, high), grid = self.config.band_mm, geometry.grid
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

    def _validation(
        self, geometry: Geometry, photons: float | None, detector: Detector, xray: XRay, correct: bool
    ) -> list[Scan]:
        config, band = self.config, self._band(geometry)
        seeds = [case_seed("val", self.first_validation_case + index) for index in range(config.validation_cases)]
        breasts = (random_breast(geometry, seed, recipe=config.recipe, table=config.tissues) for seed in seeds)
        used = band[0].geometry if band else geometry
        if config.tune_for.startswith("calcification"):
            grid, count = used.grid.crop(1, *band[1]) if band else used.grid, config.calcifications or _TUNING_SPECKS
            pairs = zip(breasts, seeds, strict=True)
            breasts = (breast.with_lesions(scattered_calcifications(breast, grid, count, s)) for breast, s in pairs)
        xray = replace(xray, scatter=bool(xray.scatter))  # tuning is not worth Monte Carlo's time
        with quietly():
            return [
                corrected_scan(breast, used, photons, detector, seed, xray, field=geometry, correct=correct)
                for breast, seed in zip(breasts, seeds, strict=True)
            ]

    def _note_band(self) -> None:
        if self.config.band_mm:
            self.notes.append("Only the band from y = {:g} to {:g} mm is measured.".format(*self.config.band_mm))


class Simulated(Source):
    """Procedural breasts, or the user's phantoms."""

    def __init__(self, config: Evaluation, geometry: Geometry, how_chosen: str) -> None:
        self.given = sources(config.phantom, "phantom") if config.phantom else []
        super().__init__(config, _names(self.given or [None] * config.cases))
        self.geometry, self.geometries = geometry, [geometry]
        self.detector = detector_of(config.detector, config.config_dir)
        self.xray = beam_of(config.xray, config.config_dir)
        band = self._band(self.geometry)
        self.used = band[0].geometry if band else self.geometry
        self.rows = band[1] if band else None
        self._phantom = _Latest(self._made)
        for index in range(len(self.names)) if self.given or config.calcifications or self.marks else ():
            self._phantom(index)
            self._warn_of_marks_outside(index, self.geometry.grid)
        count = len(self.names)
        what = "phantom" if self.given else f"simulated {config.recipe} test breast"
        noise = "without noise" if config.photons is None else f"at {config.photons:,.0f} photons an unbinned pixel"
        detector = label_of(choice(config.detector).base, "ideal" if self.detector == Detector() else "given")
        self.notes += [
            f"{count} {what}{'s' * (count > 1)}, {noise}, with the {detector} detector.",
            f"{how_chosen}: {self.geometry}.",
        ]
        if not self.xray.is_ideal:
            state = "corrected for it" if config.correct else "left as measured"
            self.notes.append(f"X-rays: {self.xray}, with{'out' * (not self.xray.scatter)} scatter, and {state}.")
        self._note_band()

    def _seed(self, index: int) -> tuple[int, ...]:
        return case_seed("test", self.config.seed * _CASES_A_SEED + index)

    def inputs(self) -> dict[str, object]:
        phantoms = [
            digest(read_volume(each, self._options()) if isinstance(each, Path) else each) for each in self.given
        ]
        return {"phantom": phantoms, "geometry": self.geometry, "xray": self.xray, "detector": self.detector}

    def _options(self) -> VolumeOptions:
        config = self.config
        axes = config.axes if config.axes is None else "".join(config.axes)
        return VolumeOptions(config.voxel_mm, axes, config.labels, config.variable)

    def _made(self, index: int) -> Phantom:
        config, geometry = self.config, self.geometry
        if self.given:
            phantom = placed_phantom(self.given[index], geometry, self._options(), config.tissues)
            if isinstance(self.given[index], Path):
                warn_if_cut(phantom, geometry, self.names[index])
        else:
            phantom = random_breast(geometry, self._seed(index), recipe=config.recipe, table=config.tissues)
        if (marked := self._marked(index, geometry.grid)) is not None:
            return phantom.with_lesions(marked)
        if config.calcifications is not None:
            grid = self.used.grid.crop(1, *self.rows) if self.rows else geometry.grid
            masses = [lesion for lesion in phantom.lesions if lesion.kind == "mass"]
            specks = scattered_calcifications(phantom, grid, config.calcifications, self._seed(index))
            return phantom.with_lesions(masses + specks)
        return phantom

    def _case(self, index: int) -> Case:
        config, seed = self.config, self._seed(index)
        with quietly():
            phantom = self._phantom(index)
        beam: dict[str, Any] = {"xray": self.xray, "field": self.geometry, "correct": config.correct}
        scan, twin = with_and_without_lesions(phantom, self.used, config.photons, self.detector, seed, **beam)
        patient = None
        if (config.density or config.dose) and self.geometry.is_2d:

            def scan_of(geometry: Geometry, number: int) -> Scan:
                plain, tube = phantom.with_lesions(()), scan.xray or self.xray
                noise = config.photons, self.detector, (*seed, number + 1)
                return corrected_scan(plain, geometry, *noise, tube, correct=config.correct)

            patient = Patient.of_slices(phantom, self.geometry, scan_of, config.slice_mm, self.dose_photons)
        elif config.density or config.dose:
            patient = Patient.of_scan(twin or scan, self.dose_photons, phantom)
        return Case(scan, self.names[index], without_lesions=twin, rows=self.rows, extra_measures=patient)

    def validation(self) -> list[Scan]:
        return self._validation(self.geometry, self.config.photons, self.detector, self.xray, self.config.correct)


class Scans(Source):
    """The user's scans."""

    def __init__(self, config: Evaluation, scans: Any, reader: Reader) -> None:
        self.paths = paths = sources(scans)
        self.reader = reader
        super().__init__(config, _names(paths))
        self._scan = _Latest(lambda index: reader(paths[index]))
        self._labelled: list[tuple[Geometry, float | None, Detector, XRay, bool]] = []
        self.first_validation_case = config.seed * _CASES_A_SEED  # all that there is to draw
        uncorrected = 0
        for index in range(len(paths)):
            scan = self._scan(index)
            with quietly():  # flipped views show before any correction, and should not stop the run hours into it
                require_geometry(scan, align=False, name=self.names[index])
            self._band(scan.geometry)
            self._warn_of_marks_outside(index, scan.geometry.grid)
            self.geometries += [scan.geometry] * (scan.geometry not in self.geometries)
            if scan.label is not None:
                blank = None if scan.blank_counts is None else float(torch.as_tensor(scan.blank_counts).float().mean())
                photons, correct = blank and blank / pixels_per_bin(scan.geometry), config.correct or scan.corrected
                self._labelled.append((scan.geometry, photons, scan.detector, scan.xray or XRay(), correct))
            uncorrected += not (scan.corrected or (scan.xray and (scan.xray.is_ideal or config.correct)))
        where = self.geometries[0] if len(self.geometries) == 1 else f"in {len(self.geometries)} geometries"
        self.notes.append(f"{len(paths)} scan{'s' * (len(paths) > 1)}, {len(self._labelled)} with a label: {where}.")
        if uncorrected:
            why = "their tube is unknown (xray= names it)" if config.correct else "correct=false"
            self.notes.append(f"Scatter and beam hardening are left in {uncorrected} of them: {why}.")
        if not self._labelled:
            self.notes.append("With no label, methods run untuned, and nothing here says how true a volume is.")
        self._note_band()

    def inputs(self) -> dict[str, object]:
        scans = [contents_digest(each) if isinstance(each, Path) else each for each in self.paths]
        return self.reader.inputs() | {"scan": scans}

    def _case(self, index: int) -> Case:
        with quietly():  # what a file had to say was said when it was checked
            scan = self._scan(index)
        scan = mend(scan, correct=self.config.correct, align=self.config.align)[0]  # whole, as scatter crosses bands
        scan = require_geometry(scan, align=self.config.align, name=self.names[index])
        if (marked := self._marked(index, scan.geometry.grid)) is not None:
            scan = replace(scan, lesions=tuple(marked))
        if band := self._band(scan.geometry):
            return Case(replace(scan.select_band(band[0]), whole=scan.coarse_whole()), self.names[index], rows=band[1])
        patient = Patient.of_scan(scan, self.dose_photons) if self.config.density or self.config.dose else None
        return Case(scan, self.names[index], extra_measures=patient)

    def validation(self) -> list[Scan]:
        return self._validation(*self._labelled[0]) if self._labelled else []


class _Latest:
    """A function of an index that remembers its last result, but not on its way to another process."""

    def __init__(self, make: Callable[[int], Any]) -> None:
        self.make, self.last = make, dict[int, Any]()

    def __call__(self, index: int) -> Any:
        if index not in self.last:
            self.last.clear()
            self.last[index] = self.make(index)
        return self.last[index]

    def __reduce__(self) -> tuple[Any, ...]:
        return _Latest, (None,), {"make": self.make}


def _names(given: list[Any]) -> list[str]:
    return [str(each) if isinstance(each, Path) else f"case {number}" for number, each in enumerate(given, 1)]
