"""Splitting a command line, and quoting paths and names so that Hydra's grammar takes them as the shell gave them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from dbt_lightning.config import config_folder, is_readable, key_of, quote, unquoted, value_of
from dbt_lightning.errors import InputError

PATH_KEYS = frozenset({
    "out", "scan", "scans", "phantom", "phantoms", "volume", "angles", "checkpoint", "checkpoints", "init", "like",
    "resume", "lesions", "flat", "dark", "header", "beads", "key", "folder", "cache_dir", "denoiser", "denoisers",
})  # fmt: skip
"""Keys, at any depth, whose values are paths or lists of paths, even where they look like numbers or sweeps."""

_TEXT_KEYS = frozenset({"axes", "variable", "raw_dtype"})  # col,row,view is no sweep, and >u2 no syntax error
_NUMBER_KEYS, _NUMBERS = {"beads", "angles"}, re.compile(r"\[[-+\d.eE,\s\[\]]*\]")  # a file, or the numbers themselves
_OUTPUT_KEYS = frozenset({"out", "key", "cache_dir"})


@dataclass
class Arguments:
    overrides: list[str] = field(default_factory=list)
    config_dir: Path | None = None
    multirun: bool = False
    show_config: bool = False
    positional: list[str] = field(default_factory=list)

    def value(self, key: str) -> str | None:
        """The text last given for a key, without quotes."""
        return value_of(key, self.overrides)

    def keys(self) -> set[str]:
        return {key_of(override) for override in self.overrides}


def parse(words: Sequence[str]) -> Arguments:
    parsed = Arguments(multirun=bool({"-m", "--multirun"} & set(words)))
    remaining = iter(words)
    for word in remaining:
        flag, _, attached = word.partition("=")
        if flag in ("--config-dir", "-cd"):
            parsed.config_dir = config_folder(attached or next(remaining, ""))
        elif flag in ("--cfg", "-c"):
            parsed.show_config = True
            _ = attached or next(remaining, None)  # Hydra's choice of `job`: the only config that there is to show
        elif word in ("-m", "--multirun", "--resolve"):
            continue
        elif word.startswith("-"):
            raise InputError(f"There is no option {flag}. Settings are written key=value: see `dbt COMMAND --help`.")
        elif re.fullmatch(r"~[\w./@]+|[+~]{0,2}[\w./@]+=.*", word, flags=re.DOTALL) and not _exists(word):
            parsed.overrides.append(_protect(word, parsed.multirun))
        else:
            parsed.positional.append(word)
    return parsed


def _exists(text: str) -> bool:
    try:
        return Path(text).expanduser().exists()
    except (OSError, RuntimeError):
        return False


def _protect(override: str, multirun: bool) -> str:
    key, _, value = override.partition("=")
    if key == "geometry" and re.search(r"\.(xml|xtekct|npy|vec)['\"]?$", value, re.IGNORECASE):
        return f"header={_path(value)}"  # another program's geometry file, which is no config
    name = key_of(override).rpartition(".")[2]
    is_text = name in _TEXT_KEYS and value not in ("", "null") and not value.startswith("[")
    if is_text or key_of(override).startswith("names."):
        return f"{key}={quote(unquoted(value))}"
    if key in ("geometry", "xray") and re.search(r"/|\.(ya?ml|json)$", value, re.IGNORECASE):
        return f"{key}={','.join(_paths(value)) if multirun else _path(value)}"
    if name == "dark" and re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", value) and not _exists(value):
        return override
    if value in ("", "null") or key.startswith("hydra") or (name not in PATH_KEYS and is_readable(override)):
        return override
    if name in _NUMBER_KEYS and _NUMBERS.fullmatch(value) and not _exists(value):
        return override
    # Any other key's value, a user's own too, is text where Hydra's grammar has no meaning for it.
    if name not in PATH_KEYS and value.startswith(("[", "{")) and not re.fullmatch(r"\[[^\[\]{}]*\]", value):
        return override  # a broken list, which is refused later
    if name in _OUTPUT_KEYS or _exists(value):
        return f"{key}={_path(value)}"
    if value.startswith("[") and value.endswith("]"):
        return f"{key}=[{','.join(_paths(value[1:-1]))}]"
    return f"{key}={','.join(_paths(value)) if multirun else _path(value)}"


def _path(text: str) -> str:
    text = text if _exists(text) else unquoted(text)
    return quote(str(Path(text).expanduser()) if text.startswith("~/") else text)


def _paths(text: str) -> list[str]:
    """Split at commas, except those inside quotes."""
    pieces = re.findall(r"""\s*('[^']*'|"[^"]*")\s*(?:,|$)|([^,]+)""", text)
    return [_path((quoted or bare).strip()) for quoted, bare in pieces]
