"""Spreading independent tasks over this machine's cores, or over a cluster."""

import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeVar

import torch

from dbt_lightning import config
from dbt_lightning.errors import InputError, describe, suggest
from dbt_lightning.workflows.settings import choice

T = TypeVar("T")

_LAUNCHERS = ("joblib", "slurm", "local")
_SLURM = {"timeout_min": 240, "cpus_per_task": 4, "mem_gb": 16, "slurm_array_parallelism": 64}


class Launcher:
    """`given` is None, a name, or a mapping with a name and options. A cluster's logs go into `folder`."""

    def __init__(self, given: Any, folder: Path | None) -> None:
        (self.name, self.options), self.folder = choice(given), folder and folder.absolute() / ".launcher"
        if self.name not in (None, *_LAUNCHERS) or (self.options and not self.name):
            raise InputError(f"There is no launcher '{self.name}'. {suggest(str(self.name), _LAUNCHERS)}")
        if self.name in ("slurm", "local") and not folder:
            raise InputError(f"launcher={self.name} needs out=, a folder that its jobs can reach.")

    def __call__(self, tasks: Sequence[Callable[[], T]]) -> Iterator[T]:
        """The tasks' results, in their order."""
        if not self.name or len(tasks) < 2:
            yield from (task() for task in tasks)
            return
        try:
            import joblib
            import submitit
        except ImportError:
            raise InputError(
                "A launcher needs more packages. Install dbt-lightning with its `cluster` extra."
            ) from None
        if self.name == "joblib":
            cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
            jobs = config.build(_jobs, self.options, "launcher")
            spread = joblib.Parallel(jobs, return_as="generator")
            yield from spread(joblib.delayed(_with_threads)(task, max(cores // jobs, 1)) for task in tasks)
            return
        try:
            executor = submitit.AutoExecutor(str(self.folder), cluster=self.name)
            own = {
                f"slurm_{key}" if key in ("partition", "account", "qos") else key: v for key, v in self.options.items()
            }
            executor.update_parameters(**_SLURM | own)
            for job in executor.map_array(_with_threads, tasks):
                yield job.result()
        except (RuntimeError, NameError, ValueError) as error:
            said = [line for line in describe(error).splitlines() if "Error" in line or "error" in line]
            raise InputError(
                f"launcher={self.name} failed: {(said or [describe(error)])[-1].strip()} Check launcher.partition, "
                f"launcher.account, launcher.cpus_per_task and launcher.mem_gb, and the logs in {self.folder}. "
                "resume=auto keeps finished cases."
            ) from None


def _jobs(n_jobs: int = 2) -> int:
    if n_jobs < 1:
        raise InputError(f"launcher.n_jobs must be at least 1, not {n_jobs}.")
    return n_jobs


def _with_threads(task: Callable[[], T], threads: int | None = None) -> T:
    if threads:
        torch.set_num_threads(threads)
    return task()
