"""Reading and writing single overrides in Hydra's grammar."""

import re
from collections.abc import Mapping, Sequence
from os import PathLike, fspath
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException

from dbt_lightning.errors import InputError

_KEYWORDS = ("true", "false", "null", "inf", "nan")
_GROUPS = ("model", "geometry", "data", "detector", "xray", "loss", "optimizer", "trainer", "logger")


def key_of(override: str) -> str:
    return override.split("=", 1)[0].lstrip("+~")


def value_of(key: str, overrides: Sequence[str]) -> str | None:
    """The text last given for a key, without quotes."""
    values = [o.split("=", 1)[1] for o in overrides if "=" in o and key_of(o) == key]
    return unquoted(values[-1]) if values else None


def is_readable(override: str) -> bool:
    """Whether it follows Hydra's grammar, which has no place for most letters, or for brackets within text."""
    try:
        OverridesParser.create().parse_override(override)
    except HydraException:
        return False
    return True


def parsed_value(override: str) -> Any:
    """The plain value that an override sets."""
    try:
        parsed = OverridesParser.create().parse_override(override)
    except HydraException:
        raise InputError(f"Cannot read '{override}'. Write key=value, and a list as key=[a,b].") from None
    if parsed.is_sweep_override():
        raise InputError(f"'{override}' has several values. Give one, or write a list in [brackets].")
    return None if parsed.is_delete() else parsed.value()


def quote(text: str) -> str:
    """`text` as a Hydra string that stays text: no sweep, list or interpolation."""
    escaped = re.sub(r"(\\*)\$\{", lambda match: match[1] * 2 + "\\${", text)
    return QuotedString(escaped, Quote.single).with_quotes()


def unquoted(text: str) -> str:
    if len(text) < 2 or text[0] != text[-1] or text[0] not in "'\"":
        return text
    return text[1:-1].replace("\\'", "'").replace("\\${", "${")


def as_overrides(values: Mapping[str, Any], prefix: str = "") -> list[str]:
    """The overrides that set these plain values. A nested mapping sets dotted keys."""
    overrides = []
    for key, value in values.items():
        if isinstance(value, Mapping):
            overrides += as_overrides(value, f"{prefix}{key}.")
        else:
            overrides.append(f"{prefix}{key}={_written(value, f'{prefix}{key}')}")
    return overrides


def grouped_overrides(values: Mapping[str, Any]) -> list[str]:
    """A mapping sets a group's keys, and its "name" chooses the group's config. A class's own keys need no +."""
    overrides = []
    for key, value in values.items():
        if key in _GROUPS and isinstance(value, Mapping) and "name" in value and "_target_" not in value:
            overrides += as_overrides({key: value["name"]})
            value = {name: item for name, item in value.items() if name != "name"}
        is_open = isinstance(value, Mapping) and (key == "callbacks" or "_target_" in str(value))
        prefix = "++" if is_open else ""
        overrides += [prefix + override for override in as_overrides({key: value})]
    return overrides


def _written(value: Any, key: str) -> str:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, str | PathLike):
        text = fspath(value)
        is_word = re.fullmatch(r"[A-Za-z][\w.]*", text, re.ASCII) and text.lower() not in _KEYWORDS and text != "None"
        return text if is_word else quote(text)
    if isinstance(value, Mapping):
        return "{" + ",".join(f"{name}:{_written(item, key)}" for name, item in value.items()) + "}"
    if isinstance(value, Sequence):
        return f"[{','.join(_written(item, key) for item in value)}]"
    if value is None or isinstance(value, int | float):
        return "null" if value is None else str(value).lower()
    raise InputError(f"{key} takes numbers, text or lists of them, not a {type(value).__name__}.")
