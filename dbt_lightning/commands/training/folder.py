"""The files of one run."""

import json
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import yaml
from filelock import FileLock, Timeout

from dbt_lightning._files import write_json, write_text
from dbt_lightning.config import Node, named_config, to_yaml
from dbt_lightning.errors import InputError
from dbt_lightning.io.migrations import migrate_run_config

FORMAT_VERSION = 1
_RESULTS = ("metrics.json", "report.html", "cases.csv", "slices.png")
_OURS = ("config.yaml", "run.json", *_RESULTS, "checkpoints", "wandb", "csv", "tensorboard")


class RunFolder:
    """`config.yaml` says what the run is, and `run.json` how it stands."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.checkpoints = path / "checkpoints"

    @property
    def is_started(self) -> bool:
        return (self.path / "config.yaml").is_file()

    @property
    def is_ours(self) -> bool:
        """Also of a job that was killed before it had written its config."""
        return self.is_started or any((self.path / name).exists() for name in ("run.json", ".lock"))

    def read_config(self) -> Node:
        if not self.is_started:
            sweep = " That is a sweep: run its own command again." if (self.path / "sweep.json").exists() else ""
            raise InputError(f"{self.path} is not a run folder: it has no config.yaml.{sweep}")
        try:
            values = yaml.safe_load((self.path / "config.yaml").read_bytes())
            version = int(values.pop("format_version"))
        except (yaml.YAMLError, AttributeError, KeyError, TypeError, ValueError):
            raise InputError(f"{self.path / 'config.yaml'} is damaged, or `dbt train` did not write it.") from None
        if version > FORMAT_VERSION:
            raise InputError(
                f"{self.path} has format version {version}, and this release reads up to {FORMAT_VERSION}. "
                "Upgrade dbt-lightning."
            )
        return migrate_run_config(values, named_config)

    def write_config(self, values: Node) -> None:
        write_text(self.path / "config.yaml", to_yaml({"format_version": FORMAT_VERSION, **values}))

    def state(self) -> Node:
        try:
            return dict(json.loads((self.path / "run.json").read_bytes()))
        except (OSError, ValueError, TypeError):
            return {}

    def record(self, **changes: object) -> None:
        write_json(self.path / "run.json", {"format_version": FORMAT_VERSION} | self.state() | changes)

    def clear(self) -> None:
        """Remove an earlier run's files, and nothing else."""
        for name in _OURS:
            if (self.path / name).is_dir():
                shutil.rmtree(self.path / name)
            (self.path / name).unlink(missing_ok=True)

    @contextmanager
    def held(self) -> Iterator[None]:
        """Keep other jobs out. The lock goes with the process, however that ends."""
        self.path.mkdir(parents=True, exist_ok=True)
        lock = FileLock(self.path / ".lock", timeout=2)  # a killed job's workers take a moment to let go
        try:
            lock.acquire()
        except Timeout:
            raise InputError(f"Another job is running in {self.path}. Wait for it, or choose another out=.") from None
        except NotImplementedError:  # some cluster file systems have no locks
            pass
        try:
            for leftover in self.path.glob("**/.partial-*"):
                leftover.unlink()
            yield
        finally:
            lock.release()
