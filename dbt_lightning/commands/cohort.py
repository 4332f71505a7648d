"""The records and the summary of a folder of reconstructed exams."""

import os
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from operator import itemgetter
from pathlib import Path
from urllib.parse import quote

from dbt_lightning._files import remove_partial, together, write_text
from dbt_lightning.analysis.report.page import html_page, html_table, tag
from dbt_lightning.io.provenance import unblinded_folder
from dbt_lightning.studies.records import Record, Records, inside
from dbt_lightning.studies.tables import write_csv

FIGURES = {
    "residual_percent": "Residual (%)",
    "motion_mm": "Motion (mm)",
    "thickness_mm": "Thickness (mm)",
    "glandularity_percent": "Glandularity (%)",
}


class Cohort(Records):
    """The records in a folder of volumes, and their summary."""

    def __init__(self, folder: Path, name: str = ".cohort") -> None:
        super().__init__(folder, name)
        self.summaries = [self.home.with_name(name) for name in ("summary.csv", "summary.html")]

    def target(self, path: Path) -> tuple[Path, Path | None]:
        """A volume's path as the records know it, and its name in the unblinded folder if there is one."""
        return path, None

    @property
    def has_summary(self) -> bool:
        return (self.home / "summary").exists()

    def outputs(self) -> set[Path]:
        return super().outputs() | {path.resolve() for path in self.summaries if self.has_summary}

    def write_summary(self, latest: Sequence[Record], *, resume: bool, overwrite: bool) -> bool:
        """List these exams, and the others whose volumes are in the folder. False if the summary is not ours."""
        if not (overwrite or self.has_summary) and any(path.exists() for path in self.summaries):
            return False
        records = {each.output: each for each in latest}
        # A command that may not replace a volume has left it as it was.
        settled = {each.output for each in latest if resume or overwrite or each.status == "done"}
        others = (each for each in self.all() if each.output not in settled and each.status == "done")
        records |= {each.output: each for each in others if self.is_intact(each)}
        warned = [set(each.warnings) for each in records.values() if each.status == "done"]
        usual = set.intersection(*warned) if warned else set()
        ordered = sorted(records.values(), key=lambda each: _doubt(each, usual))
        rows = [
            {
                "scan": each.name,
                "status": each.status,
                "volume": self._from_summary(each.output) * (each.status == "done"),
            }
            | {key: each.figures.get(key) for key in FIGURES}
            | {"warnings": " | ".join(each.warnings), "error": each.error}
            for each in ordered
        ]
        failed = sum(each.status != "done" for each in ordered)
        note = f"{len(rows) - failed} of {len(rows)} exams are done. The failed and the doubtful ones come first."
        page = html_page(
            "Reconstructed exams", {"Exams": html_table([self._shown(each) for each in ordered])}, notes=[note]
        )
        write_text(self.home / "summary", "")
        for path in self.summaries:
            remove_partial(path)
        with together(overwrite=True):
            self._write_tables(rows)
            write_text(self.summaries[1], page)
        return True

    def _write_tables(self, rows: Sequence[Mapping[str, object]]) -> None:
        write_csv(self.summaries[0], rows)

    def _from_summary(self, name: str) -> str:
        return Path(os.path.relpath(self.folder / name, self.home.parent)).as_posix()

    def _shown(self, record: Record) -> dict[str, object]:
        page = next((self._from_summary(name) for name in record.files if name.endswith("_slices.html")), None)
        name = tag("a", record.name, href="./" + quote(page, errors="replace")) if page else record.name
        figures = {title: "" if (value := record.figures.get(key)) is None else value for key, title in FIGURES.items()}
        remarks = tag("div", *(tag("p", text) for text in (record.error, *record.warnings) if text))
        return {"Exam": name, "Status": record.status, **figures, "Warnings": remarks}


class BlindCohort(Cohort):
    """Its records and its summary lie in the unblinded folder. The readers' own summary only lists their volumes."""

    def __init__(self, folder: Path) -> None:
        self.given, self.readers = folder, folder.resolve()
        self.unblinded = unblinded_folder(self.readers)
        super().__init__(self.readers.parent, f"{self.unblinded.name}/.cohort")
        self.summaries.append(self.readers / "summary.csv")
        self._adopt(Cohort(self.readers))

    def target(self, path: Path) -> tuple[Path, Path | None]:
        name = path.relative_to(self.given)
        return self.readers / name, self.unblinded / name

    def _write_tables(self, rows: Sequence[Mapping[str, object]]) -> None:
        super()._write_tables(rows)
        done = [(row["scan"], str(row["volume"]).split("/", 2)[2]) for row in rows if row["status"] == "done"]
        listed = [{"scan": code, "status": "done", "volume": name} for code, name in sorted(done, key=itemgetter(1))]
        write_csv(self.summaries[2], listed)

    def _adopt(self, earlier: Cohort) -> None:
        """An earlier release kept a blinded cohort's records and pages among the readers' files. Move them out."""

        def moved(path: Path) -> Path:
            target = self.unblinded / path.relative_to(self.readers)
            if path.exists() and not target.exists():
                target.parent.mkdir(parents=True, exist_ok=True)
                path.rename(target)
            return target

        records = earlier.all()
        if not records or not all(re.fullmatch(r"S[0-9A-F]{10}-\d{5}", record.name) for record in records):
            return
        for record in records:
            volume = self.readers / record.output
            for_readers = volume, volume.with_stem(f"{volume.stem}_mammogram")
            paths = [path if path in for_readers else moved(path) for path in inside(self.readers, record.files)]
            output, *files = (path.relative_to(self.folder).as_posix() for path in (volume, *paths))
            self.write(replace(record, output=output, files=files))
            (self.readers / earlier.files_of(record)[-1]).unlink()
        for path in (*earlier.summaries * earlier.has_summary, *earlier.home.iterdir()):
            moved(path)
        with suppress(OSError):
            earlier.home.rmdir()


def _doubt(record: Record, usual: set[str]) -> tuple[bool, int, float, str]:
    """Failures sort first, and then the exams with the most warnings that not all the others share."""
    residual = record.figures.get("residual_percent") or 0
    return record.status == "done", -len(set(record.warnings) - usual), -residual, record.output
