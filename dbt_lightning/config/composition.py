"""Composing configs with Hydra: a primary config, or one config of a group."""

import copy
import re
import sys
import threading
import typing
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import MISSING, fields
from functools import cache
from pathlib import Path

import yaml
from hydra import compose as hydra_compose
from hydra import initialize_config_dir
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import InterpolationKeyError, MissingMandatoryValue, OmegaConfBaseException

from dbt_lightning._resources import CONF
from dbt_lightning.config import files
from dbt_lightning.config.schema import Keys, Node
from dbt_lightning.config.words import quote
from dbt_lightning.errors import InputError, suggest
from dbt_lightning.xray import XRay

Folder = str | Path | None

_HYDRA_LOCK = threading.RLock()  # Hydra keeps its state in singletons, which threads would share
_NAMED_GROUPS = ("model", "geometry", "data", "loss", "optimizer", "logger", "detector", "xray")


def config_folder(config_dir: Folder) -> Path | None:
    """A folder of the user's own configs, checked, with the classes in it or beside it made importable."""
    if config_dir is None:
        return None
    folder = Path(config_dir).expanduser().absolute()
    if not config_dir or not folder.is_dir():
        raise InputError(f"--config-dir needs a folder, and there is none at '{config_dir}'.")
    # They go last, so that they shadow no package.
    sys.path.extend(str(p) for p in (folder, folder.parent, Path.cwd()) if str(p) not in sys.path)
    return folder


def choices(group: str, config_dir: Folder = None) -> list[str]:
    folders = [CONF, config_folder(config_dir)]
    return sorted({path.stem for folder in folders if folder for path in (folder / group).glob("*.yaml")})


def _in_group(group: str, name: str, config_dir: Path | None) -> bool:
    file = f"{name.removesuffix('.yaml')}.yaml"
    return any((folder / group / file).is_file() for folder in (CONF, config_dir) if folder)


def _is_own_file(group: str, value: str, config_dir: Path | None) -> bool:
    """A name with its .yaml, or in a subfolder of the group, stays Hydra's to find."""
    looks_so = group in files.FILE_GROUPS and (value.lower().endswith((".yaml", ".yml", ".json")) or "/" in value)
    return looks_so and (Path(value).is_file() or not _in_group(group, value, config_dir))


def _file_name(path: str) -> str:
    return re.sub(r"[^\w.-]+", "_", Path(path).stem)


def search_path(config_dir: Folder) -> list[str]:
    """The overrides that let Hydra find the user's own configs."""
    folder = config_folder(config_dir)
    return [f"hydra.searchpath=[{quote(files.search_path(folder))}]"] if folder else []


def store_primary(groups: Sequence[str]) -> str:
    """The name of a primary config that sets nothing, and leaves the choice in each of these groups open."""
    name = "_".join(["empty", *groups])
    ConfigStore.instance().store(name=name, node={"defaults": [*({group: None} for group in groups), "_self_"]})
    return name


def store_schema(name: str, defaults: Keys) -> None:
    """Offer a primary config the defaults of its keys, which it takes with `schema: NAME`."""
    ConfigStore.instance().store(group="schema", name=name, node=defaults, package="_global_")


def compose(primary: str, chosen: Keys, config_dir: Folder = None) -> DictConfig:
    """A primary config, with the config or the list of them that is `chosen` for each group. Each learns its `name`.

    A geometry or a tube may be any file. A group that the primary config lacks has a + before it.
    """
    folder, overrides, names = config_folder(config_dir), [], {}
    for group, name in chosen.items():
        if _is_own_file(group, str(name), folder):
            names[group] = _file_name(str(name))
            name = files.store(group, Path(str(name)), defaults_of(XRay) if group == "xray" else {})
        listed = ",".join(quote(str(each)) for each in (name if isinstance(name, list) else [name]))
        overrides.append(f"{group}=[{listed}]" if isinstance(name, list) else f"{group}={listed}")
    with explained(folder), _own_hydra():
        config = hydra_compose(primary, overrides + search_path(folder), return_hydra_config=True)
    names = dict(config.hydra.runtime.choices) | names
    OmegaConf.set_struct(config, False)
    del config["hydra"]
    for group in _NAMED_GROUPS:
        node = config.get(group)
        # A logger that names its class may have a `name` among that class's arguments.
        if names.get(group) and isinstance(node, DictConfig) and not (group == "logger" and "_target_" in node):
            node.name = names[group]
    return config


def named_config(group: str, name: str | Path, config_dir: Folder = None, /, **changes: object) -> Node:
    """The keys of one config of a group, with its `name`. For `geometry` and `xray` that may be a file's path."""
    folder, name = config_folder(config_dir), str(name)
    if _is_own_file(group, name, folder):
        return to_container(files.read(group, Path(name)), resolve=False) | {"name": _file_name(name)} | changes
    if not _in_group(group, name, folder):
        raise InputError(
            f"There is no {group} called '{name}'. {suggest(name, choices(group, folder))} "
            f"For one of your own, add --config-dir with the folder that holds {group}/{name}.yaml."
        )
    return (_group_config(group, name, folder) if folder else copy.deepcopy(_built_in(group, name))) | changes


@cache
def _built_in(group: str, name: str) -> Node:
    return _group_config(group, name, None)


def _group_config(group: str, name: str, folder: Path | None) -> Node:
    with explained(folder):
        node = compose(store_primary([]), {f"+{group}": name}, folder).get(group) or OmegaConf.create()
        try:
            values = to_container(node, complete=False)
        except InterpolationKeyError:  # it refers to a key of a primary config
            values = to_container(node, complete=False, resolve=False)
    return values | {"name": name}


def to_container(config: DictConfig, complete: bool = True, resolve: bool = True) -> Node:
    return typing.cast(Node, OmegaConf.to_container(config, resolve=resolve, throw_on_missing=complete))


def to_yaml(values: Keys) -> str:
    return yaml.safe_dump(dict(values), sort_keys=False, allow_unicode=True, default_flow_style=None, width=120)


def defaults_of(kind: type) -> dict[str, object]:
    """A dataclass's defaults, with None for those that it lacks."""
    return {f.name: None if f.default is MISSING else f.default for f in fields(kind)}


@contextmanager
def _own_hydra() -> Iterator[None]:
    """Compose apart from a sweep's Hydra, or the caller's, if one is running."""
    with _HYDRA_LOCK:
        state = GlobalHydra.instance()
        running, state.hydra = state.hydra, None
        try:
            with initialize_config_dir(str(CONF), version_base="1.3"):
                yield
        finally:
            GlobalHydra.instance().hydra = running


@contextmanager
def explained(config_dir: Folder = None) -> Iterator[None]:
    """Turn Hydra's and OmegaConf's errors into messages that name the fix."""
    try:
        yield
    except MissingConfigException as error:
        group, _, name = (error.missing_cfg_file or "").rpartition("/")
        advice = suggest(name, error.options or choices(group, config_dir))
        advice = "To sweep over several, add -m." if "," in name else advice
        raise InputError(f"There is no {group} called '{name}'. {advice}") from None
    except OverrideParseException as error:
        raise InputError(f"Cannot read '{error.override}'. Write key=value, and a list as key=[a,b].") from None
    except MissingMandatoryValue as error:
        raise InputError(f"{error.full_key} is missing. Give it as {error.full_key}=…") from None
    except (HydraException, OmegaConfBaseException) as error:
        raise InputError(str(error).strip().splitlines()[0]) from None
