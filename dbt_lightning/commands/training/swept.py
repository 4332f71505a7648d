"""The jobs in a sweep's folder, and names for them that say only what differs."""

import re
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path

from dbt_lightning._warnings import warn
from dbt_lightning.commands.training.folder import RunFolder


class SweptJob(PathLike[str]):
    """It stands for its run folder. Its `name` is set among the jobs that it is compared with."""

    def __init__(self, path: Path) -> None:
        self.path, self.state, self.name = path, RunFolder(path).state(), path.name
        self.swept: dict[str, str] = self.state.get("swept", {})
        self.is_finished = self.state.get("status") == "finished"

    @property
    def model(self) -> str:
        return str(RunFolder(self.path).read_config()["model"]["name"])

    def __fspath__(self) -> str:
        return str(self.path)

    __str__ = __fspath__


def jobs_in(folder: Path) -> list[SweptJob]:
    return [SweptJob(path.parent) for path in sorted(folder.glob("*/run.json"))]


def finished_jobs(given: object) -> list[SweptJob]:
    """Those of a sweep's folder, with their names. Anything else has none."""
    if not isinstance(given, str | PathLike) or not Path(given, "sweep.json").is_file():
        return []
    jobs = jobs_in(Path(given))
    if others := [job.path.name for job in jobs if not job.is_finished]:
        warn(f"These jobs of {given} have not finished, and are left out: {', '.join(others)}.")
    return named([job for job in jobs if job.is_finished])


def named(jobs: list[SweptJob]) -> list[SweptJob]:
    for job, label in zip(jobs, labels([job.swept for job in jobs]), strict=True):
        job.name = label or job.model
    return jobs


def labels(settings: Sequence[Mapping[str, str]]) -> list[str]:
    """Such as "unet, lr=0.003": the values that are not the same in all, under the last word of their key."""
    keys = dict.fromkeys(key for each in settings for key in each)
    columns = {key: rounded([each.get(key, "default") for each in settings]) for key in keys}
    differing = {key: values for key, values in columns.items() if len(set(values)) > 1}
    words = [key.rpartition(".")[2] for key in differing]
    prefixes = [
        "" if key == "model" else f"{word if words.count(word) == 1 else key}="
        for key, word in zip(differing, words, strict=True)
    ]
    rows = ([values[n] for values in differing.values()] for n in range(len(settings)))
    return [", ".join(prefix + value for prefix, value in zip(prefixes, row, strict=True)) for row in rows]


def rounded(values: Sequence[str]) -> list[str]:
    """Decimal numbers with three digits, or with as many more as tell them apart."""
    for digits in range(3, 18):
        texts = [f"{float(v):.{digits}g}" if re.fullmatch(r"-?\d*\.\d{4,}(e-?\d+)?", v) else v for v in values]
        if len(set(texts)) == len(set(values)):
            return texts
    return list(values)
