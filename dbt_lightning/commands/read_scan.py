"""Finding scans and reading them."""

import glob
import logging
from collections.abc import Sequence
from dataclasses import fields, replace
from os import PathLike
from pathlib import Path
from typing import TypeVar, overload

from dbt_lightning import config, io
from dbt_lightning._warnings import collecting
from dbt_lightning.commands.declaration import command
from dbt_lightning.commands.scanner import scanner_of
from dbt_lightning.commands.settings import GeometryLike, PathOrName, XRayLike, choice, tube_of, without_arrays
from dbt_lightning.config import Folder
from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Geometry
from dbt_lightning.io import ScanOptions
from dbt_lightning.io.checksums import contents_digest
from dbt_lightning.io.formats.detect import natural_key
from dbt_lightning.io.formats.geometry_files import is_foreign
from dbt_lightning.io.scans import revised
from dbt_lightning.scan import Scan

log = logging.getLogger(__name__)

T = TypeVar("T")
Source = Scan | Path
READING_KEYS = frozenset(field.name for field in fields(ScanOptions))


@command(ScanOptions)
def read_scan(
    path: str | Path,
    geometry: GeometryLike | None = None,
    *,
    xray: XRayLike | None = None,
    config_dir: Folder = None,
    **reading: object,
) -> Scan:
    """The scan in a file or a folder, as it was recorded, with its tube if that is known.

    Args:
        path: A file of any format, or a folder with a file a view.
        geometry: The scanner, if the file does not hold it: a name, a YAML file or a `Geometry`. In Python, a mapping
            sets single keys, with or without a name: `{"name": "fda_dbt", "binning": 2}`.
        xray: The tube, in place of the file's, given as `geometry` is. "ideal" is for data that need no correction.
        config_dir: A folder of your own configs.
        reading: The other keys of `dbt inspect`: `angles`, `angle_column`, `reverse_angles`, `gantry_deg`,
            `thickness_mm`, `quantity`, `blank`, `flat`, `dark`, `log_scale`, `header`, `axes`, `variable`, `raw_shape`,
            `raw_dtype`, `raw_byte_order` and `raw_offset`.
    """
    return Reader(config_dir, geometry=geometry, xray=xray, **reading)(path)


class Reader:
    """The keys that say how to read scans, checked once for any number of them. They apply to a `Scan` too."""

    def __init__(self, config_dir: Folder, geometry: object = None, xray: object = None, **reading: object) -> None:
        if isinstance(base := choice(geometry).base, str | Path) and is_foreign(Path(base)):
            reading, geometry = reading | {"header": base}, choice(geometry)._replace(base=None)
        self.scanner, explicit = scanner_of(geometry, config_dir)
        self._given = choice(geometry).base
        tube = tube_of(xray, config_dir)
        self.options = config.build(ScanOptions, without_arrays(reading), geometry=explicit, xray=tube or None)

    def inputs(self) -> dict[str, object]:
        """All that reading depends on, for `digest`."""
        keys = dict(vars(self.options))
        for name in ("angles", "flat", "dark", "header"):
            if isinstance(keys[name], str | Path):
                keys[name] = contents_digest(Path(keys[name]))
        return keys | {"geometry": [self.scanner, self.options.geometry]}

    def __call__(self, source: Source | str) -> Scan:
        if not isinstance(source, Scan):
            scan = io.read_scan(source, self.scanner, self.options)
        elif self.scanner is None and self.options == ScanOptions():
            return source
        else:
            with collecting(source.warnings) as warnings:
                scan = replace(revised(source, self.scanner, self.options, Path("this scan")), warnings=tuple(warnings))
        given = self._given
        if isinstance(given, Geometry) and replace(scan.geometry, binning=given.binning) == given:
            return replace(scan, geometry=given)  # which knows how far its pixels are binned
        return scan


@overload
def sources(given: object) -> list[Source]: ...
@overload
def sources(given: Sequence[T | PathOrName] | T | PathOrName, key: str) -> list[T | Path]: ...
def sources(given: object, key: str = "scan") -> Sequence[object]:
    """One or several values, files, folders or patterns, with the patterns expanded. Reading reports missing files."""
    listed = given if isinstance(given, Sequence) and not isinstance(given, str) else [given]
    if not listed or given is None or given == "":
        raise InputError(f"{key} is missing. Give it as {key}=FILE, or {key}=FOLDER for a file a view.")
    found: list[object] = []
    for each in listed:
        if isinstance(each, str | PathLike):
            found += [path for path in _matches(str(each)) if path not in found]
        elif isinstance(each, Scan) == (key == "scan"):
            found.append(each)
        else:
            raise InputError(f"{key} takes paths or {key.title()} objects, not a {type(each).__name__}.")
    return found


def _matches(name: str) -> list[Path]:
    if Path(name).exists() or not any(mark in name for mark in "*?["):
        return [Path(name)]
    # Brackets are more often part of a folder's name than a set of characters.
    found = glob.glob(name.replace("[", "[[]"), recursive=True) or glob.glob(name, recursive=True)  # noqa: PTH207
    if not found:
        raise InputError(f"There is no file or folder that matches {name}. Check the path: it starts at {Path.cwd()}.")
    return sorted(map(Path, found), key=lambda path: [natural_key(Path(part)) for part in path.parts])
