"""From a command line to the keyword arguments of its function."""

import re
import sys
from dataclasses import fields
from pathlib import Path
from typing import Any

from dbt_lightning import _devices, config
from dbt_lightning.cli.arguments import Arguments, parse
from dbt_lightning.commands.settings import Choice, recorded
from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Scanner

_GROUPS = ("geometry", "xray", "detector", "model")
_OPEN = ("xray.", "detector.", "model.", "projector.", "names.")  # their keys are known only later, and need no +


def settings(command: str, arguments: Arguments, keys: Any = None) -> dict[str, Any]:
    """What was typed, or set by the user's own configs, and `out`. With `--cfg`, print the config and exit instead.

    A config group comes as a `Choice`. All else is left to the function's defaults, which are those of `conf/`, or
    of the dataclass `keys`.
    """
    if arguments.positional:
        raise InputError(
            f"Cannot tell what '{arguments.positional[0]}' is for. Write key=value, with quotes around a path "
            f"that has spaces: see `dbt {command} --help`."
        )
    if arguments.multirun:
        raise InputError(f"Only `dbt train` sweeps. Run `dbt {command}` without -m.")
    own = {field.name: field.default for field in fields(keys)} if keys else {}
    own = {key: default for key, default in own.items() if key not in (*_GROUPS, "config_dir")}
    # These two are config groups of `dbt train`, which Hydra would look for. Here they are plain values.
    taken = [o for o in arguments.overrides if re.match(r"launcher[.=]|experiment=", o)]
    open_keys = *_OPEN, *(f"{key}=" for key in own)
    overrides = [f"++{o}" if o.startswith(open_keys) else o for o in arguments.overrides if o not in taken]
    values = config.resolved(command, overrides, arguments.config_dir)
    for override in sorted(taken, key=config.key_of):
        key, _, part = config.key_of(override).partition(".")
        if key not in values:
            raise InputError(f"`dbt {command}` takes no {key}=. Remove it.")
        value, known = config.parsed_value(override), values[key]
        values[key] = (known if isinstance(known, dict) else {"name": known}) | {part: value} if part else value
    if arguments.show_config:
        print(config.to_yaml(recorded(own) | values), end="")
        sys.exit(0)
    if "device" not in values | own:  # any other command says so once it has chosen
        _devices.announce("cpu")
    # Only an added config can set a key that was not typed.
    is_added = any(word.startswith("+") for word in arguments.overrides)
    usual = config.resolved(command) if is_added else values
    typed = {key.split(".")[0] for key in arguments.keys()}  # noqa: SIM118
    given = {key: value for key, value in values.items() if key in {*typed, "out"} or value != usual.get(key, ...)}
    for group in set(_GROUPS) & set(given):
        if isinstance(given[group], dict):
            given[group] = _choice(group, given[group], arguments)
    return given | {"config_dir": arguments.config_dir}


def compared(command: str, words: list[str], keys_class: Any = None) -> tuple[list[Any], dict[str, Any]]:
    """The methods that a command is to compare, and its other settings."""
    arguments = parse(words)
    if arguments.value("model") is not None:
        raise InputError(f"`dbt {command}` takes a list of methods. Write models=[fbp,mltr], not model=.")
    given = settings(command, arguments, keys_class)
    methods = [*dict.fromkeys(_listed(given.pop("models", None))), *map(Path, _listed(given.pop("checkpoints", None)))]
    keys = given["model"].changes if "model" in given else {}
    return methods, given | {"model": {key: value for key, value in keys.items() if value is not None}}


def _listed(value: Any) -> list[str]:
    return [str(each) for each in (value if isinstance(value, list) else [value]) if each is not None]


def _choice(group: str, node: dict[str, Any], arguments: Arguments) -> Choice:
    typed = {key.split(".")[1] for key in arguments.keys() if key.startswith(f"{group}.")}  # noqa: SIM118
    base = arguments.value(group) or (None if "name" in typed else node.get("name"))
    base = None if base == Scanner.name and base not in config.choices(group, arguments.config_dir) else base
    usual = {field.name: field.default for field in fields(Scanner)} if group == "geometry" else {}
    usual |= config.named_config(group, base, arguments.config_dir) if base else {}
    differ = {key for key, value in node.items() if key != "name" and value not in (None, usual.get(key))}
    return Choice(base, {key: value for key, value in node.items() if key in typed | differ})
