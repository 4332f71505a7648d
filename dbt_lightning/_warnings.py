"""Warnings about a scan or its result. Each is logged once, and kept for the page that shows the result."""

import logging
import sys
import threading
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar

_FILTERS = threading.Lock()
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
def holding(records: list[logging.LogRecord]) -> Iterator[None]:
    """What the library logs from this thread within the block goes into `records`, and not to the output."""
    thread, library = threading.get_ident(), logging.getLogger("dbt_lightning")

    def passes(record: logging.LogRecord) -> bool:
        is_held = threading.get_ident() == thread and record.name.partition(".")[0] == library.name
        if is_held and record not in records[-1:]:  # each handler asks
            records.append(record)
        return not is_held

    handlers = list(filter(None, [*library.handlers, *logging.root.handlers, logging.lastResort]))
    with _FILTERS:  # new lists, since another thread may be going through the old ones
        for handler in handlers:
            handler.filters = [passes, *handler.filters]
    try:
        yield
    finally:
        with _FILTERS:
            for handler in handlers:
                handler.filters = [each for each in handler.filters if each is not passes]


def quietly() -> AbstractContextManager[None]:
    """Keep the library's notes and warnings, which may name files, out of the output."""
    return holding([])
