"""A scanner, a detector or a beam, from a name, a file, a mapping of its keys, or as it is."""

from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from typing import TypeVar

from dbt_lightning.config.checking import build
from dbt_lightning.config.composition import Folder, named_config
from dbt_lightning.config.schema import Keys
from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Scanner
from dbt_lightning.scan import Detector
from dbt_lightning.xray import XRay

T = TypeVar("T", Scanner, Detector, XRay)
V = TypeVar("V")

Described = str | Path | Keys
"""A config's name, a YAML file (for a geometry or a tube), or the keys themselves."""

_NOT_SETTINGS = ("name", "_target_", "training")


def settings_in(node: Mapping[str, V]) -> dict[str, V]:
    """The keys of a config that are its class's arguments."""
    return {key: value for key, value in node.items() if key not in _NOT_SETTINGS}


def scanner(given: Scanner | Described, config_dir: Folder = None, **changes: object) -> Scanner:
    return _made(Scanner, "geometry", given, config_dir, changes)


def detector(given: Detector | Described, config_dir: Folder = None, **changes: object) -> Detector:
    return _made(Detector, "detector", given, config_dir, changes)


def xray(given: XRay | Described, config_dir: Folder = None, **changes: object) -> XRay:
    return _made(XRay, "xray", given, config_dir, changes)


def _made(kind: type[T], group: str, given: object, config_dir: Folder, changes: Keys) -> T:
    if isinstance(given, kind):
        values = {field.name: getattr(given, field.name) for field in fields(given)}
    elif isinstance(given, str | Path):
        values = named_config(group, given, config_dir)
    elif isinstance(given, Mapping):
        values = dict(given)
    else:
        raise InputError(
            f"{group} takes a name, a mapping of its keys or a {kind.__name__}, not a {type(given).__name__}."
        )
    return build(kind, (values if kind is Scanner else settings_in(values)) | dict(changes), group)
