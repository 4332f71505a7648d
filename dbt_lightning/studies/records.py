"""The record of each case in a folder of results: what it was made from, which files it wrote, and how it ended."""

import hashlib
import json
import logging
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Literal

from dbt_lightning._files import remove_partial, write_json
from dbt_lightning.errors import InputError
from dbt_lightning.io.checksums import contents_digest

log = logging.getLogger(__name__)

FORMAT_VERSION = 2


@dataclass(frozen=True)
class Record:
    """What became of one case. Its paths start at the folder of results."""

    name: str
    output: str
    """The main file."""
    inputs: dict[str, str] = field(default_factory=dict)
    """A digest of each thing that the result depends on. Version 1 has none that proves anything."""
    extras: list[str] = field(default_factory=list)
    status: Literal["unfinished", "done", "failed"] = "unfinished"
    warnings: list[str] = field(default_factory=list)
    error: str = ""
    figures: dict[str, float | None] = field(default_factory=dict)
    files: list[str] = field(default_factory=list)
    output_digest: str = ""


class Records:
    """The records of the results in `folder`, a file each in its subfolder `name`, so that workers never share one."""

    def __init__(self, folder: Path, name: str) -> None:
        self.folder, self.home = folder, folder / name

    def _path(self, output: str) -> Path:
        return self.home / f"{hashlib.sha256(json.dumps(output).encode()).hexdigest()[:16]}.json"

    def of(self, output: str) -> Record | None:
        return _read(self._path(output))

    def all(self) -> list[Record]:
        return list(filter(None, map(_read, sorted(self.home.glob("*.json")))))

    def write(self, record: Record) -> None:
        write_json(self._path(record.output), {"format_version": FORMAT_VERSION, **asdict(record)})

    def files_of(self, record: Record) -> list[str]:
        """The case's files, with the record that says whose they are."""
        return [*record.files, self._path(record.output).relative_to(self.folder).as_posix()]

    def remove_partial(self, record: Record) -> None:
        remove_partial(self.folder / record.output)
        remove_partial(self._path(record.output))

    def is_intact(self, record: Record) -> bool:
        """Whether the main file is still the one that the case wrote, as far as its record can show."""
        path = self.folder / record.output
        return path.exists() and record.output_digest in ("", contents_digest(path))

    def outputs(self) -> set[Path]:
        """Every file that a case wrote here, resolved."""
        return {(self.folder / name).resolve() for record in self.all() for name in record.files}


def _read(path: Path) -> Record | None:
    with suppress(OSError, json.JSONDecodeError, UnicodeError, TypeError, KeyError, AttributeError):  # as if none
        stored = json.loads(path.read_bytes())
        if (version := stored.pop("format_version")) > FORMAT_VERSION:
            raise InputError(f"{path} is a record of version {version}, from a later release. Upgrade dbt-lightning.")
        if version == 1:
            del stored["settings"], stored["has_pictures"]
            return Record(stored.pop("scan"), stored.pop("volume"), **stored)
        return Record(**stored)
    return None


def inside(folder: Path, names: Iterable[str]) -> list[Path]:
    """A record is a file like any other, and must not reach beyond its folder."""
    return [folder / name for name in names if not Path(name).anchor and ".." not in Path(name).parts]


def set_aside(folder: Path, names: Iterable[str], home: Path) -> None:
    """Move results of another release from `folder` into a new subfolder of `home`, before they are made again."""
    if paths := [path for path in inside(folder, names) if path.exists()]:
        number = 1
        while (aside := home / f"earlier_{number}").exists():
            number += 1
        for path in dict.fromkeys(paths):
            (target := aside / path.relative_to(folder)).parent.mkdir(parents=True, exist_ok=True)
            path.rename(target)
        log.warning(
            f"{folder} holds results of another release of dbt-lightning, whose records cannot show that they are "
            f"current. They are made again, and the earlier files are now in {aside}."
        )
