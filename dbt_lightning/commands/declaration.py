"""`@command`, which makes a function's signature the one declaration of a command's settings.

The signature has each key's type and default, and the docstring its meaning. The checks of a call, the command line and
`--help` all follow from them.
"""

import inspect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property, wraps
from typing import Any, NamedTuple, ParamSpec, TypeVar

from dbt_lightning import config
from dbt_lightning.commands.settings import without_arrays
from dbt_lightning.config.schema import Keys, Kind, annotations_of
from dbt_lightning.config.words import value_of_word
from dbt_lightning.errors import InputError, suggest

P = ParamSpec("P")
T = TypeVar("T")


class Key(NamedTuple):
    argument: str
    """Its name in Python."""
    kind: Kind
    default: object
    """`inspect.Parameter.empty` if it has none."""


@dataclass(frozen=True)
class Declaration:
    """A command's function, with the arguments of its `@command`."""

    function: Callable[..., object]
    shared: tuple[Callable[..., object], ...]
    out: str | Callable[[Keys], str] | None
    show: Callable[[Any, Keys], None] | None
    spelled: Mapping[str, str]
    bare: str | None

    @cached_property
    def arguments(self) -> dict[str, Key]:
        """The function's own, and the optional ones of those that it shares."""
        found = _keys_of(self.function)
        for source in self.shared:
            theirs = declaration_of(source).arguments if hasattr(source, "declaration") else _keys_of(source)
            optional = {name: key for name, key in theirs.items() if key.default is not inspect.Parameter.empty}
            found |= {name: key for name, key in optional.items() if name not in found}
        return found

    @cached_property
    def keys(self) -> dict[str, Key]:
        """The arguments that are written key=value, by the command line's names for them."""
        return {self.spelled.get(name, name): key for name, key in self.arguments.items() if name != "config_dir"}

    def kind_of(self, dotted: str) -> Kind:
        """The type of a key, or of one below it. A key that the command lacks is refused."""
        top, _, rest = dotted.partition(".")
        if top.partition("/")[0] == "hydra":
            raise InputError(
                f"{dotted} has no effect here. out= chooses where results go, and --config-dir adds your own configs."
            )
        if top not in self.keys:
            raise InputError(f"There is no key {top} in `dbt {self.function.__name__}`. {suggest(top, self.keys)}")
        kind = self.keys[top].kind
        if rest and kind.alternatives and not kind.takes(Mapping):
            raise InputError(f"There is no key {dotted}, since {top} has no keys of its own. Write {top}=VALUE.")
        return kind.below(rest) if rest else kind

    def values_in(self, words: Iterable[str], config_dir: config.Folder) -> dict[str, object]:
        """What each `key=value` sets, by dotted key. Only a config that is added, as by `+site=ours`, keeps its +."""
        values = {}
        for word in words:
            key, text = config.key_of(word), "null" if word.startswith("~") else word.partition("=")[2]
            if word.startswith("+") and key not in self.keys and config.choices(key.partition("@")[0], config_dir):
                values[f"+{key}"] = value_of_word(key, text, Kind.of(str, list[str]))
            else:
                values[key] = value_of_word(key, text, self.kind_of(key))
        return values


def command(
    *shared: Callable[..., object],
    out: str | Callable[[Keys], str] | None = None,
    show: Callable[[Any, Keys], None] | None = None,
    spelled: Mapping[str, str] | None = None,
    bare: str | None = None,
) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Declare a command. In each call, the keywords that take plain values are checked against their annotations.

    Args:
        shared: Other commands, or dataclasses, whose optional keys the function takes as its `**keywords`.
        out: The command line's default for `out`, or a function of the other arguments that chooses it.
        show: Prints the result on the command line. It is given the result and the arguments.
        spelled: The command line's names for arguments, where they differ, as in `{"scans": "scan"}`.
        bare: The key that takes the words without an =.
    """

    def declare(function: Callable[P, T]) -> Callable[P, T]:
        @wraps(function)
        def call(*arguments: Any, **named: Any) -> T:
            return function(*arguments, **_checked(function, named))

        vars(call)["declaration"] = Declaration(call, shared, out, show, spelled or {}, bare)
        return call

    return declare


def declaration_of(function: Callable[..., object]) -> Declaration:
    return vars(function)["declaration"]


def settings_of(kind: type[T], given: Keys, command: Callable[..., object]) -> T:
    """One of the dataclasses that a command shares, made from its own keys among those that the command was given."""
    known = declaration_of(command).arguments
    for name in given.keys() - known.keys():
        raise InputError(f"There is no key {name}. {suggest(name, known)}")
    own = _keys_of(kind)
    return kind(**_checked(kind, {name: value for name, value in given.items() if name in own}))


def _checked(source: Callable[..., object], given: Keys) -> dict[str, Any]:
    """Optional arguments that take plain values are checked against their annotations. The others pass as they are."""
    others = [
        name
        for name, key in _keys_of(source).items()
        if not key.kind.is_plain or key.default is inspect.Parameter.empty
    ]
    plain = without_arrays({name: value for name, value in given.items() if name not in others})
    return {**given, **config.typed(source, plain, skip=others)}


def _keys_of(source: Callable[..., object]) -> dict[str, Key]:
    annotations = annotations_of(source)
    return {
        name: Key(name, Kind.of(annotations.get(name, object)), each.default)
        for name, each in inspect.signature(source).parameters.items()
        if each.kind is not each.VAR_KEYWORD and not name.startswith("_")
    }
