"""The summary of a folder of reconstructed exams."""

from collections.abc import Sequence
from pathlib import Path
from urllib.parse import quote

from dbt_lightning._files import remove_partial, together, write_text
from dbt_lightning.analysis.report.page import html_page, html_table, tag
from dbt_lightning.studies.records import Record, Records
from dbt_lightning.studies.tables import write_csv

FIGURES = {
    "residual_percent": "Residual (%)",
    "motion_mm": "Motion (mm)",
    "thickness_mm": "Thickness (mm)",
    "glandularity_percent": "Glandularity (%)",
}


class Cohort(Records):
    """The records in a folder of volumes, and their summary."""

    def __init__(self, folder: Path) -> None:
        super().__init__(folder, ".cohort")
        self.summaries = folder / "summary.csv", folder / "summary.html"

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
            {"scan": each.name, "status": each.status, "volume": each.output * (each.status == "done")}
            | {key: each.figures.get(key) for key in FIGURES}
            | {"warnings": " | ".join(each.warnings), "error": each.error}
            for each in ordered
        ]
        failed = sum(each.status != "done" for each in ordered)
        note = f"{len(rows) - failed} of {len(rows)} exams are done. The failed and the doubtful ones come first."
        page = html_page("Reconstructed exams", {"Exams": html_table([_shown(each) for each in ordered])}, notes=[note])
        write_text(self.home / "summary", "")
        for path in self.summaries:
            remove_partial(path)
        with together(overwrite=True):
            write_csv(self.summaries[0], rows)
            write_text(self.summaries[1], page)
        return True


def _doubt(record: Record, usual: set[str]) -> tuple[bool, int, float, str]:
    """Failures sort first, and then the exams with the most warnings that not all the others share."""
    residual = record.figures.get("residual_percent") or 0
    return record.status == "done", -len(set(record.warnings) - usual), -residual, record.output


def _shown(record: Record) -> dict[str, object]:
    page = next((name for name in record.files if name.endswith("_slices.html")), None)
    name = tag("a", record.name, href="./" + quote(page, errors="replace")) if page else record.name
    figures = {title: "" if (value := record.figures.get(key)) is None else value for key, title in FIGURES.items()}
    remarks = tag("div", *(tag("p", text) for text in (record.error, *record.warnings) if text))
    return {"Exam": name, "Status": record.status, **figures, "Warnings": remarks}
