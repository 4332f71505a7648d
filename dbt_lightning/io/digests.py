"""Digests of what a result depends on: values, the contents of files, and a user's own code."""

import dis
import hashlib
import importlib
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import fields, is_dataclass
from enum import Enum
from functools import cache, cached_property, partial
from pathlib import Path
from pickle import PicklingError
from types import CodeType, FunctionType, MethodType, ModuleType

import numpy as np
import torch

from dbt_lightning.geometry import Geometry
from dbt_lightning.io.checksums import contents_digest, file_digest

_PACKAGE = Path(__file__).parents[1]
_RUNNING_STATE = {*vars(torch.nn.Module()), "_said"} - {"_parameters", "_buffers", "_modules"}
_CLASS_NOTES = {"__doc__", "__module__", "__firstlineno__", "__slotnames__", "__annotations__", "_abc_impl"}


def digest(value: object) -> str:
    """Equal for equal values in any process. A file's `Path` stands for its bytes, and code for what it does."""
    total = hashlib.sha256()
    for part in _parts(value, {}):
        data = part.encode(errors="backslashreplace") if isinstance(part, str) else part
        total.update(f"{len(data)}:".encode())
        total.update(data)
    return total.hexdigest()[:16]


@cache
def release_digest() -> str:
    """Of this package's code, tables and shipped weights, since its version number does not change with each edit."""
    files = (path for path in _PACKAGE.rglob("*") if path.suffix in (".py", ".npz", ".ckpt"))
    return digest({path.relative_to(_PACKAGE).as_posix(): file_digest(path) for path in files})


def _parts(value: object, within: dict[int, object]) -> Iterator[str | bytes]:
    """`within` has the objects that enclose this one, and all code so far, which ends cycles."""
    if isinstance(value, str | bytes | int | float | complex | Enum | slice | range | torch.dtype | np.dtype | None):
        yield repr(value)
    elif isinstance(value, Path):
        yield contents_digest(value) if value.is_file() else str(value)
    elif isinstance(value, torch.Tensor):
        flat = value.detach().cpu().to_dense().contiguous().flatten()
        yield from (f"{value.dtype}{tuple(value.shape)}", flat.view(torch.uint8).numpy().tobytes())
    elif isinstance(value, np.ndarray | np.generic) and value.dtype != object:
        yield from (f"{value.dtype}{value.shape}", value.tobytes())
    elif id(value) in within:
        yield f"again {getattr(value, '__qualname__', '')}"
    else:
        within[id(value)] = value
        yield "("
        for member in _members(value):
            yield from _parts(member, within)
        yield ")"
        if not isinstance(value, type | FunctionType):
            del within[id(value)]


def _members(value: object) -> list[object]:
    if isinstance(value, Mapping):
        return ["mapping", *sorted(value.items(), key=lambda item: str(item[0]))]
    if isinstance(value, list | tuple | np.ndarray):
        return list(value)
    if isinstance(value, set | frozenset):
        return [*sorted(map(digest, value))]
    if isinstance(value, Geometry):
        return [value.to_dict()]
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, property | cached_property):
        return [value.fget if isinstance(value, property) else value.func]
    if isinstance(value, CodeType):
        return [value.co_code, value.co_names, value.co_consts]
    if isinstance(value, ModuleType):
        return _library(value.__name__) or [value.__name__]
    if isinstance(value, type | FunctionType):
        return _code(value)
    if hasattr(value, "__wrapped__"):  # a static method, a cache, or a compiled function
        return [value.__wrapped__]
    if not hasattr(value, "__dict__") and not callable(value):
        with suppress(TypeError, PicklingError):  # a lock or a module's own constant has no state to give
            return [type(value), value.__reduce_ex__(2)[1:]]
    return [type(value), getattr(value, "__name__", None) if callable(value) else None, _state(value)]


def _state(value: object) -> dict[str, object]:
    """An object's attributes. A library's private ones are left out, because they hold its caches."""
    kind = type(value)
    if is_dataclass(value):
        return {field.name: getattr(value, field.name, None) for field in fields(value)}
    is_library = bool(_library(kind.__module__))
    if kind.__module__ in ("logging", "threading"):
        return {}
    if is_library and not isinstance(value, torch.nn.Module) and not kind.__module__.startswith(_PACKAGE.name):
        # Another library's object, such as a figure or a trainer, may lead to all of the process.
        own = getattr(value, "__dict__", {})
        return {name: each for name, each in own.items() if not name.startswith("_") and _is_data(each)}
    return {
        name: each
        for name, each in getattr(value, "__dict__", {}).items()
        if name in ("_parameters", "_buffers", "_modules")
        or not (
            name in _RUNNING_STATE
            or (is_library and name.startswith("_"))
            or isinstance(getattr(kind, name, None), cached_property)
        )
    }


def _is_data(value: object) -> bool:
    if isinstance(value, list | tuple | dict):
        return all(map(_is_data, value.values() if isinstance(value, dict) else value))
    return isinstance(value, str | int | float | Path | np.ndarray | np.generic | torch.Tensor | None)


@cache
def _library(name: str | None) -> list[object]:
    """What stands for the code of an installed module. Empty for a user's own, whose code is followed."""
    top = (name or "").partition(".")[0]
    if top in (_PACKAGE.name, "torch", "numpy", "scipy") or top in sys.stdlib_module_names:
        return [name]
    file = Path(getattr(sys.modules.get(name or ""), "__file__", None) or "")
    if {"site-packages", "dist-packages"} & set(file.parts):
        return [name, str(getattr(sys.modules[top], "__version__", "")), file_digest(file)]
    return []


def _code(value: type | FunctionType) -> list[object]:
    """The code that is loaded, which a notebook has in no file, with the helpers and constants that it names."""
    if library := _library(value.__module__):
        return [library, value.__qualname__, getattr(value, "__wrapped__", None)]
    if isinstance(value, type):
        own = {name: each for name, each in vars(value).items() if name not in _CLASS_NOTES}
        return [value.__qualname__, value.__bases__, own]
    steps = [step for step in _instructions(value.__code__) if step.opname != "EXTENDED_ARG"]
    names = {step.argval for step in steps if step.opcode in dis.hasname}
    used = {name: value.__globals__[name] for name in names if name in value.__globals__}
    for level, step in zip(steps, steps[2:], strict=False):  # an import's level is loaded two steps before it
        if step.opname == "IMPORT_NAME":
            with suppress(ImportError, TypeError):
                name = "." * level.argval + step.argval
                used[name] = importlib.import_module(name, value.__globals__.get("__package__"))
    for number, cell in enumerate(value.__closure__ or ()):
        with suppress(ValueError):  # a variable that has no value yet
            used[str(number)] = cell.cell_contents
    modules = [each for each in used.values() if isinstance(each, ModuleType)]
    for module in modules:  # `helpers.filters.ramp` is found through the names of its attributes
        if not _library(module.__name__):
            found = {f"{module.__name__}.{name}": vars(module)[name] for name in names & set(vars(module))}
            modules += [each for each in found.values() if isinstance(each, ModuleType) and each not in modules]
            used |= found
    wrapped = getattr(value, "__wrapped__", None)
    return [value.__code__, value.__defaults__, value.__kwdefaults__, used, wrapped]


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _instructions(inner)
