"""DataModules over a user's own files. Both split by subject, and name a subject only by its number."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from dbt_lightning.correction import correct
from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Geometry
from dbt_lightning.geometry.bands import Band
from dbt_lightning.io import ScanOptions, VolumeOptions, find_subjects, read_scan, read_volume
from dbt_lightning.models.ranges import Ranges, measure, spanning
from dbt_lightning.scan import Scan
from dbt_lightning.simulation import Phantom
from dbt_lightning.training.data.module import ScanData
from dbt_lightning.training.data.simulation import SIMULATION_KEYS, SimulatedScans
from dbt_lightning.training.data.source import Draw
from dbt_lightning.xray import XRay

log = logging.getLogger(__name__)


def _fingerprint(files: list[list[Path]]) -> list[tuple[str, int, int]]:
    return [(path.name, path.stat().st_size, path.stat().st_mtime_ns) for paths in files for path in paths]


@contextmanager
def quietly() -> Iterator[None]:
    """Keep the readers' notes, which name files, out of a training run's output."""
    readers = logging.getLogger("dbt_lightning")
    level = readers.level
    readers.setLevel(logging.ERROR)
    try:
        yield
    finally:
        readers.setLevel(level)


class _Folder(ScanData):
    holds_users_data = True
    files: list[list[Path]]

    def identity(self) -> tuple[Any, ...]:
        return *super().identity(), _fingerprint(self.files)

    def subject_seed(self, subject: int, seed: tuple[int, ...]) -> tuple[int, ...]:
        """The subject, and which of its files."""
        return subject, int(np.random.default_rng((*seed, 9)).integers(len(self.files[subject])))


class PhantomFolder(_Folder, SimulatedScans):
    """Scans simulated from a folder of labelled phantoms or attenuation volumes. A subfolder is one subject.

    `voxel_mm`, `axes` and `labels` say what the files do not: see `VolumeOptions`.
    """

    def __init__(
        self,
        geometry: Geometry,
        *,
        folder: Path,
        voxel_mm: tuple[float, float, float] | None = None,
        axes: str | None = None,
        labels: dict[Any, Any] | None = None,
        **options: Any,
    ) -> None:
        self.files = list(find_subjects(folder).values())
        self.options = VolumeOptions(voxel_mm=voxel_mm, axes=axes, labels=labels)
        options["phantoms"] = len(self.files)
        super().__init__(geometry, **options)
        for subject, paths in enumerate(self.files):  # a bad file should stop the run now, and not hours into it
            for number in range(len(paths)):
                self.phantom((subject, number))

    def identity(self) -> tuple[Any, ...]:
        return *super().identity(), self.options

    def phantom(self, seed: tuple[int, ...]) -> Phantom:
        def read() -> Phantom:
            with quietly():
                phantom = read_volume(self.files[seed[0]][seed[1]], self.options)
            phantom.table = self.tissues or ("ct" if self.geometry.is_ct else "dbt")
            return phantom.placed(self.geometry)

        return self.memory.get(("phantom", seed), read)


class ScanFolder(_Folder):
    """A folder of scan files as they are: no noise is added. Those without labels need a loss that needs none.

    A subfolder is one subject.

    The scans bring their own geometries, and are binned by `binning`. If those differ, a batch holds one scan.
    """

    def __init__(self, geometry: Geometry | None = None, *, folder: Path, binning: int = 1, **options: Any) -> None:
        if not options.get("xray", XRay()).is_ideal:
            raise InputError("data=scan_folder corrects each scan for the tube that its file records. Remove xray=.")
        # Every DataModule is offered the settings of a simulation, which mean nothing for measured scans.
        options = {key: value for key, value in options.items() if key not in SIMULATION_KEYS}
        self.files, self.binning = list(find_subjects(folder).values()), binning
        geometries: dict[Geometry, None] = {}
        self._measured, unknown, self.unlabelled = [], [], list[Path]()
        for subject, paths in enumerate(self.files):
            for scan in map(self._read, paths):
                geometries[scan.geometry] = None
                self._measured.append((subject, measure(scan)))
                unknown += [scan.xray is None]
                self.unlabelled += [paths[0]] * (scan.label is None)
        if any(unknown):
            log.warning(
                f"{sum(unknown)} of the {len(unknown)} scans record no tube, so any scatter and beam hardening are "
                "left in them. To have them corrected, read each with xray= and save it again."
            )
        if len(geometries) > 1:
            options |= {"batch_size": 1, "band_rows": None}
        options["phantoms"] = len(self.files)
        super().__init__(next(iter(geometries)), **options)

    @cached_property
    def ranges(self) -> Ranges:
        assert self.subjects
        return spanning(found for subject, found in self._measured if subject in self.subjects["train"])

    def _read(self, path: Path) -> Scan:
        with quietly():
            scan = correct(read_scan(path, None, ScanOptions()))
        return scan.binned(self.binning)

    def measured(self, draw: Draw, photons: float | None, rng: np.random.Generator, band: Band | None = None) -> Scan:
        scan = self.memory.get(draw.subject, lambda: self._read(self.files[draw.subject[0]][draw.subject[1]]))
        return replace(scan.select_band(band) if band else scan, lesions=())

    def case_count(self, split: Any) -> int:
        assert self.subjects
        return len(self.subjects[split])
