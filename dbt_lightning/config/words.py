"""The value that a word of Hydra's override grammar stands for, given its key's type.

To Hydra alone, `out=2024` is a number, `scan=a,b.dcm` a sweep and `scan=exam (3)` a mistake. Where a key takes a path
or a name, they are the text that was typed.
"""

import re
from collections.abc import Mapping
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import NamedTuple

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException

from dbt_lightning.config.schema import Kind
from dbt_lightning.errors import InputError

_QUOTED = r"'(?:\\'|[^'])*'" + r'|"(?:\\"|[^"])*"'
_TOKEN = re.compile(rf"(?:^|(?<=[,\[{{:]))\s*(?:{_QUOTED})(?=\s*(?:[,\]}}]|$))|.", re.DOTALL)
_NUMBER = r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?"
_NUMBERS = r"[-+.\deE\[\],\s]*"
_UNKNOWN = Kind()


class Interpolation(NamedTuple):
    """A value with a `${...}` that OmegaConf is to resolve. In any other value, those characters are text."""

    value: object


def key_of(word: str) -> str:
    return word.partition("=")[0].lstrip("+~")


def quote(text: str) -> str:
    """`text` as a Hydra string, which is no number, sweep or list."""
    return QuotedString(text, Quote.single).with_quotes()


def escaped(text: str) -> str:
    """`text` as OmegaConf must hold it, so as not to find an interpolation in it."""
    return re.sub(r"(\\*)\$\{", lambda match: match[1] * 2 + "\\${", text)


def value_of_word(key: str, text: str, kind: Kind = _UNKNOWN) -> object:
    """The value of `key=text`."""
    if text == "null" or (text == "None" and not kind.is_text):
        return None
    if "${" in text and not (kind.is_text or kind.item.is_text) and (value := _parsed(text)) is not None:
        return Interpolation(value)
    if re.fullmatch(_QUOTED, text):
        return _expanded(str(_parsed(text)), kind)
    is_unknown = not kind.alternatives
    if text.startswith("[") and (kind.is_list or is_unknown):
        items = split(text[1:-1]) if text.endswith("]") else None
        # A key that takes a file or a list of numbers may be given a file called [old].
        if items is not None and (kind.item.is_text or not kind.is_text or re.fullmatch(_NUMBERS, text)):
            return [value_of_word(key, item, kind.item) for item in items if item]
        if "]" not in text or not (kind.is_text or is_unknown):
            raise _unreadable(key, text)
    if text.startswith("{") and (kind.takes(Mapping) or is_unknown):
        if isinstance(value := _parsed(text), dict):
            return value
        if not (kind.is_text or is_unknown):
            raise _unreadable(key, text)
    if not (kind.is_text or is_unknown) and len(split(text) or ()) > 1:
        raise InputError(f"'{key}={text}' has several values. Give one, or write a list in [brackets].")
    is_number = re.fullmatch(_NUMBER, text) and (kind.takes(int, float) or not kind.is_text)
    if is_number and not (is_unknown and re.fullmatch(r"0\d+", text)):  # which is a code, such as an account's
        return int(text) if text.lstrip("+-").isdecimal() else float(text)
    if text.lower() in ("true", "false") and (kind.takes(bool) or not kind.is_text):
        return text.lower() == "true"
    return _expanded(text, kind)  # also where it is no text that is wanted, which the key's own check will say


def split(text: str) -> list[str] | None:
    """Split at the commas that are outside quotes and brackets. None if the square brackets do not match."""
    items, opened = [""], list[str]()
    for token in _TOKEN.findall(text):
        if token == "," and not opened:
            items.append("")
            continue
        items[-1] += token
        if token in ("[", "{"):
            opened.append(token)
        elif opened and opened[-1] + token in ("[]", "{}"):
            opened.pop()
        elif token == "]":
            return None
    return None if opened else [item.strip() for item in items]


def _parsed(text: str) -> object:
    """What Hydra makes of it, or None if that is nothing or a sweep."""
    with suppress(HydraException):
        override = OverridesParser.create().parse_override(f"key={text}")
        return None if override.is_sweep_override() else override.value()
    return None


def _expanded(text: str, kind: Kind) -> str:
    """No shell expands the ~ in a list, and some not that after an =."""
    is_path = kind.takes(PathLike) or not kind.alternatives
    return str(Path(text).expanduser()) if is_path and text.startswith("~/") else text


def _unreadable(key: str, text: str) -> InputError:
    return InputError(f"Cannot read '{key}={text}'. Write a list as key=[a,b], and a mapping as key={{a:1,b:2}}.")
