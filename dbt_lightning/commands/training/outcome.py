"""How a training job ends: the best weights against the baselines, on unseen cases."""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from matplotlib.figure import Figure
from pytorch_lightning import Trainer

from dbt_lightning._files import atomic_write, write_json, write_text
from dbt_lightning._resources import cache_folder
from dbt_lightning.analysis.comparison.results import Comparison
from dbt_lightning.analysis.comparison.scoring import Case
from dbt_lightning.analysis.comparison.unlabelled import unlabelled_case
from dbt_lightning.analysis.measures.catalog import FIDELITY, RUN
from dbt_lightning.analysis.report import html_page, write_report
from dbt_lightning.analysis.report.page import tag
from dbt_lightning.analysis.report.pictures import slices_figure
from dbt_lightning.commands.training.baselines import compared
from dbt_lightning.geometry import Geometry
from dbt_lightning.models import Method
from dbt_lightning.projector import Projector
from dbt_lightning.studies.tables import comparison_rows, write_csv, write_for_papers
from dbt_lightning.training.data.cases import Cases

log = logging.getLogger(__name__)

_CURVES = {"loss": "Training loss", "val_psnr_db": "Validation PSNR (dB)"}
_UNTESTED = "Nothing was tested. That takes test cases, and a Reconstructor."


def _limited(count: int, limit: float) -> int:
    """Lightning's reading of a limit: a whole number of cases, or a share of them."""
    return min(count, limit) if isinstance(limit, int) else max(int(count * limit), limit > 0)


def validation_key(data: Cases, trainer: Trainer) -> str:
    """Equal for jobs whose validation scores can be compared."""
    return data.cases_key(_limited(data.case_count("val"), trainer.limit_val_batches))


def test(
    baselines: list[Method],
    trained: list[Method],
    data: Cases,
    trainer: Trainer,
    cache: bool,
    projector: Callable[[Geometry], Projector],
) -> Comparison | None:
    """None if no test case was asked for."""
    validated = _limited(data.case_count("val"), trainer.limit_val_batches)
    if not (tested := _limited(data.case_count("test"), trainer.limit_test_batches)):
        return None
    log.info(f"Tuning the baselines on validation cases, and testing on {tested} unseen cases.")
    device = trainer.strategy.root_device
    split_by = getattr(data, "split_by", None) if getattr(data, "unlabelled", None) else None

    def case(index: int) -> Case:
        scan, name, subject = data.case("test", index), f"case {index + 1}", data.subject_of("test", index)
        return unlabelled_case(scan, name, subject or "", split_by, index) if split_by else Case(scan, name, subject)

    return compared(
        [replace(method, device=device, warns=False, projector=projector) for method in baselines],
        [replace(method, device=device, warns=False, projector=projector) for method in trained],
        lambda: [data.case("val", index) for index in range(max(validated, data.case_count("val") > 0))],
        [partial(case, index) for index in range(tested)],
        split_by,
        cache_folder() / "baselines" if cache and not split_by else None,
    )


def _against_the_strongest(means: dict[str, dict[str, float | None]], name: str) -> str | None:
    parts = []
    for key, where in (("psnr_db", "over the volume"), ("interior_psnr_db", "in the interior")):
        scores = {method: score for method, found in means.items() if (score := found.get(key)) is not None}
        ours, _ = scores.pop(name, None), scores.pop(f"{name}_before", None)
        if ours is not None and scores:
            best = max(scores, key=lambda method: scores[method])
            parts.append(f"{ours - scores[best]:+.1f} dB {where} ({best})")
    return f"Against the strongest baseline: {', and '.join(parts)}." if parts else None


def brief(comparison: Comparison) -> Comparison:
    """With labels, only the measures of the whole volume: what a run reports. cases.csv and W&B get the rest."""
    if "psnr_db" not in comparison.measures:
        return comparison
    whole = [row for row in comparison.rows if not row.lesion]
    rows = [replace(row, values={k: v for k, v in row.values.items() if k in FIDELITY | RUN}) for row in whole]
    return replace(comparison, rows=rows, detailed=False)


def _picture(comparison: Comparison, name: str) -> Figure:
    """The first test case by this method, beside its label and its error."""
    example = comparison.examples[0]
    label = {} if example.label is None else {"label": example.label}
    return slices_figure(label | {name: example.volumes[name]}, example.grid, with_error=bool(label))


def write(
    folder: Path,
    comparison: Comparison | None,
    name: str,
    title: str,
    notes: list[str],
    curves: Mapping[str, Sequence[Sequence[float]]],
) -> None:
    """Write report.html and metrics.json, and what a sweep's summary needs of the test."""
    means = brief(comparison).means() if comparison else {}
    before, after = (means.get(method, {}).get("psnr_db") for method in (f"{name}_before", name))
    if before is not None and after is not None:
        notes = [*notes, f"Fine-tuning took the test PSNR from {before:.2f} dB to {after:.2f} dB."]
        log.info(notes[-1])
    if margins := _against_the_strongest(means, name):
        notes = [margins, *notes]
        log.info(margins)
    if (folder.parent / "sweep.json").exists():
        notes = [tag("a", f"All jobs of {folder.parent.name}", href="../summary.html"), *notes]
    if comparison:
        drawn = {_CURVES[key]: {name: tuple(zip(*points, strict=True))} for key, points in curves.items() if points}
        write_for_papers(folder / "table", comparison_rows(brief(comparison)))
        write_csv(folder / "cases.csv", comparison.case_rows())
        with atomic_write(folder / "slices.png") as scratch:
            _picture(comparison, name).savefig(scratch, dpi=80, bbox_inches="tight")
        write_report(folder / "report.html", brief(comparison), title=title, notes=notes, curves=drawn)  # type: ignore[arg-type]
    else:
        write_text(folder / "report.html", html_page(title, {}, notes=[*notes, _UNTESTED]))
    write_json(folder / "metrics.json", means)
    log.info(f"Wrote {folder / 'report.html'}, with metrics.json and checkpoints/ beside it.")
