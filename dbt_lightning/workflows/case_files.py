"""Jobs that are made of independent cases. Each case's result is a file, so a job resumes, and can be spread out."""

import hashlib
import json
import logging
import os
import shutil
import zipfile
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from dbt_lightning import config
from dbt_lightning._files import atomic_write, check_output, together, write_json
from dbt_lightning.errors import InputError, describe, suggest
from dbt_lightning.workflows.settings import choice

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
Arrays = dict[str, np.ndarray]

_LAUNCHERS = ("joblib", "slurm", "local")
_SLURM = {"timeout_min": 240, "cpus_per_task": 4, "mem_gb": 16, "slurm_array_parallelism": 64}


class CaseFiles:
    """The folder `out`/cases. Making one checks `out`, and writes nothing.

    Args:
        settings: all that the results depend on, as JSON can hold it. A job resumes only with the same.
    """

    def __init__(self, out: Path | None, settings: Any, resume: str | None, overwrite: bool, launcher: Any) -> None:
        self.launcher, self.options = choice(launcher)
        if self.launcher not in (None, *_LAUNCHERS) or (self.options and not self.launcher):
            raise InputError(f"There is no launcher '{self.launcher}'. {suggest(str(self.launcher), _LAUNCHERS)}")
        if resume not in (None, "auto") or (resume and (overwrite or not out)):
            raise InputError("resume takes only auto. It needs out=, by which it finds the job, and no overwrite=true.")
        if self.launcher in ("slurm", "local") and not out:
            raise InputError(f"launcher={self.launcher} needs out=, a folder that its jobs can reach.")
        self.folder = out and out.absolute() / "cases"
        digests = {key: hashlib.sha256(json.dumps(value).encode()).hexdigest()[:16] for key, value in settings.items()}
        self.about, self.goes_on = {"format_version": FORMAT_VERSION, "settings": digests}, False
        if out and resume and (marker := out / "cases/about.json").is_file():
            stored: Any = {}
            with suppress(ValueError):
                stored = json.loads(marker.read_bytes())
            if stored != self.about:
                changed = [key for key in digests if stored.get("settings", {}).get(key) != digests[key]]
                raise InputError(
                    f"{out} holds cases with other settings ({', '.join(changed) or 'another release'}). Choose "
                    "another out=, or start again with overwrite=true in place of resume=auto."
                )
            self.goes_on = True
        elif out:
            check_output(out, overwrite, folder=True)

    def begin(self, outputs: Sequence[str] = ()) -> None:
        """Remove an earlier job's cases, with the `outputs` that were made of them."""
        if self.folder and not self.goes_on:
            for name in outputs:
                (self.folder.parent / name).unlink(missing_ok=True)
            if (self.folder / "about.json").is_file():
                shutil.rmtree(self.folder)
            with together(overwrite=False):
                write_json(self.folder / "about.json", self.about)
            self.goes_on = True

    def run(self, work: Mapping[str, Callable[[], Arrays]], unit: str = "case") -> dict[str, Arrays]:
        """Each case's arrays, from its file if it has a whole one."""
        self.begin()
        done = {name: found for name in work if (found := self._read(name)) is not None}
        left = [name for name in work if name not in done]
        if done and len(work) > 1:
            log.info(f"{len(done)} of {len(work)} {unit}s are already done.")
        tasks = [(work[name], self.folder and self.folder / f"{name}.npz") for name in left]
        results = self._launched(tasks) if self.launcher and len(tasks) > 1 else (_task(*each) for each in tasks)
        shown = tqdm(results, total=len(work), initial=len(done), unit=unit, leave=False, disable=None)
        done |= dict(zip(left, shown, strict=True))
        return {name: done[name] for name in work}

    def _read(self, name: str) -> Arrays | None:
        with suppress(OSError, ValueError, EOFError, zipfile.BadZipFile):  # a damaged case is made again
            if self.folder:
                with np.load(self.folder / f"{name}.npz", allow_pickle=False) as file:
                    return dict(file)
        return None

    def _launched(self, tasks: list[tuple[Any, ...]]) -> Any:
        try:
            import joblib
            import submitit
        except ImportError:
            raise InputError(
                "A launcher needs more packages. Install dbt-lightning with its `cluster` extra."
            ) from None
        if self.launcher == "joblib":
            cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
            jobs = config.build(_jobs, self.options, "launcher")
            spread = joblib.Parallel(jobs, return_as="generator")
            yield from spread(joblib.delayed(_task)(*each, max(cores // jobs, 1)) for each in tasks)
            return
        assert self.folder
        try:
            executor = submitit.AutoExecutor(self.folder / ".launcher", cluster=self.launcher)
            own = {
                f"slurm_{key}" if key in ("partition", "account", "qos") else key: v for key, v in self.options.items()
            }
            executor.update_parameters(**_SLURM | own)
            for job in executor.map_array(_task, *zip(*tasks, strict=True)):
                yield job.result()
        except (RuntimeError, NameError, ValueError) as error:
            said = [line for line in describe(error).splitlines() if "Error" in line or "error" in line]
            raise InputError(
                f"launcher={self.launcher} failed: {(said or [describe(error)])[-1].strip()} Check its "
                f"partition and account, and the logs in {self.folder / '.launcher'}. resume=auto keeps finished cases."
            ) from None


def _jobs(n_jobs: int = 2) -> int:
    if n_jobs < 1:
        raise InputError(f"launcher.n_jobs must be at least 1, not {n_jobs}.")
    return n_jobs


def _task(make: Callable[[], Arrays], path: Path | None, threads: int | None = None) -> Arrays:
    if threads:
        torch.set_num_threads(threads)
    arrays = make()
    if path:
        with atomic_write(path) as scratch, scratch.open("wb") as file:
            np.savez_compressed(file, allow_pickle=False, **arrays)
    return arrays
