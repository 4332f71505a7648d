"""Reconstructing exams into files under their identities, with a record of each."""

import logging
import math
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from pathlib import Path

from dbt_lightning._resources import GB, free_memory_bytes
from dbt_lightning._warnings import quietly
from dbt_lightning.analysis.density import glandularity_percent
from dbt_lightning.analysis.report.reading import around_tissue
from dbt_lightning.commands.blinding import Key, Row
from dbt_lightning.commands.cohort import Cohort
from dbt_lightning.commands.naming import kept_names, output_paths
from dbt_lightning.commands.read_scan import Source
from dbt_lightning.commands.reconstruction import Reconstruction
from dbt_lightning.commands.results import Volume
from dbt_lightning.commands.settings import LauncherLike, choice
from dbt_lightning.commands.tissue_labels import tissue_labels
from dbt_lightning.commands.volume_files import Target
from dbt_lightning.errors import InputError
from dbt_lightning.geometry.grid import resample
from dbt_lightning.io.checksums import contents_digest
from dbt_lightning.io.digests import digest
from dbt_lightning.io.formats.identity import Identity, Mode, identity_of, is_dicom, require_apart
from dbt_lightning.io.options import ScanOptions
from dbt_lightning.scan import Scan
from dbt_lightning.studies.launching import Launcher
from dbt_lightning.studies.overlap import Stages
from dbt_lightning.studies.records import Record
from dbt_lightning.studies.runner import Case, Findings, Runner, at_once

log = logging.getLogger(__name__)

_DENSITY_VOXEL_MM = 0.5
_OVERLAP_BYTES = 12 * GB  # twice what an unbinned exam takes


def name_of(source: Source, number: int) -> str:
    return str(source) if isinstance(source, Path) else f"scan {number}"


def in_memory(job: Reconstruction, found: list[Source]) -> list[Volume | None]:
    """The volumes of several scans, with no files."""

    def work(number: int, overwrite: bool) -> Findings[Volume]:
        log.info(_title(found, number))
        return Findings(job(found[number]))

    cases = [Case(name_of(each, n + 1), partial(at_once, partial(work, n))) for n, each in enumerate(found)]
    return Runner(unit="scan").run(cases)


class Exams:
    """The scans of one command, each with its volume file and its identity."""

    def __init__(
        self, job: Reconstruction, found: list[Source], pattern: Path, cohort: Cohort, mode: Mode, key: Key | None
    ) -> None:
        self.job, self.found, self.cohort, self.mode, self.key = job, found, cohort, mode, key
        if mode != "none" and len(found) > 1 and is_dicom(job.reader.options.header):
            raise InputError(
                "header= names one patient, whom all these scans would become. Put each exam's header in its folder, "
                "or give each exam a command of its own."
            )
        self.identities = [_identity(source, mode, job.reader.options) for source in found]
        self.rows: list[Row] = [
            {"scan": name_of(source, n), **(each.key if isinstance(each, Identity) else {})}
            for n, (source, each) in enumerate(zip(found, self.identities, strict=True), 1)
        ]
        require_apart([*(key.rows().values() if key else ()), *self.rows])
        self.names = [
            (each.code if isinstance(each, Identity) else f"unreadable-{digest(row['scan'])[:8]}")
            if key
            else row["scan"]
            for row, each in zip(self.rows, self.identities, strict=True)
        ]
        with ThreadPoolExecutor(4) as threads:
            self.contents = list(threads.map(partial(_contents, outputs=cohort.outputs()), found))
        kept = kept_names(found, self.names, self.contents, cohort.target(pattern)[0], cohort)
        named = zip(output_paths(found, pattern, kept), self.names, strict=True)
        self.paths = [Path(str(path).replace("{code}", name)) for path, name in named]
        if len(set(self.paths)) < len(self.paths):
            raise InputError("Two of the scans are copies of one, and so have one code. Remove a copy.")

    def _target(self, number: int) -> Target | Exception:
        """Or why the scan has no identity."""
        if not isinstance(identity := self.identities[number], Identity):
            return identity
        volume, unblinded = self.cohort.target(self.paths[number])
        row = {"volume": str(self.paths[number]), "code": identity.code, **self.rows[number]}
        return Target(volume, identity, unblinded, row)

    def _update_key(self) -> None:
        if self.key:
            self.key.update()

    def _has_room(self) -> bool:
        """Whether another exam may be in memory beside the one that is reconstructed."""
        return self.job.memory_gb is None and free_memory_bytes() > _OVERLAP_BYTES

    def run_one(self, overwrite: bool) -> Volume:
        if isinstance(target := self._target(0), Exception):
            raise target
        try:
            return self.job(self.found[0], target, overwrite)
        finally:
            self._update_key()

    def run(self, launcher: LauncherLike | None, *, resume: bool, overwrite: bool) -> list[Path]:
        """A failed exam does not stop the others. It is reported at the end."""
        is_listed = list[bool]()

        def summarize(records: list[Record]) -> None:
            self._update_key()
            is_listed.append(self.cohort.write_summary(records, resume=resume, overwrite=overwrite))

        shared = {name: digest(value) for name, value in (self.job.inputs() | {"identity": self.mode}).items()}
        cases = []
        for n, (source, name, path) in enumerate(zip(self.found, self.names, self.paths, strict=True)):
            work = partial(_reconstructed, self.job, _title(self.found, n), source, self._target(n))
            inputs, extras = {"scan": self.contents[n], **shared}, ["pictures"] * self.job.pictures
            cases.append(Case(name, work, self.cohort.target(path)[0], inputs, extras))
        runner = Runner(
            unit="scan",
            records=self.cohort,
            resume=resume,
            overwrite=overwrite,
            launcher=Launcher(*choice(launcher), self.cohort.home.parent),
            summarize=summarize,
            has_room=self._has_room,
        )
        try:
            runner.run(cases, self._update_key)
        finally:
            if any(is_listed):
                log.info(f"Wrote {self.cohort.summaries[0]} and summary.html.")
            elif is_listed:
                folder = self.cohort.summaries[-1].parent
                log.warning(f"{folder} has a summary of something else, which is left as it is. None is written.")
        return self.paths


def _title(found: list[Source], number: int) -> str:
    return f"Scan {number + 1} of {len(found)}: {name_of(found[number], number + 1)}"


def _identity(source: Source, mode: Mode, options: ScanOptions) -> Identity | Exception:
    """Or the error of a scan that cannot be opened, which its own turn reports."""
    if isinstance(source, Scan):
        return identity_of(b"" if mode == "none" else source.projections.numpy(force=True).tobytes(), mode)
    try:
        return identity_of(source, mode, options)
    except (InputError, OSError) as error:
        return error


def _contents(source: Source, outputs: set[Path]) -> str:
    return digest(source) if isinstance(source, Scan) else contents_digest(source, outputs)


def _reconstructed(
    job: Reconstruction, title: str, source: Source, target: Target | Exception, overwrite: bool
) -> Stages[Findings[None]]:
    log.info(title)
    if isinstance(target, Exception):
        raise target
    volume, residual, motion_mm, thickness_mm = yield from job.stages(source, target, overwrite)
    figures = {
        "residual_percent": 100 * residual,
        "motion_mm": motion_mm,
        "thickness_mm": thickness_mm,
        "glandularity_percent": _glandularity(volume),
    }
    rounded = {
        key: None if value is None or math.isnan(value) else round(float(value), 2) for key, value in figures.items()
    }
    return Findings(None, volume.warnings, rounded)


def _glandularity(volume: Volume) -> float | None:
    values, grid = around_tissue(volume, volume.grid)
    coarse = grid.with_voxels([max(size, _DENSITY_VOXEL_MM) for size in grid.voxel_mm])
    with suppress(InputError), quietly():
        return glandularity_percent(tissue_labels(resample(values, grid, coarse).numpy(), coarse, volume.provenance))
    return None
