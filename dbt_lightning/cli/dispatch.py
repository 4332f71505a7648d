"""From a command line to one call of a command's function, by the types in its signature."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from os.path import exists

from dbt_lightning import _devices, config
from dbt_lightning.cli.words import Words
from dbt_lightning.commands.declaration import Declaration, Key, declaration_of
from dbt_lightning.commands.settings import Choice, recorded
from dbt_lightning.config import Folder, key_of
from dbt_lightning.errors import InputError


def run(function: Callable[..., object], line: Sequence[str]) -> None:
    declared, words = declaration_of(function), Words.of(line)
    given = arguments(declared, words)
    if words.show_config:
        shown = {name: _shown(name, key, given, words.config_dir) for name, key in declared.keys.items()}
        print(config.to_yaml(shown), end="")
        return
    if "device" not in declared.keys:  # any other command says so once it has chosen
        _devices.announce("cpu")
    result = declared.function(**given)
    if declared.show:
        declared.show(result, given)


def arguments(declared: Declaration, words: Words) -> dict[str, object]:
    """The function's arguments: what was typed or set by an added config, and `out`. It has its own defaults."""
    name, keys = declared.function.__name__, declared.keys
    if words.multirun:
        raise InputError(f"Only `dbt train` sweeps. Run `dbt {name}` without -m.")
    if declared.bare:  # a file's name may have an = in it
        files = [word for word in words.settings if key_of(word).partition(".")[0] not in keys and exists(word)]  # noqa: PTH110
        words = replace(words, bare=words.bare + files, settings=[w for w in words.settings if w not in files])
    else:
        words.refuse_bare(name)
    values = _values(declared, words)
    if declared.bare and words.bare:
        named = values.get(declared.bare) or []
        values[declared.bare] = [*words.bare, *(named if isinstance(named, list) else [named])]
    given: dict[str, object] = {key.argument: None for key in keys.values() if key.default is inspect.Parameter.empty}
    for top in dict.fromkeys(dotted.partition(".")[0] for dotted in values):
        given[keys[top].argument] = _gathered(top, keys[top], values)
    if declared.out and "out" not in given:
        given["out"] = declared.out if isinstance(declared.out, str) else declared.out(given)
    return given | ({"config_dir": words.config_dir} if words.config_dir and "config_dir" in declared.arguments else {})


def _values(declared: Declaration, words: Words) -> dict[str, object]:
    """Each value by its dotted key. What is typed wins over what an added config sets."""
    values = declared.values_in(words.settings, words.config_dir)
    groups = [name for name, key in declared.keys.items() if key.kind.takes(Choice)]
    for group in set(groups) - {"geometry"}:
        if f"{group}.name" in values:
            raise InputError(f"{group}.name is the name of the chosen config. Choose another with {group}=NAME.")
    if added := {key: values.pop(key) for key in list(values) if key.startswith("+")}:
        values = config.set_by(added, groups, words.config_dir) | values
        for key in values:
            declared.kind_of(key)
    return config.interpolated(values, {name: key.default for name, key in declared.keys.items()})


def _gathered(name: str, key: Key, values: Mapping[str, object]) -> object:
    """A key's value together with those of its own keys, as Python would give them."""
    base, changes = values.get(name, key.default), dict[str, object]()
    base = base if isinstance(base, str | list | dict) or name in values else None
    if isinstance(base, dict):
        changes = dict(base)
        base = changes.pop("name", None) if key.kind.is_text else None
    for dotted, value in values.items():
        top, _, rest = dotted.partition(".")
        if top == name and rest:  # a name, such as that of a trial's arm, may have dots of its own
            config.set_nested(changes, [rest] if key.kind.below(rest).is_text else rest.split("."), value)
    if base is not None and key.kind.takes(Mapping) and not (key.kind.is_text or key.kind.is_list):
        raise InputError(f"{name}={base} will not do, since {name} only has keys of its own. Write {name}.KEY=VALUE.")
    if not changes:
        return base
    if key.kind.takes(Choice):
        return Choice(base, changes)
    return changes if base is None else {"name": base} | changes


def _shown(name: str, key: Key, given: Mapping[str, object], config_dir: Folder) -> object:
    """A setting as `--cfg job` prints it, with all the keys of a config that it names."""
    value = given.get(key.argument, key.default)
    base, changes = value if isinstance(value, Choice) else (value, {})
    if key.kind.takes(Choice) and isinstance(base, str) and base in config.choices(name, config_dir):
        return config.named_config(name, base, config_dir, **changes)
    return recorded(value) if key.argument in given or isinstance(value, str | int | float | tuple) else None
