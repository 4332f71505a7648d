"""`dbt train -m`: Hydra's sweepers and launchers run the jobs, and each job looks after its own folder."""

import argparse
import gc
import hashlib
import json
import logging
import os
import re
import sys
import traceback
import uuid
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from subprocess import CalledProcessError
from unittest.mock import patch

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, ValueType
from hydra.core.utils import env_override

from dbt_lightning import config
from dbt_lightning._files import check_output, write_json, write_text
from dbt_lightning.commands.declaration import declaration_of
from dbt_lightning.commands.training import plan
from dbt_lightning.commands.training.agent import trial_id
from dbt_lightning.commands.training.folder import FORMAT_VERSION, RunFolder
from dbt_lightning.commands.training.objects import Objects
from dbt_lightning.commands.training.ranks import is_first_rank
from dbt_lightning.commands.training.refusal import track_refusal
from dbt_lightning.commands.training.resolution import composed, resolve
from dbt_lightning.commands.training.run import changes_in, train
from dbt_lightning.commands.training.settings import GROUPS, Changes, Settings
from dbt_lightning.commands.training.summary import summarise
from dbt_lightning.config import key_of
from dbt_lightning.config.files import FILE_GROUPS
from dbt_lightning.config.words import escaped, quote, split
from dbt_lightning.errors import InputError, describe
from dbt_lightning.studies.tables import print_comparison

log = logging.getLogger(__name__)

_FAILED_SCORE = -1000.0  # an optimising sweeper needs a number, and this loses to any PSNR
_NOT_THE_JOB = ("out", "overwrite", "logger", "checkpoint_every_n_steps")
_OF_THE_SWEEP = ("out", "overwrite", "resume")
_OBEYED = r"hydra[./](launcher|sweeper|callbacks|verbose|job\.(name|env_set|env_copy))\b"
_GPUS = "hydra.launcher.gpus_per_node"
_SLURM_ADVICE = (
    "Slurm refused the jobs. Each asks for a GPU for every device, unless you give trainer.accelerator=cpu. Also check "
    "hydra.launcher.partition, hydra.launcher.account, hydra.launcher.cpus_per_task and hydra.launcher.mem_gb."
)
_FILE = "++files."  # Hydra knows no config that is any file, so it sweeps over the file's name as a plain value
_OPEN_SWEEPS = (ValueType.INTERVAL_SWEEP, ValueType.GLOB_CHOICE_SWEEP)  # whose values only the sweeper knows
_SWEEP_FORM = r"(choice|range|glob|interval|tag|sort|shuffle)\(.*\)"


def _is_hydras(word: str) -> bool:
    return key_of(word).startswith(("hydra.", "hydra/")) or key_of(word) in ("launcher", "search")


def _as_override(word: str, config_dir: Path | None) -> str:
    """A word as Hydra must see it: with its paths and names quoted, and with no need for its key to be in a config."""
    if _is_hydras(word) or word.startswith("~"):
        return word
    typed, _, text = word.partition("=")
    items = []
    for item in split(text) or [text]:
        ((key, value),) = declaration_of(train).values_in([f"{typed}={item}"], config_dir).items()
        items.append(quote(escaped(value)) if isinstance(value, str) else item)
    text = text if re.fullmatch(_SWEEP_FORM, text) else ",".join(items)
    if key in FILE_GROUPS and re.search(r"/|\.(ya?ml|json)\b", text, re.IGNORECASE):
        return f"{_FILE}{key}={text}"
    return f"{key}={text}" if key in GROUPS or key.startswith("+") else f"++{key}={text}"


def _changes(overrides: Iterable[str], config_dir: Path | None) -> Changes:
    """Those of one job, from the overrides that Hydra has for it."""
    return changes_in([o.removeprefix(_FILE) for o in overrides if not _is_hydras(o)], config_dir)


def run_sweep(words: Sequence[str], config_dir: Path | None, on_job_start: Callable[[], None]) -> None:
    """`on_job_start` is called in each job's process, which a launcher may have started afresh."""
    if trial_id():
        raise InputError("Under `wandb agent` a command is one trial. Leave out -m.")
    for key in map(key_of, words):
        if key.startswith("hydra") and not re.match(_OBEYED, key):
            raise InputError(f"{key} has no effect here. out= chooses the sweep's folder, and its jobs name their own.")
    whole = changes_in([word for word in words if key_of(word) in _OF_THE_SWEEP], config_dir)
    if whole.get("resume") not in (None, "auto"):  # a sweep always goes on
        raise InputError("To go on with a sweep, run its own command again. resume= is for one run.")
    last = {key_of(word): word for word in words}
    given = [_as_override(word, config_dir) for key, word in last.items() if key not in _OF_THE_SWEEP]
    with config.explained(config_dir):
        parsed = dict(zip(given, OverridesParser.create().parse_overrides(given), strict=True))
    fixed = frozenset(key_of(text.removeprefix(_FILE)) for text, o in parsed.items() if not o.is_sweep_override())
    # Composing the first job brings most mistakes out before anything is written.
    first = [_first_choice(text, o) for text, o in parsed.items() if o.value_type not in _OPEN_SWEEPS]
    first_job = composed(_changes(first, config_dir), config_dir, Objects())
    own = sorted(o for o in given if not _is_hydras(o))
    default = Path("runs", f"sweep-{hashlib.sha256(repr(own).encode()).hexdigest()[:8]}")
    folder = Path(str(whole.get("out") or default)).absolute()
    overwrite = config.typed(Settings, {"overwrite": whole.get("overwrite", False)})["overwrite"]
    marker = folder / "sweep.json"
    if not marker.exists():
        check_output(folder, overwrite, folder=True)
        write_json(marker, {"format_version": FORMAT_VERSION, "group": f"{folder.name}-{uuid.uuid4().hex[:6]}"})
    group = json.loads(marker.read_bytes())["group"]
    task = _Task(folder, group, uuid.uuid4().hex, fixed, overwrite, config_dir, Path.cwd(), on_job_start)

    overrides = given + config.search_path(config_dir)
    is_slurm = "launcher=slurm" in given
    if is_slurm and first_job.get("trainer.accelerator") == "cpu" and _GPUS not in map(key_of, given):
        overrides.append(f"{_GPUS}=null")
    overrides.append(f"hydra.sweep.dir={quote(escaped(str(folder / '.launcher')))}")
    try:
        with config.explained(config_dir):
            _run_hydra(task.as_function(), overrides)
    except Exception as error:
        if isinstance(error, InputError) or os.environ.get("DBT_TRACEBACK"):
            raise
        summarise(folder)
        advice = _SLURM_ADVICE if is_slurm and _is_refusal(error) else "Run the sweep again to go on."
        raise InputError(f"The launcher stopped: {describe(error).splitlines()[0]} {advice}") from None
    if not (states := summarise(folder)):
        raise InputError("The sweep has no jobs. Check its ranges and its patterns.")
    bad = [
        name
        for name, state in states.items()
        if state.get("attempt") == task.attempt and (state.get("status") != "finished" or state.get("error"))
    ]
    if bad:
        raise InputError(
            "\n".join([f"{len(bad)} of the jobs failed:", *(f"  {name}: {states[name].get('error')}" for name in bad)])
        )


def _run_hydra(job: Callable[[object], float], overrides: Sequence[str]) -> None:
    with (
        # Hydra's one public way into a sweep reads the command line.
        patch.object(sys, "argv", ["dbt", "-m", *overrides]),
        # From Python 3.14, argparse refuses the lazy help text of Hydra 1.3's own options (Hydra issue 3121).
        patch.object(argparse.ArgumentParser, "_check_help", lambda *_: None, create=True),
        env_override({"HYDRA_FULL_ERROR": "1"}),
    ):
        hydra.main(str(config.CONF), "train", version_base="1.3")(job)()


def _is_refusal(error: Exception) -> bool:
    """Whether `sbatch` failed, or gave no job's number."""
    from submitit.core.utils import FailedSubmissionError

    return isinstance(error.__cause__, CalledProcessError) or isinstance(error, FailedSubmissionError)


def _first_choice(text: str, override: Override) -> str:
    return (
        f"{text.split('=', 1)[0]}={next(iter(override.sweep_string_iterator()))}"
        if override.is_sweep_override()
        else text
    )


@dataclass(frozen=True)
class _Task:
    """What each job runs, in this process or in one that a launcher started."""

    folder: Path
    group: str
    attempt: str
    fixed: frozenset[str]
    overwrite: bool
    config_dir: Path | None
    started_in: Path
    on_start: Callable[[], None]

    def as_function(self) -> Callable[[object], float]:
        def job(_: object) -> float:
            return self([o.removeprefix(_FILE) for o in HydraConfig.get().overrides.task])

        return job

    def __call__(self, overrides: list[str]) -> float:
        self.on_start()
        os.chdir(self.started_in)
        swept = {key_of(o): o.split("=", 1)[-1].strip("'\"") for o in overrides if key_of(o) not in self.fixed}
        run = RunFolder(self.folder / _folder_name(swept))
        log.info(f"\nJob {run.path.name}")
        error = None
        try:
            score = self._train(run, _changes(overrides, self.config_dir), swept)
        except Exception as failure:
            score, error = None, describe(failure)
            log.warning(f"Job {run.path.name} failed: {error}")
            if not isinstance(failure, InputError) and is_first_rank():
                write_text(run.path / "error.txt", traceback.format_exc())
            if not run.is_started and is_first_rank():
                track_refusal(overrides, self.config_dir, run.path, run.path.name, self.group)
        if is_first_rank():
            kept = run.state().get("status") == "finished"  # a finished job stays so, even if it was asked for wrongly
            run.record(
                swept=swept, attempt=self.attempt, error=error, **{"status": "failed"} if error and not kept else {}
            )
        gc.collect()  # a Trainer is full of cycles
        return _FAILED_SCORE if score is None else score

    def _train(self, run: RunFolder, changes: Changes, swept: dict[str, str]) -> float | None:
        from dbt_lightning.commands.training.job import Job

        values = resolve(changes, self.config_dir) | {"out": str(run.path), "overwrite": self.overwrite}
        state = run.state()
        # A job that a cluster requeued has this attempt's mark, and must go on rather than start again.
        resume = run.is_started and (not self.overwrite or state.get("begun") == self.attempt)
        if resume:
            values = plan.going_on(run, values, changes, _NOT_THE_JOB, "add overwrite=true")
            if state.get("status") == "finished":
                log.info("Finished before, so skipped.")
                return state.get("val_psnr_db")
        mark = {"begun": self.attempt, "attempt": self.attempt, "swept": swept}
        job = Job(plan.Plan(values, resume, changes, self.config_dir), self.group, mark)
        score = job.run()
        if job.comparison:
            print_comparison(job.comparison)
        return score


def _folder_name(swept: dict[str, str]) -> str:
    """The swept keys and values, in characters that are safe in a path and need no quotes."""
    text = "__".join(f"{key}-{value}" for key, value in sorted(swept.items())) or "job"
    safe = re.sub(r"[^A-Za-z0-9_.-]+", "_", text)
    return (
        text if safe == text and len(text) <= 120 else f"{safe[:110]}-{hashlib.sha256(text.encode()).hexdigest()[:8]}"
    )
