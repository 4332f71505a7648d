"""Keeping what was costly to make: in memory, and on disk where several jobs can share it."""

import logging
import os
from collections import Counter, OrderedDict
from collections.abc import Callable, Hashable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import TypeVar, cast

import numpy as np
import torch
from filelock import FileLock
from torch import Tensor

from dbt_lightning._files import atomic_write
from dbt_lightning._resources import free_memory_bytes
from dbt_lightning.io.digests import digest
from dbt_lightning.scan import Scan

log = logging.getLogger(__name__)
T = TypeVar("T")

DISK_LIMIT_GB = 20.0

_unpruned: Counter[Path] = Counter()  # bytes that this process has added to a folder since it last looked through it


def _size(value: object) -> int:
    if isinstance(value, Tensor | np.ndarray):
        return value.nbytes
    parts = value if isinstance(value, tuple) else getattr(value, "__dict__", {}).values()
    return sum(_size(part) for part in parts if isinstance(part, Tensor | np.ndarray | Scan))


class MemoryCache:
    """The most recently used scans, phantoms or tuples of tensors, up to a size."""

    def __init__(self) -> None:
        self._limit_bytes, self._held = min(free_memory_bytes() / 8, 0.6e9), 0
        self._values: OrderedDict[Hashable, object] = OrderedDict()

    def get(self, key: Hashable, make: Callable[[], T]) -> T:
        if key in self._values:
            self._values.move_to_end(key)
            return cast(T, self._values[key])
        value = self._values[key] = make()
        self._held += _size(value)
        while self._held > self._limit_bytes or len(self._values) > 1024:
            self._held -= _size(self._values.popitem(last=False)[1])
        return value

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return MemoryCache, ()  # a data worker starts empty


def on_disk(
    folder: Path, key: object, make: Callable[[], tuple[Tensor, ...]], limit_gb: float = DISK_LIMIT_GB
) -> tuple[Tensor, ...]:
    """What `make` gives, made once for all who share `folder`. The key must hold all that it depends on.

    A lock lets one job make an entry while the others wait, and an entry appears whole or not at all. A damaged entry
    is made again, and a cache that cannot be written is done without.
    """
    path = folder / f"{digest(key)}.pt"
    made = None
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with FileLock(path.with_suffix(".lock")):
            with suppress(Exception):
                stored = tuple(torch.load(path, weights_only=True, mmap=os.name == "posix"))
                path.touch()
                return stored
            made = make()
            with atomic_write(path) as scratch, scratch.open("wb") as file:
                torch.save(made, file)
        if folder not in _unpruned or _unpruned[folder] > 0.005 * limit_gb * 1e9:
            _unpruned[folder] = 0
            _prune(folder, limit_gb * 1e9)
        _unpruned[folder] += _size(made)
    except (OSError, RuntimeError) as error:
        if made is None:
            made = make()
        _warn_once(
            f"The cache in {folder} cannot be written ({type(error).__name__}), so cases are made again as needed."
        )
    return made


@cache
def _warn_once(message: str) -> None:
    log.warning(message)


def _prune(folder: Path, limit_bytes: float) -> None:
    """Remove the entries that were used longest ago, down to the limit."""
    with suppress(FileNotFoundError):  # another job is pruning
        entries = sorted(((path.stat(), path) for path in folder.glob("[0-9a-f]*.pt")), key=lambda e: -e[0].st_mtime)
        total = 0
        for status, path in entries:
            total += status.st_size
            if total > limit_bytes:
                path.unlink()
