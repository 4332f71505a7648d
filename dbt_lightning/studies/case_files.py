"""The cases of a study, each kept as a file of arrays, so that the study resumes."""

import json
import shutil
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
from tqdm import tqdm

from dbt_lightning._files import atomic_write, check_output, together, write_json
from dbt_lightning.errors import InputError
from dbt_lightning.io.digests import digest, release_digest
from dbt_lightning.studies.launching import Launcher
from dbt_lightning.studies.records import FORMAT_VERSION, Record, Records, set_aside
from dbt_lightning.studies.runner import Case, Findings, Runner, at_once
from dbt_lightning.studies.tables import write_csv

Arrays = dict[str, np.ndarray]


class CaseFiles:
    """Runs a study's cases. They stay in memory, unless `keep` gives them a folder."""

    def __init__(self, launcher: Launcher) -> None:
        self.launcher, self.inputs, self._latest = launcher, dict[str, str](), dict[str, Record]()
        self.records: Records | None = None

    def keep(
        self, out: Path, inputs: Mapping[str, object], outputs: Sequence[str], resume: bool, overwrite: bool
    ) -> None:
        """Take up the study in `out`/cases, or else clear it away with the `outputs` that were made of it.

        `inputs` is all that the results depend on, as `digest` takes it. A study resumes only with the same.
        """
        self.records, marker = _records(out.absolute()), out / "cases/about.json"
        self.inputs = {key: digest(value) for key, value in inputs.items()}
        if resume and marker.is_file():
            stored = {}
            with suppress(ValueError):
                stored = json.loads(marker.read_bytes())
            if stored.get("release") == release_digest():
                old = stored.get("settings", {})
                if changed := [key for key in self.inputs | old if old.get(key) != self.inputs.get(key)]:
                    raise InputError(
                        f"{out} holds cases with other settings ({', '.join(changed)}). Choose another out=, or start "
                        "again with overwrite=true in place of resume=auto."
                    )
                return
            set_aside(out.absolute(), [*outputs, "cases"], out.absolute())
        else:
            check_output(out, overwrite, folder=True)
        for name in outputs:
            (out / name).unlink(missing_ok=True)
        if marker.is_file():
            shutil.rmtree(marker.parent)
        with together(overwrite=False):
            write_json(marker, {"format_version": FORMAT_VERSION, "release": release_digest(), "settings": self.inputs})

    def run(self, work: Mapping[str, Callable[[], Arrays]], unit: str = "case") -> dict[str, Arrays]:
        """Each case's arrays, from its file if that is whole and current."""
        if not work:
            return {}
        paths = [self.records.folder / f"{name}.npz" if self.records else None for name in work]
        cases = [
            Case(name, partial(at_once, partial(_stored, make, path)), path, self.inputs)
            for (name, make), path in zip(work.items(), paths, strict=True)
        ]
        runner = Runner(
            unit=unit, records=self.records, resume=True, overwrite=True, launcher=self.launcher, summarize=self._list
        )
        with tqdm(total=len(cases), unit=unit, leave=False, disable=None) as bar:
            made = runner.run(cases, bar.update)
        return {
            name: _read(path) if path else arrays or {} for name, path, arrays in zip(work, paths, made, strict=True)
        }

    def _list(self, records: list[Record]) -> None:
        self._latest |= {each.name: each for each in records}
        if self.records:
            rows = [{"case": each.name, "status": each.status, "error": each.error} for each in self._latest.values()]
            write_csv(self.records.folder / "summary.csv", rows)


def files_in(out: Path, outputs: Sequence[str]) -> set[Path]:
    """The files of an earlier study, resolved, which a pattern of scans may match."""
    others = ("cases/about.json", "cases/summary.csv", *outputs)
    return _records(out).outputs() | {(out / name).resolve() for name in others}


def _records(out: Path) -> Records:
    return Records(out / "cases", ".records")


def _stored(make: Callable[[], Arrays], path: Path | None, overwrite: bool) -> Findings[Arrays | None]:
    arrays = make()
    if path:
        with atomic_write(path) as scratch, scratch.open("wb") as file:
            np.savez_compressed(file, allow_pickle=False, **arrays)
    return Findings(None if path else arrays)


def _read(path: Path) -> Arrays:
    with np.load(path, allow_pickle=False) as file:
        return dict(file)
