"""What a key's type says about it: whether it takes a path, text, numbers, a list, or keys of its own."""

import inspect
import typing
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union

Keys = Mapping[str, object]
"""Settings by name. `Annotated[Keys, Scanner]` says that they are the arguments of that class."""
Node = dict[str, Any]
"""A config, or a part of one, whose keys are known only once it is composed. Its values are checked by their types
where they become arguments. Settings that are only passed on are `Keys`."""


@dataclass(frozen=True)
class Kind:
    """An annotation, as the alternatives that it allows. One that says nothing, such as `object`, has none."""

    alternatives: tuple[object, ...] = ()

    @classmethod
    def of(cls, *annotations: object) -> "Kind":
        found: list[object] = []
        for each in annotations:
            origin, arguments = typing.get_origin(each), typing.get_args(each)
            if origin in (Union, UnionType):
                found += cls.of(*arguments).alternatives
            elif origin is Literal:
                found += map(type, arguments)
            elif origin is Annotated and arguments[0] != Keys:
                found += cls.of(arguments[0]).alternatives
            elif each not in (object, Any, NoneType, ...):
                found.append(each)
        return cls(tuple(found))

    def takes(self, *classes: type) -> bool:
        return bool(self._instances_of(*classes))

    @property
    def is_text(self) -> bool:
        return self.takes(str, PathLike)

    @property
    def is_list(self) -> bool:
        return bool(self._lists())

    @property
    def item(self) -> "Kind":
        """That of a list's items."""
        return Kind.of(*(argument for each in self._lists() for argument in typing.get_args(each)))

    def below(self, key: str) -> "Kind":
        """That of one of its own keys, which may be dotted."""
        first, _, rest = key.partition(".")
        for each in self._instances_of(Mapping):
            if not (arguments := typing.get_args(each)):
                continue
            if typing.get_origin(each) is not Annotated:
                return Kind.of(arguments[1])
            kind = Kind.of(annotations_of(arguments[1]).get(first, object))
            return kind.below(rest) if rest else kind
        return Kind()

    def _lists(self) -> list[object]:
        return [each for each in self._instances_of(Sequence) if typing.get_origin(each)]

    def _instances_of(self, *classes: type) -> list[object]:
        return [each for each in self.alternatives if issubclass(_class_of(each), classes)]

    @property
    def is_plain(self) -> bool:
        """Whether it takes only what a YAML file could hold, and no objects."""
        return bool(self.alternatives) and all(
            issubclass(_class_of(each), str | int | float | PathLike)
            or (_class_of(each) in (list, tuple, dict, Sequence) and Kind.of(*typing.get_args(each)).is_plain)
            for each in self.alternatives
        )


def _class_of(annotation: object) -> type:
    found = Mapping if typing.get_origin(annotation) is Annotated else typing.get_origin(annotation) or annotation
    return found if isinstance(found, type) else object


def annotations_of(factory: Callable[..., object]) -> dict[str, object]:
    """The annotations of a function's or a class's arguments, with those of its base classes."""
    hints: dict[str, object] = {}
    # A class may hand some of its arguments on to others, which it lists in `built_from`.
    classes = [*getattr(factory, "built_from", ()), *getattr(factory, "__mro__", ())[::-1]]
    for function in [vars(each).get("__init__") for each in classes] or [factory]:
        try:
            hints |= typing.get_type_hints(function, include_extras=True) if inspect.isfunction(function) else {}
        except NameError:  # annotations that only a type checker can resolve
            continue
    return hints
