"""Virtual clinical trials: judging scanners, doses and methods by the lesions that they show."""

import logging
from collections.abc import Mapping, Sequence
from functools import partial
from itertools import product
from pathlib import Path

from dbt_lightning import __version__, config
from dbt_lightning._files import write_json, write_text
from dbt_lightning.commands.declaration import command, settings_of
from dbt_lightning.commands.settings import Choice, choice
from dbt_lightning.commands.study import Methods, StudySettings, print_results
from dbt_lightning.commands.trial_keys import Design
from dbt_lightning.errors import InputError
from dbt_lightning.io import read_volume
from dbt_lightning.io.digests import digest
from dbt_lightning.studies.results import Results, interval_table
from dbt_lightning.studies.study import Lineup, Readings
from dbt_lightning.studies.tables import check_names
from dbt_lightning.studies.trial import report
from dbt_lightning.studies.trial.cases import Trial
from dbt_lightning.studies.trial.figures import MAMMOGRAM, MEASURES, Arm, Figures

log = logging.getLogger(__name__)

_NO_DIFFERENCES = [dict.fromkeys(("measure", "group", "arm", "versus"))]


@command(StudySettings, Design, out="trial", show=print_results)
def trial(models: Methods = None, *, experiment: str | None = None, **settings: object) -> Results:
    """Run a virtual clinical trial: `trial(["fbp", "mammogram"], dose=[1, 0.5])`.

    Every scanner, dose and method is an arm. Model readers look for masses, clusters and single specks in the same
    breasts in each.

    Args:
        models: A list of classical methods' names, or of whatever `reconstruct` takes as its `model`, and "mammogram"
            for a single 2D view. By default FBP and the mammogram.
        experiment: A design that supplies the settings which are not given, such as "victre", the US FDA's trial.
        settings: The other keys of `dbt trial`, such as `geometry`, `dose`, `breasts`, `checkpoints`, `out`, `resume`
            and `launcher`. `phantom` also takes functions of (origin_mm, rng) that make a phantom with a `box` on the
            support at that point.

    Examples:
        ```sh
        dbt trial dose=[1,0.5] models=[fbp,mammogram] out=doses
        dbt trial geometry=[hologic_dimensions,ge_senoclaire] checkpoints=[pretrained:universal2] out=scanners
        dbt trial experiment=victre launcher=joblib resume=auto out=victre
        ```
    """
    config_dir = settings_of(StudySettings, settings, trial).config_dir
    preset = config.settings_in(config.named_config("trial_design", experiment, config_dir)) if experiment else {}
    usual, keys = preset.pop("models", ["fbp", MAMMOGRAM]), preset | settings
    if "geometry" in preset and choice(keys["geometry"]).base is None:  # single keys change the design's scanners
        own, changes = choice(preset["geometry"]), choice(keys["geometry"]).changes
        keys["geometry"] = Choice(own.base, own.changes | changes)
    shared, design = settings_of(StudySettings, keys, trial), settings_of(Design, keys, trial)
    listed = shared.listed(models) or shared.listed(usual)
    job, others = design.trial(MAMMOGRAM in listed, config_dir), [each for each in listed if each != MAMMOGRAM]
    lineup = shared.lineup(others) if others or shared.model else Lineup([], {})
    methods = [method.name for method in lineup.methods]
    if job.has_mammogram:
        methods.insert(listed.index(MAMMOGRAM), MAMMOGRAM)
    arms = _arms(job, methods, shared.names or {})
    job.scans(0, 0)  # which refuses a breast that has no room for the lesions
    log.info(f"A trial of {len(arms)} arm{'s' * (len(arms) > 1)} on {design.breasts} breasts.")
    study, outputs = job.study(design.breasts, design.tune_for), ("differences.csv", "groups.csv", "trial.json")
    readings = shared.run(study, lineup, partial(_inputs, job, design), outputs, keep=True)

    cases, count = list(readings.cases.values()), len(job.systems)
    figures = Figures(arms, [cases[scanner::count] for scanner in range(count)], design.false_specks)
    results = _results(job, figures, _notes(job, figures, readings))
    if out := shared.out:
        set_up = _set_up(job, design, lineup, readings)
        sheets = {"differences.csv": results.differences or _NO_DIFFERENCES, "groups.csv": figures.group_rows()}
        with shared.writing(out, results, sheets):
            about = {"format_version": 1, "dbt_lightning": __version__, "notes": results.notes + set_up}
            write_json(out / "trial.json", shared.record(design, **about, models=listed))
            write_text(out / "report.html", report.page(figures, results.notes, set_up))
    return results


def _arms(job: Trial, methods: Sequence[str], names: Mapping[str, str]) -> dict[str, Arm]:
    """An arm's name has its method, and its scanner and dose if the trial has several."""
    arms, known = {}, []
    for (scanner, system), dose, method in product(enumerate(job.systems), job.doses, methods):
        parts = [method, *[system.name] * (len(job.systems) > 1), *[f"dose {dose:g}"] * (len(job.doses) > 1)]
        name = names.get(", ".join(parts)) or ", ".join(names.get(part, part) for part in parts)
        if name in arms:
            raise InputError(f"names= gives two arms the name '{name}'. Choose different names.")
        arms[name] = Arm(dose, method, scanner)
        known += [", ".join(parts), *parts]
    check_names(names, known)
    return arms


def _inputs(job: Trial, design: Design) -> dict[str, object]:
    """All that a case depends on. The number of breasts and the rate of false specks are free to change."""
    return {key: value for key, value in vars(design).items() if key not in ("breasts", "false_specks")} | {
        "geometry": [each.whole for each in job.systems],
        "xray": [each.xray for each in job.systems],
        "detector": [each.detector for each in job.systems],
        "dose": job.doses,
        "phantom": [digest(read_volume(each) if isinstance(each, Path) else each) for each in job.phantoms],
        MAMMOGRAM: job.has_mammogram,
    }


def _notes(job: Trial, figures: Figures, readings: Readings) -> list[str]:
    masses, clusters, specks = map(len, figures.sizes.values())
    warnings = []
    if (width := max(system.whole.pixel_mm[1] for system in job.systems)) > 0.2:
        warnings.append(f"pixels {width:.2g} mm wide hardly show these calcifications. Leave out geometry.binning.")
        log.warning(warnings[0])
    warnings += readings.resampling_notes
    warnings += list(dict.fromkeys(text for case in readings.cases.values() for text in case["warnings"].tolist()))[:10]
    return [
        f"{len(figures.density)} simulated breasts, each read in one band with and without lesions: {masses} masses, "
        f"{clusters} clusters, {specks} single specks.",
        *(f"Warning: {warning}" for warning in warnings),
    ]


def _set_up(job: Trial, design: Design, lineup: Lineup, readings: Readings) -> list[str]:
    exposure = f"with {job.photons_per_mm2:,.0f} photons/mm² in air at dose 1"
    lines = [f"{each.name}: {each.whole}, under {each.xray}, {exposure}." for each in job.systems] + readings.set_up
    if not design.tune_for and not all(method.model.is_learned for method in lineup.methods):
        lines.append("Classical methods run as they were given. tune_for=specks tunes them on another breast first.")
    return lines


def _results(job: Trial, figures: Figures, notes: list[str]) -> Results:
    intervals = figures.intervals()
    table = interval_table("Arm", intervals, MEASURES)
    results = Results(intervals, table, notes, with_limits=MEASURES, differences=figures.difference_rows())
    counts = {"breasts": len(figures.density)} | {f"{kind}_count": len(sizes) for kind, sizes in figures.sizes.items()}
    unmeasured = dict.fromkeys(measure + end for measure in MEASURES for end in ("", "_low", "_high"))
    for name, arm in figures.arms.items():
        scanner, measured = job.systems[arm.scanner].name, unmeasured | results[name]
        results[name] = {"geometry": scanner, "dose": arm.dose, "method": arm.method, **counts, **measured}
    return results
