"""Objects whose configs name their class by `_target_`: callbacks, loggers, optimisers and LightningModules."""

import inspect
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import hydra.utils

from dbt_lightning.config.composition import CONF, Folder, config_folder
from dbt_lightning.config.schema import Keys
from dbt_lightning.errors import InputError, describe
from dbt_lightning.geometry import Geometry
from dbt_lightning.io.formats.text import read_text
from dbt_lightning.projector import Projector


def factory(node: Keys, where: str, base: type) -> partial[Any]:
    """The class that a config names, with the config's other keys as its arguments."""
    if not isinstance(node, Mapping) or not node.get("_target_"):
        raise InputError(f"{where} needs a `_target_: module.Class` that names its class.")
    try:
        made = hydra.utils.instantiate(dict(node), _partial_=True, _convert_="all")
    except Exception as error:
        cause: BaseException = error
        while cause.__cause__:  # Hydra wraps it twice, in errors that only repeat the class's name
            cause = cause.__cause__
        first_line = str(cause).partition("\n")[0]
        raise InputError(
            f"{where} names {node['_target_']}, which cannot be loaded ({first_line}). "
            "Put its module in the config folder or beside it, or install it."
        ) from None
    if inspect.isclass(made.func) and not issubclass(made.func, base):
        raise InputError(f"{where} must be a {base.__name__}, and {node['_target_']} is not one.")
    return made


def projector_class(given: object) -> Callable[[Geometry], Projector]:
    """What makes a user's operator from a geometry: their class, a `partial` of it, or a config that names it."""
    if isinstance(given, Mapping):
        return factory(given, "projector", Projector)
    if isinstance(given, Projector) or not callable(given):
        raise InputError(
            "projector takes a subclass of Projector, and not an instance or a name, since geometries vary. On the "
            "command line, write projector._target_=module.Class."
        )
    return given


def takes(function: Callable[..., object], name: str) -> bool:
    return name in inspect.signature(function).parameters


def instantiate(node: Keys | partial[object], where: str, base: type, **offered: object) -> Any:
    """`offered` arguments go to a class that has them by name, unless its config sets them."""
    make = node if isinstance(node, partial) else factory(node, where, base)
    try:
        return make(**{key: value for key, value in offered.items() if takes(make, key) and key not in make.keywords})
    except Exception as error:  # the class is the judge of its own arguments
        raise InputError(f"Cannot make {where}, a {make.func.__name__}. {' '.join(describe(error).split())}") from None


def _leaves(node: object, key: str) -> Iterator[tuple[str, object]]:
    if isinstance(node, Mapping | list):
        for name, item in node.items() if isinstance(node, Mapping) else enumerate(node):
            yield from _leaves(item, f"{key}.{name}" if key else str(name))
    else:
        yield key, node


def targets_in(values: Keys) -> dict[str, object]:
    """Each import path, by its dotted key."""
    return {key: value for key, value in _leaves(values, "") if key.endswith("._target_")}


def check_stored(values: Keys, given: Keys, config_dir: Folder) -> None:
    """Refuse a stored config that names code which the user's own configs and keys do not name too."""
    texts = []
    for folder in filter(None, (CONF, config_folder(config_dir))):
        for path in [*folder.glob("*/*.yaml"), *folder.glob("*/*/*.yaml")]:
            if not (path.parent / "run.json").exists():  # a run folder among the configs cannot speak for itself
                with suppress(InputError, OSError):
                    texts.append(re.sub("#.*", "", read_text(path, "a config")))
    named = {found for text in texts for found in re.findall(r"""_target_['"]?\s*[:=]\s*['"]?([\w.]+)""", text)}
    named |= set(targets_in(given).values())
    for key, value in _leaves(values, ""):
        if "${" in str(value):  # Hydra would resolve it, and that can give another `_target_`
            raise InputError(f"The run's config has an interpolation in {key}. Give that key a plain value.")
        if key.endswith("._target_") and value not in named:
            raise InputError(
                f"The run's config has {key}={value}, and an import path in a stored file is never followed. "
                "If that is your own code, add the --config-dir that names it, or give that key again."
            )
