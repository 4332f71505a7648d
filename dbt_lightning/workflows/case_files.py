"""Jobs that are made of independent cases. Each case's result is a file, so a job resumes, and can be spread out."""

import hashlib
import json
import logging
import shutil
import zipfile
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from dbt_lightning._files import atomic_write, check_output, together, write_json
from dbt_lightning.errors import InputError
from dbt_lightning.workflows.launching import Launcher
from dbt_lightning.workflows.settings import check_resume

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
Arrays = dict[str, np.ndarray]


class CaseFiles:
    """The folder `out`/cases. Making one checks `out`, and writes nothing.

    Args:
        settings: all that the results depend on, as JSON can hold it. A job resumes only with the same.
    """

    def __init__(self, out: Path | None, settings: Any, resume: str | None, overwrite: bool, launcher: Any) -> None:
        self.launcher = Launcher(launcher, out and out / "cases")
        check_resume(resume, out, overwrite)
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
        results = self.launcher(
            [partial(_task, work[name], self.folder and self.folder / f"{name}.npz") for name in left]
        )
        shown = tqdm(results, total=len(work), initial=len(done), unit=unit, leave=False, disable=None)
        done |= dict(zip(left, shown, strict=True))
        return {name: done[name] for name in work}

    def _read(self, name: str) -> Arrays | None:
        with suppress(OSError, ValueError, EOFError, zipfile.BadZipFile):  # a damaged case is made again
            if self.folder:
                with np.load(self.folder / f"{name}.npz", allow_pickle=False) as file:
                    return dict(file)
        return None


def _task(make: Callable[[], Arrays], path: Path | None) -> Arrays:
    arrays = make()
    if path:
        with atomic_write(path) as scratch, scratch.open("wb") as file:
            np.savez_compressed(file, allow_pickle=False, **arrays)
    return arrays
