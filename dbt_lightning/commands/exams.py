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
from dbt_lightning.commands.blinding import Key
from dbt_lightning.commands.cohort import Cohort
from dbt_lightning.commands.naming import kept_names, output_paths
from dbt_lightning.commands.read_scan import Source
from dbt_lightning.commands.reconstruction import Reconstruction
from dbt_lightning.commands.results import Volume
from dbt_lightning.commands.settings import choice
from dbt_lightning.commands.tissue_labels import tissue_labels
from dbt_lightning.errors import InputError
from dbt_lightning.geometry.grid import resample
from dbt_lightning.io.checksums import contents_digest
from dbt_lightning.io.digests import digest
from dbt_lightning.io.formats.identity import Identity, Mode, identity_of
from dbt_lightning.scan import Scan
from dbt_lightning.studies.launching import Launcher
from dbt_lightning.studies.overlap import Stages
from dbt_lightning.studies.records import Record
from dbt_lightning.studies.runner import Case, Findings, Runner, at_once

log = logging.getLogger(__name__)

_DENSITY_VOXEL_MM = 0.5
_OVERLAP_BYTES = 12 * GB  # twice what an unbinned exam takes


def name_of(source: Source, number: int) -> str:
    return str(source) if isinstance(source, str | Path) else f"scan {number}"


def in_memory(job: Reconstruction, found: list[Source]) -> list[Volume | None]:
    """The volumes of several scans, with no files."""

    def work(number: int, overwrite: bool) -> Findings[Volume]:
        log.info(_title(found, number))
        return Findings(job(found[number], None, overwrite)[0])

    cases = [Case(name_of(each, n + 1), partial(at_once, partial(work, n))) for n, each in enumerate(found)]
    return Runner(unit="scan").run(cases)


class Exams:
    """The scans of one command, each with its volume file and its identity."""

    def __init__(self, job: Reconstruction, found: list[Source], pattern: Path, cohort: Cohort, mode: Mode) -> None:
        self.job, self.found, self.cohort, self.mode = job, found, cohort, mode
        self.identities = [_identity(source, mode) for source in found]
        self.names = [
            (each.code if each else f"unreadable-{digest(str(source))[:8]}") if mode == "blind" else name_of(source, n)
            for n, (source, each) in enumerate(zip(found, self.identities, strict=True), 1)
        ]
        with ThreadPoolExecutor(4) as threads:
            self.contents = list(threads.map(partial(_contents, outputs=cohort.outputs()), found))
        kept = kept_names(found, self.names, self.contents, pattern, cohort)
        named = zip(output_paths(found, pattern, kept), self.names, strict=True)
        self.paths = [Path(str(path).replace("{code}", name)) for path, name in named]
        if len(set(self.paths)) < len(self.paths):
            raise InputError("Two of the scans are copies of one, and so have one code. Remove a copy.")

    def _add_to(self, key: Key | None, numbers: list[int]) -> None:
        if key and numbers:
            job = self.job
            method, given = job.method(None) if job.is_named else None, job.checkpoint or job.model
            methods = " from ".join(each.name for each in (method, method and method.start) if each) or "the default"
            said = str(given) if isinstance(given, str | Path) and job.init is None else methods
            key.add(
                [
                    {"volume": str(self.paths[n]), "code": self.names[n], "method": said}
                    | {"scan": name_of(self.found[n], n + 1), **(each.key if (each := self.identities[n]) else {})}
                    for n in numbers
                ]
            )

    def _has_room(self) -> bool:
        """Whether another exam may be in memory beside the one that is reconstructed."""
        return self.job.memory_gb is None and free_memory_bytes() > _OVERLAP_BYTES

    def run_one(self, key: Key | None, overwrite: bool) -> Volume:
        volume = self.job(self.found[0], self.paths[0], overwrite, self.identities[0])[0]
        self._add_to(key, [0])
        return volume

    def run(self, key: Key | None, launcher: object, *, resume: bool, overwrite: bool) -> list[Path]:
        """A failed exam does not stop the others. It is reported at the end."""
        is_listed = list[bool]()

        def summarize(records: list[Record]) -> None:
            # The key gets a volume before it is written, so that a killed command has it, but never another's volume.
            self._add_to(
                key, [n for n, each in enumerate(records) if each.status == "done" or not self.paths[n].exists()]
            )
            is_listed.append(self.cohort.write_summary(records, resume=resume, overwrite=overwrite))

        shared = {name: digest(value) for name, value in (self.job.inputs() | {"identity": self.mode}).items()}
        cases = []
        for n, (source, name, path) in enumerate(zip(self.found, self.names, self.paths, strict=True)):
            code = name if key else None
            work = partial(_reconstructed, self.job, _title(self.found, n), source, path, self.identities[n], code)
            cases.append(Case(name, work, path, {"scan": self.contents[n], **shared}, ["pictures"] * self.job.pictures))
        runner = Runner(
            unit="scan",
            records=self.cohort,
            resume=resume,
            overwrite=overwrite,
            launcher=Launcher(*choice(launcher), self.cohort.folder),
            summarize=summarize,
            has_room=self._has_room,
        )
        try:
            runner.run(cases)
        finally:
            if any(is_listed):
                log.info(f"Wrote {self.cohort.summaries[0]} and summary.html.")
            elif is_listed:
                folder = self.cohort.folder
                log.warning(f"{folder} has a summary of something else, which is left as it is. None is written.")
        return self.paths


def _title(found: list[Source], number: int) -> str:
    return f"Scan {number + 1} of {len(found)}: {name_of(found[number], number + 1)}"


def _identity(source: Source, mode: Mode) -> Identity | None:
    """None for a scan that cannot be opened, whose own turn reports why."""
    with suppress(InputError, OSError):
        if isinstance(source, Scan):
            return identity_of(b"" if mode == "none" else source.projections.numpy(force=True).tobytes(), mode)
        return identity_of(Path(source), mode)
    return None


def _contents(source: Source, outputs: set[Path]) -> str:
    return digest(source) if isinstance(source, Scan) else contents_digest(Path(source), outputs)


def _reconstructed(
    job: Reconstruction,
    title: str,
    source: Source,
    path: Path,
    identity: Identity | None,
    code: str | None,
    overwrite: bool,
) -> Stages[Findings[None]]:
    log.info(title)
    try:
        volume, found = yield from job.stages(source, path, overwrite, identity)
    except InputError as error:
        raise InputError(str(error).replace(str(source), code)) if code else error from None
    figures = {
        "residual_percent": 100 * found["residual"],
        "motion_mm": found["motion_mm"],
        "thickness_mm": found["thickness_mm"],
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
