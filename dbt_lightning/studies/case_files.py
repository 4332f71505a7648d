"""The cases of a trial or an evaluation, each kept as a file of arrays, so that the study resumes."""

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
    """The folder `out`/cases, or with no `out` a study that keeps nothing. Making one checks `out`, and writes nothing.

    Args:
        inputs: gives all that the results depend on, as `digest` takes it. A study resumes only with the same.
    """

    def __init__(
        self,
        out: Path | None,
        inputs: Callable[[], Mapping[str, object]],
        resume: str | None,
        overwrite: bool,
        launcher: Launcher,
    ) -> None:
        self.launcher = launcher
        self.records = Records(out.absolute() / "cases", ".records") if out else None
        self.inputs = {key: digest(value) for key, value in inputs().items()} if out else {}
        self.goes_on = self.is_outdated = False
        self._latest = dict[str, Record]()
        if out and resume and (marker := out / "cases/about.json").is_file():
            stored = {}
            with suppress(ValueError):
                stored = json.loads(marker.read_bytes())
            self.is_outdated = stored.get("release") != release_digest()
            self.goes_on, old = not self.is_outdated, stored.get("settings", {})
            changed = [key for key in self.inputs | old if old.get(key) != self.inputs.get(key)]
            if changed and self.goes_on:
                raise InputError(
                    f"{out} holds cases with other settings ({', '.join(changed)}). Choose another out=, or start "
                    "again with overwrite=true in place of resume=auto."
                )
        elif out:
            check_output(out, overwrite, folder=True)

    def begin(self, outputs: Sequence[str]) -> None:
        """Clear an earlier study's cases, with the `outputs` that were made of them."""
        if self.records and not self.goes_on:
            folder, out = self.records.folder, self.records.folder.parent
            if self.is_outdated:
                set_aside(out, [*outputs, "cases"], out)
            for name in outputs:
                (out / name).unlink(missing_ok=True)
            if (folder / "about.json").is_file():
                shutil.rmtree(folder)
            with together(overwrite=False):
                about = {"format_version": FORMAT_VERSION, "release": release_digest(), "settings": self.inputs}
                write_json(folder / "about.json", about)

    def run(self, work: Mapping[str, Callable[[], Arrays]], unit: str = "case") -> dict[str, Arrays]:
        """Each case's arrays, from its file if that is whole and current."""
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


def _stored(make: Callable[[], Arrays], path: Path | None, overwrite: bool) -> Findings[Arrays | None]:
    arrays = make()
    if path:
        with atomic_write(path) as scratch, scratch.open("wb") as file:
            np.savez_compressed(file, allow_pickle=False, **arrays)
    return Findings(None if path else arrays)


def _read(path: Path) -> Arrays:
    with np.load(path, allow_pickle=False) as file:
        return dict(file)
