"""Warnings about a scan or its result. Each is logged once, and kept for the page that shows the result."""

import logging
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_collected: ContextVar[list[str] | None] = ContextVar("warnings", default=None)


def warn(message: str) -> None:
    """Log a warning as the calling module's, unless the enclosing `collecting` block already has it."""
    collected = _collected.get()
    if message not in (collected or ()):
        logging.getLogger(sys._getframe(1).f_globals["__name__"]).warning(message, stacklevel=2)
        if collected is not None:
            collected.append(message)


@contextmanager
def collecting(known: Iterable[str] = ()) -> Iterator[list[str]]:
    """A list that starts with the `known` warnings, and gains each one that is raised within the block."""
    token = _collected.set(collected := list(known))
    try:
        yield collected
    finally:
        _collected.reset(token)


@contextmanager
def quietly() -> Iterator[None]:
    """Keep the library's notes and warnings, which may name files, out of the output."""
    library = logging.getLogger("dbt_lightning")
    level = library.level
    library.setLevel(logging.ERROR)
    try:
        yield
    finally:
        library.setLevel(level)
