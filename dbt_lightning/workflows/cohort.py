"""Many exams in one command: a record of each, from which the command resumes, and a summary of all."""

import hashlib
import json
import logging
import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any
from urllib.parse import quote

from dbt_lightning._files import remove_partial, staged_paths, together, write_json, write_text
from dbt_lightning.analysis.report.page import html_page, html_table, tag
from dbt_lightning.errors import InputError, describe, is_expected
from dbt_lightning.workflows.overlap import Stages
from dbt_lightning.workflows.tables import write_csv

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
FIGURES = {
    "residual_percent": "Residual (%)",
    "motion_mm": "Motion (mm)",
    "thickness_mm": "Thickness (mm)",
    "glandularity_percent": "Glandularity (%)",
}
_RECORDS = ".cohort"

Findings = tuple[Sequence[str], Mapping[str, float | None]]
"""An exam's warnings and figures."""


@dataclass(frozen=True)
class Record:
    """What became of one exam. Its paths start at the cohort's folder."""

    scan: str
    volume: str
    settings: str
    """A digest of all that the result depends on."""
    status: str = "unfinished"
    warnings: list[str] = field(default_factory=list)
    error: str = ""
    figures: dict[str, float | None] = field(default_factory=dict)
    files: list[str] = field(default_factory=list)
    has_pictures: bool = False


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, default=str, sort_keys=True).encode()).hexdigest()[:16]


def folder_of(out: Path, paths: Sequence[Path]) -> Path:
    """The deepest folder that holds every volume, whatever its exam's name."""
    return next(parent for parent in paths[0].parents if not parent.name or out.is_relative_to(parent))


class Cohort:
    """The records in a folder of volumes. An exam is claimed before its files are written, and closed with them."""

    def __init__(self, folder: Path, *, resume: bool, overwrite: bool, pictures: bool) -> None:
        self.folder, self.resume, self.overwrite, self.pictures = folder, resume, overwrite, pictures
        self.owns_summary = overwrite or (folder / _RECORDS / "summary").exists() or not any(
            (folder / f"summary.{ending}").exists() for ending in ("csv", "html")
        )  # fmt: skip

    def new_record(self, scan: str, volume: Path, settings: str) -> Record:
        return Record(scan, volume.relative_to(self.folder).as_posix(), settings, has_pictures=self.pictures)

    def _path(self, record: Record) -> Path:
        return self.folder / _RECORDS / f"{digest(record.volume)}.json"

    def _read(self, path: Path) -> Record | None:
        with suppress(OSError, ValueError, TypeError, KeyError, AttributeError):  # a damaged record is as none
            stored = json.loads(path.read_bytes())
            if stored.pop("format_version") == FORMAT_VERSION:
                return Record(**stored)
        return None

    def _write(self, record: Record) -> Record:
        write_json(self._path(record), {"format_version": FORMAT_VERSION, **asdict(record)})
        return record

    def finished(self, new: Record) -> Record | None:
        """The earlier record of this exam, if the command resumes and nothing is left to do."""
        old = self._read(self._path(new)) if self.resume else None
        if old is None or not (self.folder / old.volume).exists():
            return None
        if old.settings != new.settings:
            raise InputError(
                f"{self.folder / old.volume} was made from another scan or with other settings. Choose another out=, "
                "or start again with overwrite=true in place of resume=auto."
            )
        is_whole = all((self.folder / name).exists() for name in old.files) and old.has_pictures >= new.has_pictures
        return old if old.status == "done" and is_whole else None

    def run(self, new: Record, work: Callable[[bool], Stages[Findings]]) -> Stages[Record]:
        """Run `work(overwrite)`, which writes the exam's files and returns its warnings and figures."""
        volume, old = self.folder / new.volume, self._read(self._path(new))
        overwrite = self.overwrite or (self.resume and old is not None and old.settings == new.settings)
        is_free = overwrite or not volume.exists()  # a record must never claim another command's volume
        try:
            if is_free and not (old and volume.exists()):
                self._write(new)
            if self.resume:
                remove_partial(volume)
                remove_partial(self._path(new))
            with together(overwrite):
                warnings, figures = yield from work(overwrite)
                files = [Path(os.path.relpath(path, self.folder)).as_posix() for path in staged_paths()]
            return self._write(replace(new, status="done", warnings=list(warnings), figures=dict(figures), files=files))
        except Exception as error:
            if not is_expected(error):
                raise
            failed = replace(new, status="failed", error=describe(error))
            with suppress(OSError):
                if not volume.exists():
                    self._write(failed)
            return failed

    def write_summary(self, latest: Sequence[Record]) -> None:
        """summary.csv and summary.html, of these exams and of the others whose volumes are in the folder."""
        if not self.owns_summary:
            log.warning(f"{self.folder} has a summary of something else, which is left as it is. None is written.")
            return
        stored = filter(None, map(self._read, (self.folder / _RECORDS).glob("*.json")))
        records = {
            each.volume: each for each in stored if each.status == "done" and (self.folder / each.volume).exists()
        }
        records |= {each.volume: each for each in latest if each.status == "done" or each.volume not in records}
        warned = [set(each.warnings) for each in records.values() if each.status == "done"]
        usual = set.intersection(*warned) if warned else set()
        ordered = sorted(records.values(), key=lambda each: _doubt(each, usual))
        rows = [
            {"scan": each.scan, "status": each.status, "volume": each.volume * (each.status == "done")}
            | {key: each.figures.get(key) for key in FIGURES}
            | {"warnings": " | ".join(each.warnings), "error": each.error}
            for each in ordered
        ]
        failed = sum(each.status != "done" for each in ordered)
        note = f"{len(rows) - failed} of {len(rows)} exams are done. The failed and the doubtful ones come first."
        page = html_page("Reconstructed exams", {"Exams": html_table([_shown(each) for each in ordered])}, notes=[note])
        write_text(self.folder / _RECORDS / "summary", "")
        for name in ("summary.csv", "summary.html"):
            remove_partial(self.folder / name)
        with together(overwrite=True):
            write_csv(self.folder / "summary.csv", rows)
            write_text(self.folder / "summary.html", page)
        log.info(f"Wrote {self.folder / 'summary.csv'} and summary.html.")


def _doubt(record: Record, usual: set[str]) -> tuple[Any, ...]:
    """Failures sort first, and then the exams with the most warnings that not all the others share."""
    residual = record.figures.get("residual_percent") or 0
    return record.status == "done", -len(set(record.warnings) - usual), -residual, record.volume


def _shown(record: Record) -> dict[str, object]:
    page = next((name for name in record.files if name.endswith("_slices.html")), None)
    name = tag("a", record.scan, href="./" + quote(page, errors="replace")) if page else record.scan
    figures = {title: "" if (value := record.figures.get(key)) is None else value for key, title in FIGURES.items()}
    remarks = tag("div", *(tag("p", text) for text in (record.error, *record.warnings) if text))
    return {"Exam": name, "Status": record.status, **figures, "Warnings": remarks}
