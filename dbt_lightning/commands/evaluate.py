"""Comparing baselines and trained models on the same cases."""

import logging
from collections.abc import Mapping
from dataclasses import fields
from functools import partial
from os import PathLike, fspath
from pathlib import Path
from typing import Any

from tqdm import tqdm

from dbt_lightning import __version__, _devices, config
from dbt_lightning._files import check_output, remove_outdated, together, write_json, write_text
from dbt_lightning.analysis import report
from dbt_lightning.analysis.comparison import compare, stored
from dbt_lightning.analysis.comparison.results import Comparison
from dbt_lightning.analysis.comparison.summaries import statistics_rows
from dbt_lightning.analysis.comparison.tuning import tuned
from dbt_lightning.analysis.measures.catalog import GROUPS
from dbt_lightning.analysis.report import viewer
from dbt_lightning.analysis.report.pictures import slices_figure
from dbt_lightning.commands.declaration import command
from dbt_lightning.commands.evaluate_cases import Scans, Simulated, Source
from dbt_lightning.commands.evaluate_keys import Evaluation
from dbt_lightning.commands.methods import inputs_of, named_methods, placed
from dbt_lightning.commands.naming import without_outputs
from dbt_lightning.commands.read_scan import READING_KEYS, Reader, sources
from dbt_lightning.commands.settings import check_resume, choice, recorded
from dbt_lightning.errors import InputError
from dbt_lightning.models import Method
from dbt_lightning.studies.case_files import Arrays, CaseFiles
from dbt_lightning.studies.launching import Launcher
from dbt_lightning.studies.records import Records
from dbt_lightning.studies.tables import check_names, comparison_rows, write_csv, write_for_papers

log = logging.getLogger(__name__)

_COARSE_MM = 0.45
_TABLES = ("cases.csv", "statistics.csv", "lesions.csv")
_OUTPUTS = (*_TABLES, "metrics.json", "table.md", "table.tex", "settings.yaml", "report.html")
_FREE = ("names", "device", "config_dir", "projector")


class Results(dict[str, dict[str, float | None]]):
    """Each method's means, as in metrics.json. `comparison` has every case and lesion, and the statistics."""

    def __init__(self, comparison: Comparison, notes: list[str]) -> None:
        super().__init__(comparison.means())
        self.comparison, self.notes = comparison, notes

    @property
    def metrics(self) -> dict[str, dict[str, float | None]]:
        return dict(self)

    def _repr_html_(self) -> str:
        comparison, example = self.comparison, self.comparison.examples[0]
        parts = []
        for group in GROUPS.values():
            shown = {key: measure for key, measure in group.items() if key in comparison.measures}
            rows = [
                {"Method": name} | {each.heading: each.text(comparison.mean(key, name)) for key, each in shown.items()}
                for name in comparison.ranking()[1]
            ]
            parts += [report.html_table(rows)] if shown else []
        volumes = viewer.shown(example, comparison.methods).volumes
        return "".join([*parts, report.html_figure(slices_figure(volumes, example.grid), " ".join(self.notes))])


@command()
def evaluate(
    methods: Any,
    scans: Any = None,
    *,
    model: Mapping[str, Any] | None = None,
    out: Path | None = None,
    overwrite: bool = False,
    resume: str | None = None,
    launcher: Any = None,
    **settings: Any,
) -> Results:
    """Run methods on the same cases, with the baselines tuned on other ones: `evaluate(["fbp", run], [scan])`.

    Args:
        methods: A list of what `reconstruct` takes as its `model`. A mapping sets one method's keys, as in
            `{"name": "tv", "weight": 0.01}`. A second method of one name is numbered.
        scans: `Scan`s, files or patterns. Left out, the cases are simulated.
        model: Keys for every method that has them, as in `{"iterations": 20}`, or for one: `{"tv": {"weight": 0.01}}`.
            What is set is not tuned, and a method whose `iterations` are set is not tuned at all.
        out: A folder for the report and the tables. One that holds files needs `overwrite`.
        resume: "auto" keeps each case's result as a file in `out`, and skips those that are there.
        launcher: "joblib" or "slurm" spreads the cases, as in `trial`.
        settings: The other keys of `dbt evaluate`, such as `geometry`, `xray`, `device`, `projector` and `phantom`,
            those of `read_scan`, and `config_dir`.
    """
    own = {field.name for field in fields(Evaluation)} | (set(settings) - READING_KEYS)
    job = config.build(Evaluation, {key: value for key, value in settings.items() if key in own})
    job.check(settings, scans is not None)
    if out:
        check_output(out, overwrite or bool(resume), folder=True)
        if job.lesions and job.lesions.resolve() in {(out / name).resolve() for name in _TABLES}:
            raise InputError(f"The results would replace {job.lesions}. Choose another out=, or rename that file.")
    given = list(methods) if isinstance(methods, list | tuple) else [methods]
    chosen, fixed = named_methods(given, dict(model or {}), job.config_dir)
    check_names(job.names or {}, [method.name for method in chosen])
    source: Source
    if scans is not None:
        reading = {key: value for key, value in settings.items() if key in READING_KEYS}
        source = Scans(job, without_outputs(sources(scans), _written(out)), Reader(job.config_dir, **reading))
    else:
        trained = (
            (fspath(base) if isinstance(base := choice(each).base, str | PathLike) else method.name, method.trained_on)
            for each, method in zip(given, chosen, strict=True)
            if method.trained_on is not None
        )
        source = Simulated(job, *job.simulated_geometry(*next(trained, (None, None))))
    chosen = [placed(method, job.native, job.device, job.projector) for method in chosen]
    for device in dict.fromkeys(str(method.device) for method in chosen):
        _devices.announce(device)
    for geometry in source.geometries:
        for method in chosen:
            method.model.check(geometry)
    for note in source.notes:
        log.info(note)
    used = {"methods": given, "model": model, "scan": scans and source.names, **settings, **vars(job)}
    # Cases are kept as files only where something will read them.
    kept = out if resume or launcher else None
    check_resume(resume, out, overwrite)
    spread = Launcher(*choice(launcher), kept and kept / "cases")
    files = CaseFiles(kept, partial(_inputs, source, chosen, fixed), resume, overwrite, spread)
    ready = _tuned(chosen, fixed, source)
    files.begin(_OUTPUTS)
    comparison = Comparison({method.name: method.note for method in ready}, detailed=True)
    work = {f"case_{n + 1}": partial(_one_case, source, n, ready) for n in range(len(source.names))}
    for arrays in files.run(work).values():
        stored.extend(comparison, arrays)
    source.notes += [f"Warning, {warning}" for warning in comparison.warnings]
    width = max(geometry.voxel_mm[2] for geometry in source.geometries)
    if "calcification_cnr" in comparison.measures and width > _COARSE_MM:
        source.say(
            f"Voxels {width:.2g} mm wide do not resolve calcifications, so their measures say little. For those, name "
            "a geometry with geometry.binning=1 or, in 3D, with band_mm=[20,30]."
        )
    if out:
        with together(overwrite or bool(resume)):
            _write(out, comparison, used, source.notes)
    return Results(comparison, source.notes)


def _written(out: Path | None) -> set[Path]:
    """The files of an earlier evaluation, which a pattern of scans may match."""
    if out is None:
        return set()
    cases = [*Records(out / "cases", ".records").outputs(), out / "cases/about.json", out / "cases/summary.csv"]
    return {path.resolve() for path in (*cases, *(out / name for name in _OUTPUTS))}


def _inputs(source: Source, methods: list[Method], fixed: dict[str, set[str]]) -> dict[str, object]:
    """All that a case depends on."""
    keys = {key: value for key, value in vars(source.config).items() if key not in _FREE}
    return keys | source.inputs() | {"methods": [list(map(inputs_of, methods)), fixed], "names": source.names}


def _one_case(source: Source, index: int, methods: list[Method]) -> Arrays:
    return stored.to_arrays(compare([source.case(index)], methods, detailed=True), with_example=index < 2)


def _tuned(methods: list[Method], fixed: dict[str, set[str]], source: Source) -> list[Method]:
    def fit(method: Method) -> Method:
        return tuned(method, scans, source.config.tune_for, fixed[method.name])

    scans = source.validation() if fixed else []
    if not scans:
        return methods
    progress = tqdm(methods, desc="Tuning", unit="method", leave=False, disable=None)
    fitted = [fit(method) if method.name in fixed else method for method in progress]
    if fitted != methods:
        cases = f"{len(scans)} simulated validation case{'s' * (len(scans) > 1)}"
        where = ", in the first labelled scan's geometry" * (len(source.geometries) > 1)
        source.say(f"Baselines are tuned on {cases}{where}, and never on the cases that are scored.")
    return fitted


def _write(out: Path, comparison: Comparison, used: dict[str, Any], notes: list[str]) -> None:
    write_json(out / "metrics.json", comparison.means())
    write_csv(out / "cases.csv", comparison.case_rows())
    write_for_papers(out / "table", comparison_rows(comparison), used["names"])
    write_csv(out / "statistics.csv", statistics_rows(comparison))
    if lesions := comparison.lesion_rows():
        write_csv(out / "lesions.csv", lesions)
    else:
        remove_outdated(out / "lesions.csv")
    settings = {"format_version": 2, "dbt_lightning": __version__, "notes": notes, **used}
    write_text(out / "settings.yaml", config.to_yaml(recorded(settings)))
    title = f"Evaluation of {', '.join(comparison.methods)}"
    report.write_report(out / "report.html", comparison, title=title, notes=notes)
