"""Digests of the bytes of a scan or a volume, which tell it from any other wherever it lies."""

import hashlib
from collections.abc import Collection, Iterator
from contextlib import suppress
from pathlib import Path

from dbt_lightning.errors import InputError
from dbt_lightning.io.formats import nikon
from dbt_lightning.io.formats.detect import format_of, visible
from dbt_lightning.io.formats.itk import nrrd_data_files
from dbt_lightning.io.formats.metaimage import data_file


def file_digest(path: Path) -> str:
    """Empty for a file that cannot be read, which its reader reports."""
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest()[:32]
    return ""


def contents_digest(path: Path, outputs: Collection[Path] = ()) -> str:
    """Of all that reading this file or folder may open, apart from these resolved `outputs`."""
    others = {}
    with suppress(OSError, InputError):
        kind = format_of(path) if path.is_file() else None
        if kind == "MetaImage":
            others = {"": data_file(path)}
        elif kind == "NRRD":
            others = {file.name: file for file in nrrd_data_files(path)}
        elif path.is_dir() or kind == nikon.KIND:  # names count here, because they put the views in order
            folder = path.parent if kind else path
            others = {f.relative_to(folder).as_posix(): f for f in files_under(folder) if f.resolve() not in outputs}
    parts = [file_digest(path), *((name, file_digest(file)) for name, file in others.items())]
    return hashlib.sha256(ascii(parts).encode()).hexdigest()[:32]


def files_under(folder: Path, above: frozenset[Path] = frozenset()) -> Iterator[Path]:
    """The visible files at any depth. Links are followed, unless they lead back up."""
    if folder.resolve() not in above:
        for path in visible(folder):
            yield from files_under(path, above | {folder.resolve()}) if path.is_dir() else [path]
