"""Composing configs with Hydra, and turning them into typed objects."""

import inspect
import re
import sys
import typing
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import pydantic
import yaml
from hydra import compose as hydra_compose
from hydra import initialize_config_dir
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf import DictConfig, OmegaConf, open_dict
from omegaconf.errors import OmegaConfBaseException

from dbt_lightning.cli import config_files
from dbt_lightning.cli.arguments import Arguments, key_of, quote
from dbt_lightning.errors import InputError, suggest

T = TypeVar("T")

_PACKAGE = Path(__file__).parents[1]
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"  # a wheel, or a checkout

_NAMED_GROUPS = ("model", "geometry", "data", "loss", "optimizer", "logger", "detector")


def choices(group: str, config_dir: Path | None = None) -> list[str]:
    folders = [CONF / group] + ([config_dir / group] if config_dir else [])
    return sorted({path.stem for folder in folders for path in folder.glob("*.yaml")})


def _in_group(group: str, name: str, config_dir: Path | None) -> bool:
    file = f"{name.removesuffix('.yaml')}.yaml"
    return any((folder / group / file).is_file() for folder in (CONF, config_dir) if folder)


def compose(command: str, arguments: Arguments) -> DictConfig:
    """`conf/<command>.yaml` with the user's overrides. Each chosen group's node learns its `name`."""
    if arguments.positional:
        raise InputError(
            f"Cannot tell what '{arguments.positional[0]}' is for. Write key=value, with quotes around a path "
            f"that has spaces: see `dbt {command} --help`."
        )
    if arguments.multirun:
        raise InputError(f"Only `dbt train` sweeps. Run `dbt {command}` without -m.")
    _register_geometry_schema()
    overrides = list(arguments.overrides)
    if arguments.config_dir:
        overrides.append(f"hydra.searchpath=[{quote(config_files.search_path(arguments.config_dir))}]")
    geometry = arguments.value("geometry") or ""
    # A name with its .yaml, or in a subfolder of the group, stays Hydra's to find.
    own_file = config_files.is_geometry_file(geometry) and (
        Path(geometry).is_file() or not _in_group("geometry", geometry, arguments.config_dir)
    )
    if own_file:
        stored = config_files.store_geometry(Path(geometry))
        overrides = [f"geometry={stored}" if key_of(o) == "geometry" else o for o in overrides]
    with _own_hydra(), explained(command, arguments), initialize_config_dir(str(CONF), version_base="1.3"):
        config = hydra_compose(command, overrides, return_hydra_config=True)
        chosen = config.hydra.runtime.choices
        with open_dict(config):
            del config["hydra"]
            for group in _NAMED_GROUPS:
                if chosen.get(group) and isinstance(config.get(group), DictConfig):
                    config[group].name = chosen[group]
            if own_file:
                config.geometry.name = re.sub(r"[^\w.-]+", "_", Path(geometry).stem)
    return config


def load(command: str, schema: type[T], arguments: Arguments) -> T:
    """Compose a command's config and check it against its dataclass. With `--cfg`, print it and exit instead."""
    config = compose(command, arguments)
    with explained(command, arguments):
        values = plain(config)
    if arguments.show_config:
        print(to_yaml(values), end="")
        sys.exit(0)
    return build(schema, values)


def plain(config: DictConfig, complete: bool = True) -> dict[str, Any]:
    return typing.cast(dict[str, Any], OmegaConf.to_container(config, resolve=True, throw_on_missing=complete))


def to_yaml(values: Mapping[str, Any]) -> str:
    return yaml.safe_dump(dict(values), sort_keys=False, allow_unicode=True, default_flow_style=None, width=120)


def build(factory: Callable[..., T], values: Mapping[str, Any], where: str = "", **ready: Any) -> T:
    """Call `factory` with `values`, each checked against its annotation. `ready` arguments go in as they are."""
    return factory(**typed(factory, values, where, skip=tuple(ready)), **ready)


def typed(factory: Any, values: Mapping[str, Any], where: str = "", skip: Sequence[str] = ()) -> dict[str, Any]:
    prefix = f"{where}." if where else ""
    parameters = inspect.signature(factory.__init__ if inspect.isclass(factory) else factory).parameters
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    known = {n: p for n, p in parameters.items() if n != "self" and p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)}
    hints = _annotations(factory)
    checked = {}
    for key, value in values.items():
        if key not in known and not takes_any:
            raise InputError(f"There is no key {prefix}{key}. {suggest(str(key), set(known) - set(skip))}")
        try:
            adapter = pydantic.TypeAdapter(tuple[hints.get(key, Any)], config=_VALIDATION)  # type: ignore[misc, arg-type, var-annotated]
            (checked[key],) = adapter.validate_python((value,))
        except pydantic.ValidationError as error:
            raise InputError(_invalid(prefix + key, error)) from None
    for key, parameter in known.items():
        if parameter.default is parameter.empty and key not in values and key not in skip:
            raise InputError(f"{prefix}{key} is missing. Give it as {prefix}{key}=…")
    return checked


_VALIDATION = pydantic.ConfigDict(arbitrary_types_allowed=True, extra="forbid", allow_inf_nan=False)


def _annotations(factory: Any) -> dict[str, Any]:
    hints: dict[str, Any] = {}
    for function in [vars(c).get("__init__") for c in factory.__mro__[::-1]] if inspect.isclass(factory) else [factory]:
        try:
            hints |= typing.get_type_hints(function, include_extras=True) if inspect.isfunction(function) else {}
        except NameError:  # annotations that only a type checker can resolve
            continue
    return hints


def _invalid(key: str, error: pydantic.ValidationError) -> str:
    problem = error.errors()[0]
    if isinstance(cause := problem.get("ctx", {}).get("error"), InputError):
        return str(cause)
    inner = [str(part) for part in problem["loc"][1:] if re.fullmatch(r"[a-z]\w*", str(part))]
    name = ".".join([key, *(part for part in inner if part not in ("int", "float", "str", "bool"))])
    if problem["type"] in ("unexpected_keyword_argument", "extra_forbidden"):
        return f"There is no key {name}. Remove it, or check its spelling."
    if inner and (problem["input"] is None or (problem["type"] == "missing" and isinstance(problem["loc"][-1], str))):
        return f"{name} is missing. Give it a value."
    reason = "it needs more values" if problem["type"] == "missing" else problem["msg"].replace("Input", "it", 1)
    return f"{name}={problem['input']!r} will not do: {reason[0].lower()}{reason[1:]}."


def _register_geometry_schema() -> None:
    """Give every geometry config all of `Scanner`'s keys, so that each can be overridden without a `+`."""
    from dataclasses import MISSING, fields

    from dbt_lightning.geometry import Scanner

    keys = {f.name: None if f.default is MISSING else f.default for f in fields(Scanner)}
    ConfigStore.instance().store(group="schema", name="geometry", node=keys, package="geometry")


@contextmanager
def _own_hydra() -> Iterator[None]:
    """Compose apart from a sweep's Hydra, if one is running."""
    state = GlobalHydra.instance()
    running, state.hydra = state.hydra, None
    try:
        yield
    finally:
        GlobalHydra.instance().hydra = running


@contextmanager
def explained(command: str, arguments: Arguments) -> Iterator[None]:
    """Turn Hydra's and OmegaConf's errors into messages that name the fix."""
    try:
        yield
    except (HydraException, OmegaConfBaseException, yaml.YAMLError, UnicodeDecodeError) as error:
        raise InputError(_explain(error, command, arguments)) from None


def _explain(error: Exception, command: str, arguments: Arguments) -> str:
    text = str(error)
    if isinstance(error, MissingConfigException) and error.missing_cfg_file:
        group, _, name = error.missing_cfg_file.rpartition("/")
        options = error.options or choices(group, arguments.config_dir)
        return f"There is no {group} called '{name}'. {suggest(name, options)}"
    if isinstance(error, OverrideParseException):
        return f"Cannot read '{error.override}'. Write key=value, and a list as key=[a,b]."
    if found := re.match(r"Could not override '([^']+)'", text):
        key = found[1]
        others = [o for o in arguments.overrides if key_of(o) != key]
        if len(others) == len(arguments.overrides):
            return f"`dbt {command}` takes no {key} config."
        keys = _keys(compose(command, Arguments(others, arguments.config_dir)))
        siblings = [k for k in keys if k.rpartition(".")[0] == key.rpartition(".")[0]]
        return f"There is no key {key}. {suggest(key, siblings or [k for k in keys if '.' not in k])}"
    if found := re.match(r"Ambiguous value for argument '([^']+)'", text):
        return f"'{found[1]}' has several values. Add -m to sweep over them, or write a list in [brackets]."
    if isinstance(error, OmegaConfBaseException) and "Missing mandatory value" in text:
        return f"{error.full_key} is missing. Give it as {error.full_key}=…: see `dbt {command} --help`."
    if isinstance(error, yaml.YAMLError | UnicodeDecodeError):
        return f"A config file is not valid UTF-8 YAML: {' '.join(text.split())}"
    return text.strip().splitlines()[0]


def _keys(config: DictConfig, prefix: str = "") -> list[str]:
    keys = []
    for key, value in config.items_ex(resolve=False):
        keys += [f"{prefix}{key!s}", *(_keys(value, f"{prefix}{key!s}.") if isinstance(value, DictConfig) else [])]
    return keys
