"""Scoring any method on the fixed suite."""

import logging
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np
from torch import Tensor

from dbt_lightning import __version__, _devices
from dbt_lightning._files import check_output, together, write_json, write_text
from dbt_lightning.analysis import report
from dbt_lightning.analysis.comparison.results import Comparison
from dbt_lightning.analysis.comparison.scoring import Case, compare
from dbt_lightning.analysis.comparison.tuning import Goal, tuned
from dbt_lightning.analysis.measures.catalog import MEASURES, Measure, or_none
from dbt_lightning.analysis.measures.hotelling import channel_responses, detectability
from dbt_lightning.analysis.measures.metrics import Truth
from dbt_lightning.analysis.measures.statistics import Interval
from dbt_lightning.analysis.report.pictures import slices_figure
from dbt_lightning.analysis.report.viewer import shown
from dbt_lightning.commands.benchmark_cases import MASS_RADIUS_MM, SUITES, VERSION, Site, Suite, System
from dbt_lightning.commands.declaration import command
from dbt_lightning.commands.methods import named_methods, placed
from dbt_lightning.commands.settings import refuse
from dbt_lightning.commands.trial import trial
from dbt_lightning.config import Folder
from dbt_lightning.errors import InputError
from dbt_lightning.models import Method
from dbt_lightning.physics.tissues import Tissue, attenuation_per_mm
from dbt_lightning.studies.tables import check_names, write_csv, write_for_papers

log = logging.getLogger(__name__)

_OF_BREASTS = {
    "psnr_db": MEASURES["psnr_db"],
    "interior_psnr_db": MEASURES["interior_psnr_db"],
    "gland_error_points": Measure("Gland error", "points", ".1f"),
    "time_s": Measure("Time a breast", "s", ".1f"),
}
_OF_BANDS = {key: MEASURES[key] for key in ("calcification_d_prime", "calcification_asf_fwhm_mm", "false_specks")}
_COLUMNS = _OF_BREASTS | {"mass_auc": Measure("Mass AUC", "", ".3f")} | _OF_BANDS


class Scores(dict[str, dict[str, float | None]]):
    """Each method's means, as in metrics.json. `intervals` has their 95% confidence intervals."""

    def __init__(self, intervals: dict[str, dict[str, Interval]], notes: list[str]) -> None:
        super().__init__(
            {name: {key: or_none(i.mean) for key, i in found.items()} for name, found in intervals.items()}
        )
        for name, found in intervals.items():
            self[name] |= {
                "mass_auc_low": or_none(found["mass_auc"].low),
                "mass_auc_high": or_none(found["mass_auc"].high),
            }
        self.intervals, self.notes = intervals, notes

    def rows(self) -> list[dict[str, str]]:
        """The table, with each mean's interval."""
        return [
            {"Method": name}
            | {measure.heading: measure.with_interval(*found[key][:3]) for key, measure in _COLUMNS.items()}
            for name, found in self.intervals.items()
        ]

    def _repr_html_(self) -> str:
        return report.html_table(self.rows())


@command()
def benchmark(
    methods: Any,
    *,
    size: Literal["quick", "full"] = "quick",
    suite: Literal[1, 2] = 1,
    model: Mapping[str, Any] | None = None,
    names: dict[str, str] | None = None,
    resume: str | None = None,
    launcher: Any = None,
    device: Any = None,
    out: Path | None = None,
    overwrite: bool = False,
    config_dir: Folder = None,
) -> Any:
    """Score methods on a fixed suite of scanners, breasts and real beams: `benchmark(["sart", run])`.

    Args:
        methods: A list of what `reconstruct` takes as its `model`. Classical ones are tuned for each scanner.
        size: "quick" takes minutes on a laptop. "full" takes hours, and needs the extra `dose`.
        suite: 1 scores whole volumes. 2 is a fixed `trial`, with realistic lesions and blur, and returns its results.
        names: What the tables for papers call each method.
        resume: With `launcher`, as in `trial`, for suite 2.
        model: Keys of the methods, as in `evaluate`.
        device: By default CUDA, where there is one.
        out: A folder for the report and the tables. One that holds files needs `overwrite`.
    """
    given = list(methods) if isinstance(methods, list | tuple) else [methods]
    if suite == 2:
        if not given:
            raise InputError("There is nothing to score. Give models=[fbp,sart], checkpoints=[RUN], or both.")
        keys: dict[str, Any] = {"model": model, "names": names, "device": device, "config_dir": config_dir}
        return trial(
            given, experiment=f"suite_2_{size}", resume=resume, launcher=launcher, out=out, overwrite=overwrite, **keys
        )
    refuse("suite 1 runs in one process. Add suite=2", resume=resume, launcher=launcher)
    if out:
        check_output(out, overwrite, folder=True)
    chosen, fixed = named_methods(given, dict(model or {}), config_dir)
    chosen = [placed(method, False, device) for method in chosen]
    check_names(names or {}, [method.name for method in chosen])
    SUITES[size].check(chosen)
    for used in dict.fromkeys(str(method.device) for method in chosen):
        _devices.announce(used)
    run = _Run(SUITES[size], chosen, fixed)
    for system in run.suite.systems:
        run.whole_breasts(system)
    for system in run.suite.speck_systems:
        run.calcifications(system)
    title = f"Benchmark suite {VERSION}, {size}"
    size_note = f"{title}: {run.breasts.size()} of whole breasts, and {run.bands.size()} with calcifications."
    scores = Scores({method.name: run.intervals(method.name) for method in chosen}, [size_note, *run.notes])
    if out:
        with together(overwrite):
            _write(out, title, size, scores, run)
            write_for_papers(out / "table", scores.rows(), names)
    return scores


class _Run:
    def __init__(self, suite: Suite, methods: list[Method], fixed: dict[str, set[str]]) -> None:
        self.suite, self.methods, self.fixed = suite, methods, fixed
        self.breasts, self.bands = (Comparison({method.name: "" for method in methods}, True) for _ in range(2))
        self.notes: list[str] = []
        self.regions: dict[str, list[tuple[np.ndarray, bool, str]]] = defaultdict(list)

    def whole_breasts(self, system: System) -> None:
        log.info(f"Whole breasts on {system.name}.")

        def case(index: int) -> Case:
            made, sites = self.suite.whole_breast(system, "test", index)
            assert made.scan.label is not None
            truth = Truth(made.scan.label, made.scan.geometry.grid)
            return replace(made, extra_measures=partial(self._read, made.name, truth, sites))

        methods = self._tuned(system, "psnr_db", lambda index: self.suite.whole_breast(system, "val", index)[0])
        self._add(self.breasts, methods, case, len(self.suite.thicknesses_mm))

    def calcifications(self, system: System) -> None:
        log.info(f"Calcifications on {system.name}.")
        methods = self._tuned(system, "calcification_d_prime", partial(self.suite.band, system, "val"))
        self._add(self.bands, methods, partial(self.suite.band, system, "test"), self.suite.bands)

    def _tuned(self, system: System, goal: Goal, case: Callable[[int], Case]) -> list[Method]:
        scans = [case(index).scan for index in range(self.suite.validation_cases if self.fixed else 0)]
        methods = [tuned(m, scans, goal, self.fixed[m.name]) if m.name in self.fixed else m for m in self.methods]
        self.notes += [
            f"{method.name} on {system.name}: {method.note}" for method in methods if method.name in self.fixed
        ]
        return methods

    def _add(self, comparison: Comparison, methods: list[Method], case: Callable[[int], Case], count: int) -> None:
        found = compare(map(case, range(count)), methods, detailed=True, count=count)
        comparison.rows += found.rows
        comparison.examples += found.examples[-1:]
        self.notes += [f"Warning, {warning}" for warning in found.warnings]

    def _read(self, case: str, truth: Truth, sites: Sequence[Site], method: Method, volume: Tensor) -> dict[str, float]:
        assert truth.grid
        for center_mm, has_mass in sites:
            responses = channel_responses(volume.numpy(), truth.grid, center_mm, MASS_RADIUS_MM)
            self.regions[method.name].append((responses, has_mass, case))
        fat, gland = attenuation_per_mm()[[Tissue.ADIPOSE, Tissue.GLAND]].tolist()
        return {"gland_error_points": 100 * abs(float((volume - truth.label)[truth.interior].mean())) / (gland - fat)}

    def intervals(self, name: str) -> dict[str, Interval]:
        found = {key: self.breasts.interval(key, name) for key in _OF_BREASTS}
        area = detectability(*map(np.array, zip(*self.regions[name], strict=True)))
        found["mass_auc"] = Interval(*area, found["time_s"].n)
        return found | {key: self.bands.interval(key, name) for key in _OF_BANDS}


def _write(out: Path, title: str, size: str, scores: Scores, run: _Run) -> None:
    write_json(out / "metrics.json", scores)
    about = {"format_version": 1, "suite": VERSION, "size": size, "dbt_lightning": __version__, "notes": scores.notes}
    write_json(out / "benchmark.json", about)
    gland = [row.values["gland_error_points"] for row in run.breasts.rows]
    rows = [row | {"gland_error_points": error} for row, error in zip(run.breasts.case_rows(), gland, strict=True)]
    write_csv(out / "cases.csv", rows + run.bands.case_rows())
    write_csv(out / "lesions.csv", run.bands.lesion_rows())
    examples = (shown(example, list(scores)) for example in run.breasts.examples)
    pictures = [report.html_figure(slices_figure(each.volumes, each.grid), each.case, photo=True) for each in examples]
    table = ["Means, with their 95% confidence intervals over breasts.", report.html_table(scores.rows())]
    sections = {"Scores": table, "Examples": pictures, "How the methods were set": scores.notes[1:] or ["As given."]}
    write_text(out / "report.html", report.html_page(title, sections, notes=scores.notes[:1]))
