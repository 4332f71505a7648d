"""Reconstructing exams into files under their identities, with a record of each."""

import logging
import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from dbt_lightning._resources import GB, free_memory_bytes
from dbt_lightning._warnings import quietly
from dbt_lightning.analysis.density import glandularity_percent
from dbt_lightning.analysis.report.reading import around_tissue
from dbt_lightning.errors import InputError
from dbt_lightning.geometry.grid import resample
from dbt_lightning.io.formats.identity import Identity, Mode, identity_of
from dbt_lightning.workflows.blinding import Key
from dbt_lightning.workflows.cohort import Cohort, Findings, Record, digest, folder_of
from dbt_lightning.workflows.launching import Launcher
from dbt_lightning.workflows.overlap import Stages, in_turn, overlapped
from dbt_lightning.workflows.read_scan import Source
from dbt_lightning.workflows.reconstruction import Reconstruction
from dbt_lightning.workflows.results import Volume
from dbt_lightning.workflows.tissue_labels import tissue_labels
from dbt_lightning.workflows.volume_files import output_paths

log = logging.getLogger(__name__)

_DENSITY_VOXEL_MM = 0.5
_OVERLAP_BYTES = 12 * GB  # twice what an unbinned exam takes


def name_of(source: Source, number: int) -> str:
    return str(source) if isinstance(source, str | Path) else f"scan {number}"


def raise_failures(failures: Mapping[str, str], count: int, what: str = "scans") -> None:
    if failures:
        lines = (f"  {name}: {error}" for name, error in failures.items())
        raise InputError("\n".join([f"{len(failures)} of {count} {what} failed:", *lines]))


class Exams:
    """The scans of one command, each with its volume file and its identity."""

    def __init__(
        self, job: Reconstruction, found: list[Any], out: Path, settings: Any, mode: Mode, key: Path | None
    ) -> None:
        self.job, self.found, self.settings = job, found, settings
        self.identities = [_identity(source, mode) for source in found]
        self.names = [
            (each.code if each else f"unreadable-{digest(str(source))[:8]}") if mode == "blind" else name_of(source, n)
            for n, (source, each) in enumerate(zip(found, self.identities, strict=True), 1)
        ]
        named = zip(output_paths(found, out), self.names, strict=True)
        self.paths = [Path(str(path).replace("{code}", name)) for path, name in named]
        if len(set(self.paths)) < len(self.paths):
            raise InputError("Two of the scans are copies of one, and so have one code. Remove a copy.")
        self.folder, is_pattern = folder_of(out, self.paths), len(found) > 1 or "{" in str(out)
        self.key = Key(key, self.folder if is_pattern else out) if mode == "blind" else None
        if self.key and is_pattern and "{code}" not in str(out):
            log.warning("The files are named after the scans. If those names identify anyone, write {code} in out=.")

    def _write_key(self) -> None:
        if self.key:
            methods = " from ".join(method[0] for method in self.settings["methods"]) or "the default"
            given = self.job.checkpoint or self.job.model
            method = str(given) if isinstance(given, str | Path) and self.job.init is None else methods
            self.key.add(
                [
                    {"volume": str(path), "code": name, "method": method, "scan": name_of(source, n)}
                    | dict(identity.key if identity else {})
                    for n, (source, path, name, identity) in enumerate(self._each(), 1)
                ]
            )

    def _each(self) -> list[tuple[Any, Path, str, Identity | None]]:
        return list(zip(self.found, self.paths, self.names, self.identities, strict=True))

    def _has_room(self) -> bool:
        """Whether another exam may be in memory beside the one that is reconstructed."""
        return self.job.memory_gb is None and free_memory_bytes() > _OVERLAP_BYTES

    def run_one(self, overwrite: bool) -> Volume:
        volume = self.job(self.found[0], self.paths[0], overwrite, self.identities[0])[0]
        self._write_key()
        return volume

    def run(self, launcher: Any, *, resume: bool, overwrite: bool) -> list[Path]:
        """A failed exam does not stop the others. It is reported at the end."""
        cohort = Cohort(self.folder, resume=resume, overwrite=overwrite, pictures=self.job.pictures)
        launch, done, tasks = Launcher(launcher, self.folder), list[Record](), []
        for number, (source, path, name, identity) in enumerate(self._each(), 1):
            new = cohort.new_record(name, path, digest([self.settings, _state_of(source)]))
            if old := cohort.finished(new):
                done.append(old)
            else:
                title = f"Scan {number} of {len(self.found)}: {name_of(source, number)}"
                work = partial(_reconstructed, self.job, title, source, path, identity, name if self.key else None)
                tasks.append(partial(cohort.run, new, work))
        if done:
            log.info(f"{len(done)} of {len(self.found)} scans are already done.")
        if overwrite or not any(path.exists() for path in self.paths):  # so that an interrupted run has its key too
            self._write_key()
        if launch.name:
            records = launch([partial(_run_whole, task) for task in tasks])
        else:
            records = overlapped((task() for task in tasks), self._has_room)
        for record in records:
            done.append(record)
            if record.error:
                log.warning(f"Skipped. {record.error}")
            elif launch.name:
                log.info(f"Finished {record.scan}, with {len(record.warnings)} warning(s).")
        if resume or any(record.status == "done" for record in done):
            self._write_key()
        cohort.write_summary(done)
        raise_failures({record.scan: record.error for record in done if record.error}, len(done))
        return self.paths


def _run_whole(task: Callable[[], Stages[Record]]) -> Record:
    return in_turn(task())


def _identity(source: Any, mode: Mode) -> Identity | None:
    """None for a scan that cannot be opened, whose own turn reports why."""
    with suppress(InputError, OSError):
        is_read = isinstance(source, Path) or mode == "none"
        return identity_of(source if is_read else source.projections.numpy(force=True).tobytes(), mode)
    return None


def _state_of(source: Any) -> Any:
    """What tells a scan from another under the same name. Copying it does not change this."""
    if not isinstance(source, Path):
        return source.geometry.to_dict(), float(source.projections.double().sum())
    files = sorted(source.iterdir()) if source.is_dir() else [source]
    return [(path.name, path.stat().st_size) for path in files if path.is_file() and not path.name.startswith(".")]


def _reconstructed(
    job: Reconstruction,
    title: str,
    source: Source,
    path: Path,
    identity: Identity | None,
    code: str | None,
    overwrite: bool,
) -> Stages[Findings]:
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
    return list(volume.warnings), rounded


def _glandularity(volume: Volume) -> float | None:
    values, grid = around_tissue(volume, volume.grid)
    coarse = grid.with_voxels([max(size, _DENSITY_VOXEL_MM) for size in grid.voxel_mm])
    with suppress(InputError), quietly():
        return glandularity_percent(tissue_labels(resample(values, grid, coarse).numpy(), coarse, volume.provenance))
    return None
