"""The settings that `evaluate`, `trial` and `benchmark` share, and how they run a `Study` and write its results."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from dbt_lightning import _devices
from dbt_lightning._devices import Device
from dbt_lightning._files import check_output, remove_outdated, together, write_json
from dbt_lightning.commands.methods import inputs_of, is_name, named_methods, placed
from dbt_lightning.commands.settings import (
    CheckpointLike,
    Choice,
    LauncherLike,
    MethodLike,
    ProjectorLike,
    check_resume,
    choice,
    recorded,
)
from dbt_lightning.commands.training.swept import SweptJob, finished_jobs
from dbt_lightning.config import Folder
from dbt_lightning.config.schema import Keys
from dbt_lightning.errors import InputError
from dbt_lightning.studies.case_files import CaseFiles
from dbt_lightning.studies.launching import Launcher
from dbt_lightning.studies.results import Results
from dbt_lightning.studies.study import Lineup, Readings, Study
from dbt_lightning.studies.tables import Rows, print_comparison, print_table, write_csv, write_for_papers

Methods = MethodLike | list[MethodLike] | tuple[MethodLike, ...] | None

COMMON_OUTPUTS = ("metrics.json", "table.md", "table.tex", "report.html")


@dataclass(frozen=True, kw_only=True)
class StudySettings:
    checkpoints: CheckpointLike | list[CheckpointLike] | None = None
    """More methods: .ckpt files, the folders of runs or of sweeps, pretrained:NAME or wandb:ARTIFACT."""
    model: Keys | str | None = None  # a name is taken only to say that it belongs in models=
    """model.KEY sets a key of every method that has it, and model.NAME.KEY of that one alone. What is set is not
    tuned, and a method whose iterations are set is not tuned at all."""
    names: dict[str, str] | None = None
    """What the tables for papers call a method, as in names.sart=SART, or in a trial a scanner or an arm."""
    native: bool = False
    """Whether checkpoints run on the cases' voxels, whatever size they were trained on."""
    device: Device | None = None
    """cpu, cuda, cuda:1 or mps. By default CUDA, where there is one."""
    projector: ProjectorLike | None = None
    """Your own subclass of `Projector`. On the command line, write projector._target_=CLASS."""
    out: Path | None = None
    """A folder for the report and the tables."""
    overwrite: bool = False
    """Whether to replace the results that it holds."""
    resume: str | None = None
    """"auto" keeps the tuning and each case as files in `out`, and skips those that are there."""
    launcher: LauncherLike | None = None
    """"joblib" or "slurm" spreads the cases. It has keys such as launcher.n_jobs and launcher.partition."""
    config_dir: Folder = None

    def __post_init__(self) -> None:
        if choice(self.model).base is not None:
            raise InputError("A study takes a list of methods. Write models=[fbp,mltr], not model=.")
        check_resume(self.resume, self.out, self.overwrite)
        if self.out:
            check_output(self.out, self.overwrite or bool(self.resume), folder=True)

    def listed(self, methods: Methods) -> list[MethodLike]:
        """These methods, and then the checkpoints, which are never taken for a model's name. A sweep is its jobs."""
        given = [*_as_list(methods), *(Path(c) if isinstance(c, str) else c for c in _as_list(self.checkpoints))]
        listed: list[MethodLike] = []
        for each in given:
            jobs = [] if is_name(each, self.config_dir) else finished_jobs(each)
            listed += jobs if jobs else [each]
        return listed

    def lineup(self, given: Sequence[MethodLike]) -> Lineup:
        keys = {key: value for key, value in choice(self.model).changes.items() if value is not None}
        names = [each.name if isinstance(each, SweptJob) else None for each in given]
        return named_methods(given, names, keys, self.config_dir)

    def run(
        self, study: Study, lineup: Lineup, inputs: Callable[[], Keys], outputs: Sequence[str], keep: bool = False
    ) -> Readings:
        """Check the methods against the study, and run it.

        Args:
            inputs: gives all that the cases depend on, other than the methods.
            outputs: the files that the command writes beside the common ones.
            keep: whether the cases are kept as files even if neither `resume` nor `launcher` needs them.
        """
        methods = [placed(method, self.native, self.device, self.projector) for method in lineup.methods]
        for method in methods:
            for geometry in study.geometries:
                method.model.check(geometry)
        kept = self.out if keep or self.resume or self.launcher else None
        launcher = Launcher(*choice(self.launcher), kept and kept / "cases")
        for device in dict.fromkeys(str(method.device) for method in methods):
            _devices.announce(device)
        files = CaseFiles(launcher)
        if kept:
            used = {**inputs(), "models": [list(map(inputs_of, methods)), lineup.to_tune]}
            files.keep(kept, used, [*COMMON_OUTPUTS, *outputs], bool(self.resume), self.overwrite)
        return study.run(Lineup(methods, lineup.to_tune), files)

    def record(self, *others: object, **more: object) -> dict[str, object]:
        """The settings that shape a result, with those of the command's `others`, as a file can hold them."""
        own = {key: vars(self)[key] for key in ("model", "names", "native", "device", "projector", "config_dir")}
        return recorded(more | own | {key: value for each in others for key, value in vars(each).items()})

    @contextmanager
    def writing(
        self, out: Path, results: Results, sheets: Mapping[str, Rows], names: Mapping[str, str] | None = None
    ) -> Iterator[None]:
        """Write the figures, the main table and these CSV files. They appear together with the block's own files.

        `names` rename the rows of the main table.
        """
        with together(self.overwrite or bool(self.resume)):
            write_json(out / "metrics.json", results)
            write_for_papers(out / "table", results.table, names)
            for name, rows in sheets.items():
                write_csv(out / name, rows) if rows else remove_outdated(out / name)
            yield


def _as_list(given: Methods | list[CheckpointLike]) -> list[MethodLike]:
    if isinstance(given, list | tuple) and not isinstance(given, Choice):
        return list(given)
    return [] if given is None else [given]


def print_results(results: Results, given: Keys) -> None:
    print_comparison(results.comparison) if results.comparison else print_table(results.table, results.notes[0])
    if out := given["out"]:
        print(f"\nWrote the tables to {out}. Open {Path(str(out), 'report.html')} in a browser.")
