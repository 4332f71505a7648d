"""Calling a class or a function with a config's values, each checked against its annotation."""

import inspect
import re
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import pydantic

from dbt_lightning.config.schema import Keys, Node, annotations_of
from dbt_lightning.errors import InputError, suggest

T = TypeVar("T")


def build(factory: Callable[..., T], values: Keys, where: str = "", **ready: object) -> T:
    """Call `factory` with `values`, each checked against its annotation. `ready` arguments go in as they are."""
    return factory(**typed(factory, values, where, skip=tuple(ready)), **ready)


def typed(factory: Callable[..., object], values: Keys, where: str = "", skip: Sequence[str] = ()) -> Node:
    prefix = f"{where}." if where else ""
    parameters = inspect.signature(factory.__init__ if inspect.isclass(factory) else factory).parameters
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    known = {n: p for n, p in parameters.items() if n != "self" and p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)}
    hints = annotations_of(factory)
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


_VALIDATION = pydantic.ConfigDict(
    arbitrary_types_allowed=True, extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True
)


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
