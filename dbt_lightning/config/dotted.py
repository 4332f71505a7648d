"""Settings by their dotted keys, such as `geometry.binning`, as overrides name them."""

from collections.abc import Mapping, Sequence

from omegaconf import OmegaConf

from dbt_lightning.config.composition import Folder, explained, named_config, store_primary, to_container
from dbt_lightning.config.draft import Draft
from dbt_lightning.config.schema import Keys
from dbt_lightning.config.words import Interpolation


def flat(node: Keys, prefix: str = "") -> dict[str, object]:
    """An empty mapping sets nothing. One whose keys are numbers, such as a phantom's labels, is a single value."""
    found: dict[str, object] = {}
    for name, value in node.items():
        if isinstance(value, Mapping) and all(isinstance(key, str) for key in value):
            found |= flat(value, f"{prefix}{name}.")
        else:
            found[f"{prefix}{name}"] = value
    return found


def set_nested(node: dict[str, object], path: Sequence[str], value: object) -> None:
    for name in path[:-1]:
        inner = dict(known) if isinstance(known := node.get(name), Mapping) else {}
        node[name] = inner
        node = inner
    node[path[-1]] = value


def set_by(added: Keys, groups: Sequence[str], config_dir: Folder) -> dict[str, object]:
    """What added configs such as `{"+site": "ours"}` set. They may choose a config of each of the `groups`."""
    values = Draft(store_primary(groups), added, {}, config_dir).resolved()
    for group in groups:
        node = values.get(group)
        if isinstance(node, dict) and "name" in node:
            usual, values[group] = named_config(group, node["name"], config_dir), node["name"]
            values |= {f"{group}.{key}": value for key, value in node.items() if value != usual.get(key)}
    return flat(values)


def interpolated(values: Keys, defaults: Keys) -> dict[str, object]:
    """With each `Interpolation` resolved. It may refer to the environment, and to any key whose value is a number."""
    numbers: dict[str, object] = {}
    for key, value in {**defaults, **values}.items():
        if isinstance(value, int | float):
            set_nested(numbers, key.split("."), value)
    pending = {key: value.value for key, value in values.items() if isinstance(value, Interpolation)}
    with explained():
        done = to_container(OmegaConf.create(numbers | {"pending": pending}))["pending"]
    return {**values, **done}
