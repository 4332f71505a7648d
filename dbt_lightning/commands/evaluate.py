"""Comparing baselines and trained models on the same cases."""

import logging
from collections.abc import Sequence
from functools import partial
from os import PathLike, fspath

from dbt_lightning import __version__, config
from dbt_lightning._files import write_text
from dbt_lightning.analysis import report
from dbt_lightning.analysis.comparison.summaries import statistics_rows
from dbt_lightning.analysis.report.verdicts import quoted
from dbt_lightning.commands.declaration import command, settings_of
from dbt_lightning.commands.evaluate_cases import Scans, Simulated, Source
from dbt_lightning.commands.evaluate_keys import Breasts, Measuring, Simulation, refuse_idle
from dbt_lightning.commands.naming import without_outputs
from dbt_lightning.commands.read_scan import READING_KEYS, Reader, read_scan, sources
from dbt_lightning.commands.settings import ScanLike, choice
from dbt_lightning.commands.study import COMMON_OUTPUTS, Methods, StudySettings, print_results
from dbt_lightning.errors import InputError
from dbt_lightning.studies.case_files import Arrays, files_in
from dbt_lightning.studies.comparing import gathered, measured
from dbt_lightning.studies.results import Results
from dbt_lightning.studies.study import Arms, Condition, Study
from dbt_lightning.studies.tables import check_names, comparison_rows

log = logging.getLogger(__name__)

_COARSE_MM = 0.45
_SHEETS = ("cases.csv", "statistics.csv", "lesions.csv")
_OUTPUTS = (*_SHEETS, "settings.yaml")


@command(
    StudySettings,
    Breasts,
    Simulation,
    Measuring,
    read_scan,
    out="evaluation",
    show=print_results,
    spelled={"methods": "models", "scans": "scan"},
)
def evaluate(methods: Methods, scans: ScanLike | Sequence[ScanLike] | None = None, **settings: object) -> Results:
    """Run methods on the same cases, with the baselines tuned on other ones: `evaluate(["fbp", run], [scan])`.

    It writes report.html, metrics.json, cases.csv, lesions.csv, statistics.csv and settings.yaml.

    Args:
        methods: A list of classical methods' names, or of whatever `reconstruct` takes as its `model`. In Python, a
            mapping sets one method's keys, as in `{"name": "tv", "weight": 0.01}`. A second of one name is numbered.
        scans: Scans, files or patterns, with or without labels. Left out, the cases are simulated.
        settings: The other keys of `dbt evaluate`, such as `out`, `resume`, `launcher`, `geometry` and `phantom`, and
            `config_dir`. `model={"iterations": 20}` sets every method's keys, and `model={"tv": {...}}` one's.

    Examples:
        ```sh
        dbt evaluate models=[fbp,mltr] checkpoints=[runs/first] out=results
        dbt evaluate models=[sart,tv] model.tv.weight=0.003 xray=w_al out=results
        dbt evaluate models=[mltr] phantom=breast.mhd density=true dose=true out=results
        dbt evaluate models=[fbp,sart] scan=[a.h5,b.h5] lesions=marks.csv out=results
        dbt evaluate models=[sart,mltr] geometry=ge_gen2 band_mm=[20,30] calcifications=15 cases=4 out=results
        ```
    """
    shared, breasts = settings_of(StudySettings, settings, evaluate), settings_of(Breasts, settings, evaluate)
    measuring, simulation = settings_of(Measuring, settings, evaluate), settings_of(Simulation, settings, evaluate)
    refuse_idle(settings, measuring, scans is not None, bool(simulation.phantom))
    out, marks = shared.out, measuring.lesions
    if marks and breasts.calcifications is not None:
        raise InputError("lesions= and calcifications= both say where the lesions are. Give one of them.")
    if out and marks and marks.resolve() in {(out / name).resolve() for name in _SHEETS}:
        raise InputError(f"The results would replace {marks}. Choose another out=, or rename that file.")
    lineup = shared.lineup(given := shared.listed(methods))
    check_names(shared.names or {}, [method.name for method in lineup.methods])
    reading = {key: value for key, value in settings.items() if key in READING_KEYS}
    source: Source
    if scans is not None:
        found = without_outputs(sources(scans), files_in(out, [*COMMON_OUTPUTS, *_OUTPUTS]) if out else set())
        source = Scans(measuring, breasts, found, Reader(shared.config_dir, **reading))
    else:
        trained = {
            fspath(base) if isinstance(base := choice(each).base, str | PathLike) else method.name: method.trained_on
            for each, method in zip(given, lineup.methods, strict=True)
            if method.trained_on is not None
        }
        source = Simulated(measuring, breasts, simulation, trained, shared.config_dir)
    for note in source.notes:
        log.info(note)

    study = Study(
        conditions={"tuning": Condition(source.validation if source.can_tune else None, breasts.tune_for)},
        cases={f"case_{n + 1}": partial(_read, source, n) for n in range(len(source.names))},
        geometries=source.geometries,
    )
    readings = shared.run(study, lineup, source.inputs, _OUTPUTS)
    comparison = gathered(readings.cases.values(), readings.arms["tuning"])
    remarks = [source.tuning_note()] if readings.is_tuned else []
    width = max(geometry.voxel_mm[2] for geometry in source.geometries)
    if "calcification_cnr" in comparison.measures and width > _COARSE_MM:
        remarks.append(
            f"Voxels {width:.2g} mm wide do not resolve calcifications, so their measures say little. For those, name "
            "a geometry with geometry.binning=1 or, in 3D, with band_mm=[20,30]."
        )
    for remark in remarks:
        log.info(remark)
    notes = [*source.notes, *remarks, *readings.resampling_notes, *(f"Warning, {w}" for w in comparison.warnings)]
    intervals = {m: {key: comparison.interval(key, m) for key in comparison.measures} for m in comparison.methods}
    results = Results(intervals, comparison_rows(comparison), notes, comparison=comparison)
    if out:
        sheets = comparison.case_rows(), statistics_rows(comparison), comparison.lesion_rows()
        with shared.writing(out, results, dict(zip(_SHEETS, sheets, strict=True)), shared.names):
            about = {"format_version": 2, "dbt_lightning": __version__, "notes": notes, "methods": given}
            used = shared.record(simulation, measuring, breasts, **about, scan=scans and source.names, **reading)
            write_text(out / "settings.yaml", config.to_yaml(used))
            title = f"Evaluation of {', '.join(map(quoted, comparison.methods))}"
            report.write_report(out / "report.html", comparison, title=title, notes=notes)
    return results


def _read(source: Source, index: int, arms: Arms) -> Arrays:
    return measured(source.case(index), arms["tuning"], with_volumes=index < 2)
