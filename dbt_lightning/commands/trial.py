"""Virtual clinical trials: judging scanners, doses and methods by the lesions that they show."""

import json
import logging
from collections.abc import Mapping
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from dbt_lightning import __version__, _devices, config
from dbt_lightning._files import together, write_json, write_text
from dbt_lightning.analysis.comparison.tuning import Tuning, tuning
from dbt_lightning.analysis.report import html_table
from dbt_lightning.analysis.trial import report
from dbt_lightning.analysis.trial.results import Arm, Results
from dbt_lightning.commands.declaration import command
from dbt_lightning.commands.methods import inputs_of, named_methods, placed
from dbt_lightning.commands.read_scan import sources
from dbt_lightning.commands.settings import check_resume, choice, recorded
from dbt_lightning.commands.trial_cases import MAMMOGRAM, Design, Trial, systems
from dbt_lightning.errors import InputError
from dbt_lightning.io import read_volume
from dbt_lightning.io.digests import digest
from dbt_lightning.models import Method
from dbt_lightning.studies.case_files import Arrays, CaseFiles
from dbt_lightning.studies.launching import Launcher
from dbt_lightning.studies.tables import check_names, write_csv, write_for_papers

log = logging.getLogger(__name__)

_OUTPUTS = ("metrics.json", "differences.csv", "groups.csv", "table.md", "table.tex", "trial.json", "report.html")
_FREE = ("breasts", "false_specks", "names", "device", "config_dir", "projector")


class TrialResults(dict[str, dict[str, Any]]):
    """Each arm's figures, as in metrics.json. `differences` has the rows of differences.csv."""

    def __init__(self, results: Results, notes: list[str]) -> None:
        super().__init__(results.metrics())
        self.differences, self.table, self.notes = results.difference_rows(), results.table(), notes

    @property
    def metrics(self) -> dict[str, dict[str, Any]]:
        return dict(self)

    def _repr_html_(self) -> str:
        return html_table(self.table)


@command()
def trial(
    models: Any = None,
    *,
    checkpoints: Any = None,
    experiment: str | None = None,
    model: Mapping[str, Any] | None = None,
    resume: str | None = None,
    launcher: Any = None,
    out: Path | None = None,
    overwrite: bool = False,
    **settings: Any,
) -> TrialResults:
    """Read the same breasts, with and without lesions, in every arm: `trial(["fbp", "mammogram"], dose=[1, 0.5])`.

    An arm is one scanner, one dose and one method.

    Args:
        models: A list of what `reconstruct` takes as its `model`, and "mammogram" for a single 2D view. By default
            FBP and the mammogram.
        checkpoints: More methods, which are checkpoints.
        experiment: A design that supplies the settings which are not given, such as "victre".
        model: Keys of the methods, as in `evaluate`.
        resume: "auto" keeps the cases that `out` already holds. `breasts` may then be raised.
        launcher: "joblib" or "slurm", or a mapping such as `{"name": "joblib", "n_jobs": 4}`.
        out: A folder for the report, the tables and the cases. One that holds files needs `overwrite` or `resume`.
        settings: The other keys of `dbt trial`, such as `geometry`, `dose`, `breasts` and `seed`. `phantom` also takes
            functions of (origin_mm, rng) that make a phantom with a `box` on the support at that point.
    """
    preset = (
        config.settings_in(config.named_config("trial_design", experiment, settings.get("config_dir")))
        if experiment
        else {}
    )
    listed = [
        each
        for given in (models, checkpoints)
        if given
        for each in (given if isinstance(given, list | tuple) else [given])
    ]
    usual = preset.pop("models", ["fbp", MAMMOGRAM])
    design, listed = config.build(Design, preset | settings), listed or usual
    job = Trial(design, systems(design), sources(design.phantom, "phantom") if design.phantom else [])
    others = [each for each in listed if each != MAMMOGRAM]
    methods, fixed = named_methods(others, dict(model or {}), design.config_dir) if others or model else ([], {})
    methods = [placed(method, False, design.device, design.projector) for method in methods]
    for method in methods:
        for system in job.systems:
            method.model.check(system.geometry(50))
    remaining = iter(methods)
    ordered = [
        None if each == MAMMOGRAM else next(remaining)
        for n, each in enumerate(listed)
        if each != MAMMOGRAM or MAMMOGRAM not in listed[:n]
    ]
    arms = _arms(job, [method.name if method else MAMMOGRAM for method in ordered])
    check_resume(resume, out, overwrite)
    spread = Launcher(*choice(launcher), out and out / "cases")
    files = CaseFiles(out, partial(_inputs, job, ordered, fixed), resume, overwrite, spread)
    job.scans(0, 0)  # which refuses a breast that has no room for the lesions
    for device in dict.fromkeys(str(method.device) for method in methods):
        _devices.announce(device)
    log.info(f"A trial of {len(arms)} arm{'s' * (len(arms) > 1)} on {design.breasts} breasts.")
    files.begin(_OUTPUTS)
    used, set_up = _tuned(job, ordered, fixed if design.tune_for else {}, files)
    keys = [(scanner, index) for index in range(design.breasts) for scanner in range(len(job.systems))]
    done = files.run({f"scanner_{s + 1}_breast_{n + 1}": partial(job.case, s, n, used[s]) for s, n in keys}, "scan")
    cases = list(done.values())
    results = Results(arms, [cases[s :: len(job.systems)] for s in range(len(job.systems))], design.false_specks)
    counts = ", ".join(
        f"{len(results.sizes[kind])} {name}"
        for kind, name in (("mass", "masses"), ("cluster", "clusters"), ("speck", "single specks"))
    )
    notes = [f"{design.breasts} simulated breasts, each read in one band with and without lesions: {counts}."]
    if (width := max(system.geometry(1).pixel_mm[1] for system in job.systems)) > 0.2:
        notes.append(
            f"Warning: pixels {width:.2g} mm wide hardly show these calcifications. Leave out geometry.binning."
        )
        log.warning(notes[-1].removeprefix("Warning: "))
    notes += [
        f"Warning: {text}" for text in dict.fromkeys(text for case in cases for text in case["warnings"].tolist())
    ][:10]
    found = TrialResults(results, notes)
    if out:
        with together(overwrite=True):
            write_csv(
                out / "differences.csv", found.differences or [dict.fromkeys(("measure", "group", "arm", "versus"))]
            )
            write_csv(out / "groups.csv", results.group_rows())
            write_for_papers(out / "table", found.table)
            about = {"format_version": 1, "dbt_lightning": __version__, "notes": notes + set_up}
            write_json(out / "trial.json", about | recorded({"models": listed, "model": model, **vars(design)}))
            write_text(out / "report.html", report.page(results, notes, set_up))
            write_json(out / "metrics.json", found)
    return found


def _arms(job: Trial, methods: list[str]) -> dict[str, Arm]:
    """An arm's name has its method, and its scanner and dose if the trial has several."""
    arms, doses, names = {}, job.design.doses, job.design.names or {}
    for number, system in enumerate(job.systems):
        for dose in doses:
            for method in methods:
                parts = [method, *[system.name] * (len(job.systems) > 1), *[f"dose {dose:g}"] * (len(doses) > 1)]
                name = names.get(", ".join(parts)) or ", ".join(names.get(part, part) for part in parts)
                if name in arms:
                    raise InputError(f"names= gives two arms the name '{name}'. Choose different names.")
                arms[name] = Arm(system.name, dose, method, number)
    whole = [
        ", ".join([a.method, *[a.geometry] * (len(job.systems) > 1), *[f"dose {a.dose:g}"] * (len(doses) > 1)])
        for a in arms.values()
    ]
    check_names(names, [*whole, *(part for name in whole for part in name.split(", "))])
    return arms


def _inputs(job: Trial, methods: list[Method | None], fixed: dict[str, set[str]]) -> dict[str, object]:
    """All that a case depends on."""
    return {key: value for key, value in vars(job.design).items() if key not in _FREE} | {
        "geometry": [each.geometry(50) for each in job.systems],
        "xray": [each.xray for each in job.systems],
        "detector": [each.detector for each in job.systems],
        "dose": job.design.doses,
        "models": [list(map(inputs_of, methods)), job.design.tune_for and fixed],
        "phantom": [digest(read_volume(each) if isinstance(each, Path) else each) for each in job.phantoms],
    }


def _tuned(
    job: Trial, methods: list[Method | None], fixed: dict[str, set[str]], files: CaseFiles
) -> tuple[list[dict[float, list[Method | None]]], list[str]]:
    """For each scanner and dose, the methods as they are to run, and sentences that say how the arms are set up."""
    design = job.design

    def tune(scanner: int, dose: float) -> Arrays:
        scans, goal = [job.scans(scanner, 0, split=1).labelled(dose)], design.tune_for or "psnr_db"
        found = {m.name: tuning(m, scans, goal, fixed[m.name]) for m in methods if m and m.name in fixed}
        return {name: np.array(json.dumps(asdict(replace(each, gain=1.0, offset=0.0)))) for name, each in found.items()}

    pairs = {f"tuning_{s + 1}_dose_{d:g}": (s, d) for s in range(len(job.systems)) for d in design.doses}
    found = files.run({name: partial(tune, *pair) for name, pair in pairs.items()}, "tuning") if fixed else {}
    used: list[dict[float, list[Method | None]]] = [{} for _ in job.systems]
    notes = [
        f"{each.name}: {each.geometry(50)}, under {each.xray}, with {design.photons_per_mm2:,.0f} photons/mm² "
        "in air at dose 1."
        for each in job.systems
    ]
    for name, (scanner, dose) in pairs.items():
        tunings = {method: Tuning(**json.loads(str(text))) for method, text in found.get(name, {}).items()}
        used[scanner][dose] = [m and tunings.get(m.name, Tuning()).applied(m) for m in methods]
        notes += [f"{m} on {job.systems[scanner].name} at dose {dose:g}: {each.note}" for m, each in tunings.items()]
    notes += [f"{method.name}: {method.note}" for method in methods if method and method.note]
    if not design.tune_for and any(method and not method.model.is_learned for method in methods):
        notes.append("Classical methods run as they were given. tune_for=specks tunes them on another breast first.")
    return used, notes
