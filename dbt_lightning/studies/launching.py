"""Spreading independent tasks over this machine's cores, or over a cluster."""

import os
import re
import subprocess
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from contextlib import suppress
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import TypeVar

from dbt_lightning.errors import InputError, describe, suggest

T = TypeVar("T")

_LAUNCHERS = ("joblib", "slurm", "local")
_SLURM = {"timeout_min": 240, "cpus_per_task": 4, "mem_gb": 16, "slurm_array_parallelism": 64}
_LONGEST_ARRAY = 1000  # within Slurm's default MaxArraySize
_THREAD_LIMITS = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS")


@dataclass(frozen=True)
class Lost:
    """In place of the result of a task whose process ended without one."""

    why: str


class Launcher:
    """With no name, tasks run in this process. A cluster's logs go into `folder`."""

    def __init__(
        self, name: str | None = None, options: Mapping[str, object] | None = None, folder: Path | None = None
    ) -> None:
        self.name, self.options, self.folder = name, dict(options or {}), folder and folder.absolute() / ".launcher"
        if self.name not in (None, *_LAUNCHERS) or (self.options and not self.name):
            raise InputError(f"There is no launcher '{self.name}'. {suggest(str(self.name), _LAUNCHERS)}")
        if self.name in ("slurm", "local") and not folder:
            raise InputError(f"launcher={self.name} needs out=, a folder that its jobs can reach.")
        if self.name and not find_spec("joblib" if self.name == "joblib" else "submitit"):
            raise InputError("A launcher needs more packages. Install dbt-lightning with its `cluster` extra.")
        self.jobs = _jobs(self.options) if self.name == "joblib" else 1

    def __call__(self, tasks: Sequence[Callable[[], T]]) -> Iterator[tuple[int, T | Lost]]:
        """Each task's number and result, as they come."""
        if len(tasks) < 2:
            yield from enumerate(task() for task in tasks)
        elif self.name == "joblib":
            lost = []
            for number, result in _on_cores(enumerate(tasks), self.jobs):
                if isinstance(result, Lost):
                    lost.append((number, tasks[number]))
                else:
                    yield number, result
            yield from _on_cores(lost, 1)  # alone, it may have enough memory
        else:
            yield from self._on_cluster(tasks)

    def _on_cluster(self, tasks: Sequence[Callable[[], T]]) -> Iterator[tuple[int, T | Lost]]:
        """One array after another, so that neither Slurm's limit on an array nor that on queued jobs is passed."""
        import submitit

        own = {f"slurm_{key}" if key in ("partition", "account", "qos") else key: v for key, v in self.options.items()}
        size = _longest_array() if self.name == "slurm" else _LONGEST_ARRAY
        for first in range(0, len(tasks), size):
            try:
                executor = submitit.AutoExecutor(str(self.folder), cluster=self.name)
                executor.update_parameters(**_SLURM | own)
                jobs = executor.submit_array(tasks[first : first + size])
            except (RuntimeError, NameError, ValueError) as error:
                raise InputError(self._advice(error)) from None
            for number, job in enumerate(jobs, first):
                try:
                    yield number, job.result()
                except RuntimeError as error:
                    yield number, Lost(self._advice(error))

    def _advice(self, error: Exception) -> str:
        said = [line for line in describe(error).splitlines() if "Error" in line or "error" in line]
        return (
            f"launcher={self.name} failed: {(said or [describe(error)])[-1].strip()} Check launcher.partition, "
            f"launcher.account, launcher.cpus_per_task and launcher.mem_gb, and the logs in {self.folder}. "
            "resume=auto keeps finished cases."
        )


def _jobs(options: Mapping[str, object]) -> int:
    for key in options.keys() - {"n_jobs"}:
        raise InputError(f"launcher=joblib has no key launcher.{key}. {suggest(key, ['n_jobs'])}")
    count = options.get("n_jobs", 2)
    if not isinstance(count, int) or count < 1:
        raise InputError(f"launcher.n_jobs must be a whole number of at least 1, not {count}.")
    return count


def _longest_array() -> int:
    with suppress(OSError, subprocess.SubprocessError):
        settings = subprocess.run(["scontrol", "show", "config"], capture_output=True, text=True, timeout=60).stdout
        if found := re.search(r"MaxArraySize\s*=\s*(\d+)", settings):
            return min(max(int(found[1]), 1), _LONGEST_ARRAY)
    return _LONGEST_ARRAY


def _on_cores(tasks: Iterable[tuple[int, Callable[[], T]]], jobs: int) -> Iterator[tuple[int, T | Lost]]:
    """Each worker is a pool of its own, because a pool fails all of its tasks when one of its workers dies.

    Workers are not kept for later calls, in which they would still run a model's code as it was before an edit.
    """
    from joblib import cpu_count
    from joblib.externals.loky import ProcessPoolExecutor

    threads = str(max(cpu_count() // jobs, 1))
    limits = {name: os.environ.get(name, threads) for name in _THREAD_LIMITS}
    waiting, idle = list(tasks)[::-1], list[ProcessPoolExecutor]()
    running: dict[Future[T], tuple[int, ProcessPoolExecutor]] = {}
    try:
        while waiting or running:
            while waiting and len(running) < jobs:
                pool, (number, task) = idle.pop() if idle else ProcessPoolExecutor(1, env=limits), waiting[-1]
                with suppress(BrokenExecutor):  # it died between two tasks
                    running[pool.submit(task)] = number, pool
                    waiting.pop()
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                number, pool = running.pop(future)
                if isinstance(future.exception(), BrokenExecutor):
                    pool.shutdown()
                    yield number, Lost("Its process died, also when it ran alone. It may have run out of memory.")
                else:
                    idle.append(pool)
                    yield number, future.result()
    finally:
        for pool in (*idle, *(pool for _, pool in running.values())):
            pool.shutdown(kill_workers=True)
