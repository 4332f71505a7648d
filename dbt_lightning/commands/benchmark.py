"""Scoring any method on the fixed suite."""

from pathlib import Path
from typing import Literal

from dbt_lightning import __version__
from dbt_lightning._files import write_json, write_text
from dbt_lightning.analysis import report
from dbt_lightning.analysis.comparison.results import Comparison
from dbt_lightning.analysis.measures.catalog import MEASURES, Measure
from dbt_lightning.analysis.report.examples import shown
from dbt_lightning.analysis.report.pictures import slices_figure
from dbt_lightning.analysis.report.sections import findings
from dbt_lightning.commands.benchmark_cases import SUITES, VERSIONS, mass_auc
from dbt_lightning.commands.declaration import command, settings_of
from dbt_lightning.commands.study import Methods, StudySettings, print_results
from dbt_lightning.commands.trial import trial
from dbt_lightning.errors import InputError
from dbt_lightning.studies.comparing import gathered
from dbt_lightning.studies.results import Results, interval_table
from dbt_lightning.studies.tables import check_names

_OF_BREASTS = ("psnr_db", "interior_psnr_db", "gland_error_points", "time_s")
_OF_BANDS = ("calcification_d_prime", "calcification_asf_fwhm_mm", "false_specks")
_COLUMNS = MEASURES | {"time_s": Measure("Time a breast", "s", ".1f"), "mass_auc": Measure("Mass AUC", "", ".3f")}


@command(StudySettings, out="benchmark", show=print_results, spelled={"methods": "models"})
def benchmark(
    methods: Methods, *, size: Literal["quick", "full"] = "quick", suite: Literal[1, 2] = 1, **settings: object
) -> Results:
    """Score methods on a fixed, versioned suite of scanners, breasts and real beams: `benchmark(["sart", run])`.

    Args:
        methods: A list of classical methods' names, or of whatever `reconstruct` takes as its `model`. Classical ones
            are first tuned for each scanner.
        size: "quick" takes minutes on a laptop. "full" takes hours, and needs the extra `dose`.
        suite: 1 scores whole volumes. 2 is a fixed `trial`, with realistic lesions and blur.
        settings: `out`, `overwrite`, `resume`, `launcher`, `model`, `names`, `device` and the other keys of
            `dbt benchmark`, as in `evaluate`.

    Examples:
        ```sh
        dbt benchmark checkpoints=[runs/mine] out=scores
        dbt benchmark models=[sart,my_method] --config-dir my_configs size=full resume=auto launcher=joblib out=scores
        ```
    """
    shared = settings_of(StudySettings, settings, benchmark)
    if not shared.listed(methods):
        raise InputError("There is nothing to compare. Give models=[fbp,sart], checkpoints=[RUN], or both.")
    title = f"Benchmark suite {VERSIONS[suite]}, {size}"
    about = {"format_version": 1, "suite": VERSIONS[suite], "size": size, "dbt_lightning": __version__}
    if suite == 2:
        results = trial(methods, experiment=f"suite_2_{size}", **settings)
        results.notes.insert(0, f"{title}.")
        if shared.out:
            write_json(shared.out / "benchmark.json", about | {"notes": results.notes})
        return results
    lineup = shared.lineup(shared.listed(methods))
    names = [method.name for method in lineup.methods]
    check_names(shared.names or {}, names)
    outputs = "benchmark.json", "cases.csv", "lesions.csv"
    readings = shared.run(SUITES[size].study(), lineup, lambda: {"size": SUITES[size]}, outputs)

    whole, cut = ([found for name, found in readings.cases.items() if kind in name] for kind in ("_breast_", "_band_"))
    breasts, bands = gathered(whole, lineup.methods), gathered(cut, lineup.methods)
    intervals = {
        name: {key: breasts.interval(key, name) for key in _OF_BREASTS}
        | {"mass_auc": mass_auc(whole, name)}
        | {key: bands.interval(key, name) for key in _OF_BANDS}
        for name in names
    }
    notes = [
        f"{title}: {breasts.size()} of whole breasts, and {bands.size()} with calcifications.",
        *readings.set_up,
        *readings.resampling_notes,
        *(f"Warning, {warning}" for warning in breasts.warnings + bands.warnings),
    ]
    results = Results(intervals, interval_table("Method", intervals, _COLUMNS), notes, with_limits=["mass_auc"])
    if out := shared.out:
        sheets = {"cases.csv": breasts.case_rows() + bands.case_rows(), "lesions.csv": bands.lesion_rows()}
        with shared.writing(out, results, sheets, shared.names):
            write_json(out / "benchmark.json", about | {"notes": notes})
            _write_report(out / "report.html", title, results, breasts)
    return results


def _write_report(path: Path, title: str, results: Results, breasts: Comparison) -> None:
    examples = (shown(example, breasts.methods) for example in breasts.examples)
    pictures = [report.html_figure(slices_figure(each.volumes, each.grid), each.case, photo=True) for each in examples]
    table = ["Means, with their 95% confidence intervals over breasts.", report.html_table(results.table)]
    sections = {
        "Which is ahead": findings(breasts),
        "Scores": table,
        "Examples": pictures,
        "How the methods were set": results.notes[1:] or ["As given."],
    }
    filled = {heading: content for heading, content in sections.items() if content}
    write_text(path, report.html_page(title, filled, notes=results.notes[:1]))
