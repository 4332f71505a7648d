"""Composing configs with Hydra: a command's primary config, or one config of a group."""

import copy
import re
import sys
import threading
import typing
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import MISSING, fields
from functools import cache
from pathlib import Path
from typing import Any

import yaml
from hydra import compose as hydra_compose
from hydra import initialize_config_dir
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf import DictConfig, OmegaConf, open_dict
from omegaconf.errors import InterpolationKeyError, OmegaConfBaseException

from dbt_lightning._resources import CONF
from dbt_lightning.config import files
from dbt_lightning.config.overrides import key_of, quote, value_of
from dbt_lightning.errors import InputError, suggest
from dbt_lightning.geometry import Scanner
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


def refuse_hydras(key: str) -> None:
    if re.match(r"hydra\b", key):
        raise InputError(
            f"{key} has no effect here. out= chooses where results go, and --config-dir adds your own configs."
        )


def store_primary(groups: Sequence[str]) -> str:
    """The name of a primary config that sets nothing, and leaves the choice in each of these groups open."""
    name = "_".join(["empty", *groups])
    ConfigStore.instance().store(name=name, node={"defaults": [*({group: None} for group in groups), "_self_"]})
    return name


def compose(primary: str, overrides: Sequence[str] = (), config_dir: Folder = None) -> DictConfig:
    """`conf/<primary>.yaml` with Hydra overrides. Each chosen group's node learns its `name`.

    `geometry=` and `xray=` may name a file. Hydra's own `hydra.*` keys are refused, since nothing here would obey them.
    """
    folder = config_folder(config_dir)
    for key in map(key_of, overrides):
        refuse_hydras(key)
    ConfigStore.instance().store(group="schema", name="geometry", node=_defaults(Scanner), package="geometry")
    used, names = list(overrides), {}
    for group in files.FILE_GROUPS:
        if _is_own_file(group, value := value_of(group, overrides) or "", folder):
            stored = files.store(group, Path(value), _defaults(XRay) if group == "xray" else {})
            used = [f"{o.split('=')[0]}={stored}" if key_of(o) == group else o for o in used]
            names[group] = _file_name(value)
    with explained(primary, overrides, folder), _own_hydra():
        config = hydra_compose(primary, used + search_path(folder), return_hydra_config=True)
    chosen = dict(config.hydra.runtime.choices) | names
    with open_dict(config):
        del config["hydra"]
        for group in _NAMED_GROUPS:
            node = config.get(group)
            if not chosen.get(group) or not isinstance(node, DictConfig) or (group == "logger" and "_target_" in node):
                continue  # such a logger's `name` is its class's argument
            if value_of(f"{group}.name", overrides) is None:
                node.name = chosen[group]
            elif group != "geometry":
                raise InputError(f"{group}.name is the name of the chosen config. Choose another with {group}=NAME.")
    return config


def resolved(primary: str, overrides: Sequence[str] = (), config_dir: Folder = None) -> dict[str, Any]:
    """`compose`, as plain values with every interpolation resolved."""
    config = compose(primary, overrides, config_dir)
    with explained(primary, overrides, config_dir):
        return to_container(config)


def named_config(group: str, name: str | Path, config_dir: Folder = None, /, **changes: Any) -> dict[str, Any]:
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
def _built_in(group: str, name: str) -> dict[str, Any]:
    return _group_config(group, name, None)


def _group_config(group: str, name: str, folder: Path | None) -> dict[str, Any]:
    with explained("", [], folder), _own_hydra():
        node = hydra_compose(store_primary([]), [f"+{group}={quote(name)}", *search_path(folder)]).get(group)
        node = OmegaConf.create() if node is None else node
        try:
            values = to_container(node, complete=False)
        except InterpolationKeyError:  # it refers to a key of a primary config
            values = to_container(node, complete=False, resolve=False)
    return values | {"name": name}


def to_container(config: DictConfig, complete: bool = True, resolve: bool = True) -> dict[str, Any]:
    return typing.cast(dict[str, Any], OmegaConf.to_container(config, resolve=resolve, throw_on_missing=complete))


def to_yaml(values: Mapping[str, Any]) -> str:
    return yaml.safe_dump(dict(values), sort_keys=False, allow_unicode=True, default_flow_style=None, width=120)


def _defaults(kind: Any) -> dict[str, Any]:
    """All of a dataclass's keys, so that each can be overridden without a `+`."""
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
def explained(primary: str = "", overrides: Sequence[str] = (), config_dir: Folder = None) -> Iterator[None]:
    """Turn Hydra's and OmegaConf's errors into messages that name the fix."""
    try:
        yield
    except (HydraException, OmegaConfBaseException, yaml.YAMLError, UnicodeDecodeError) as error:
        raise InputError(_explain(error, primary, overrides, config_folder(config_dir))) from None


def _explain(error: Exception, primary: str, overrides: Sequence[str], config_dir: Path | None) -> str:
    text = str(error)
    if isinstance(error, MissingConfigException) and error.missing_cfg_file:
        group, _, name = error.missing_cfg_file.rpartition("/")
        options = error.options or choices(group, config_dir)
        return f"There is no {group} called '{name}'. {suggest(name, options)}"
    if isinstance(error, OverrideParseException):
        return f"Cannot read '{error.override}'. Write key=value, and a list as key=[a,b]."
    if found := re.match(r"Could not override '([^']+)'", text):
        key = found[1]
        others = [o for o in overrides if key_of(o) != key]
        if len(others) == len(overrides):
            return f"`dbt {primary}` takes no {key} config."
        keys = _keys(compose(primary, others, config_dir))
        siblings = [k for k in keys if k.rpartition(".")[0] == key.rpartition(".")[0]]
        return f"There is no key {key}. {suggest(key, siblings or [k for k in keys if '.' not in k])}"
    if found := re.match(r"Ambiguous value for argument '([^']+)'", text):
        return f"'{found[1]}' has several values. Add -m to sweep over them, or write a list in [brackets]."
    if isinstance(error, OmegaConfBaseException) and "Missing mandatory value" in text:
        return f"{error.full_key} is missing. Give it as {error.full_key}=…: see `dbt {primary or 'COMMAND'} --help`."
    if isinstance(error, yaml.YAMLError | UnicodeDecodeError):
        return f"A config file is not valid UTF-8 YAML: {' '.join(text.split())}"
    return text.strip().splitlines()[0]


def _keys(config: DictConfig, prefix: str = "") -> list[str]:
    keys = []
    for key, value in config.items_ex(resolve=False):
        keys += [f"{prefix}{key!s}", *(_keys(value, f"{prefix}{key!s}.") if isinstance(value, DictConfig) else [])]
    return keys
