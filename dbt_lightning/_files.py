"""Writing files so that nothing is lost or half written, and so that a command's outputs appear together."""

import errno
import json
import os
import re
import signal
import sys
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

from dbt_lightning.errors import InputError

_PARTIAL = ".partial-"
_ABANDONED_S = 24 * 3600  # the age from which a partial file must be that of a killed process
_staged: ContextVar[dict[Path, Path | None] | None] = ContextVar("staged", default=None)
"""Within `together`, each output with its finished scratch file, or with None if it is to be removed."""


def check_output(path: Path, overwrite: bool, *, folder: bool = False) -> None:
    """Refuse, before any work starts, an output that exists or cannot be written. An empty folder is no output."""
    if path.exists():
        if path.is_dir() != folder:
            found, wanted = ("file", "folder") if folder else ("folder", "file")
            raise InputError(f"{path} is a {found}, but the output is a {wanted}. Choose another out=.")
        if not overwrite and (not folder or any(not p.name.startswith(_PARTIAL) for p in path.iterdir())):
            raise InputError(f"{path} already exists. Choose another out=, or add overwrite=true to replace it.")
    parent = next(p for p in path.absolute().parents if p.exists())
    if not parent.is_dir() or not os.access(parent, os.W_OK):
        raise InputError(f"Cannot write {path}: {parent} is not a writable folder. Choose another out=.")


def cut_short() -> OSError:
    """The error for a file that a library left incomplete without saying so."""
    return OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


@contextmanager
def atomic_write(path: Path) -> Iterator[Path]:
    """Yield a scratch path with the same ending as `path`, which replaces it only once it is whole and on disk."""
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch, staged = path.with_name(f"{_PARTIAL}{uuid.uuid4().hex[:8]}-{path.name[-100:]}"), _staged.get()
    try:
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        if staged is None:
            scratch.replace(path)
        else:
            staged[path] = scratch
    except OSError as error:
        while error.errno is None and isinstance(cause := error.__cause__ or error.__context__, OSError):
            error = cause  # libraries wrap the system's error in pages of their own
        if str(error.filename or scratch) != str(scratch):
            raise error from None
        is_full = error.errno in (None, errno.ENOSPC, errno.EFBIG, errno.EDQUOT)
        why = "The disk is full, or a limit on its use is reached" if is_full else error.strerror
        raise OSError(error.errno or errno.ENOSPC, why, str(path)) from None
    finally:
        if not staged or staged.get(path) != scratch:
            scratch.unlink(missing_ok=True)


@contextmanager
def together(overwrite: bool) -> Iterator[None]:
    """The files that are written within this block all take their names at its end, or none does.

    Without `overwrite`, that is refused if another command has written one of them in the meantime.
    """
    if _staged.get() is not None:
        yield
        return
    staged: dict[Path, Path | None] = {}
    token = _staged.set(staged)
    try:
        yield
        with uninterrupted({path.parent.resolve() for path in staged}):
            for path in () if overwrite else (path for path in staged if staged[path] and path.exists()):
                raise InputError(
                    f"Another command wrote {path} meanwhile, so this one wrote nothing. Choose another out=."
                )
            for path, scratch in staged.items():
                scratch.replace(path) if scratch else path.unlink(missing_ok=True)
    finally:
        _staged.reset(token)
        for scratch in filter(None, staged.values()):
            scratch.unlink(missing_ok=True)


def staged_paths() -> list[Path]:
    """The files that the enclosing `together` block has written so far."""
    return [path for path, scratch in (_staged.get() or {}).items() if scratch]


def latest(path: Path) -> Path:
    """Where a file's newest contents are: in a scratch file, if the enclosing `together` block has written it."""
    return (_staged.get() or {}).get(path) or path


def remove_partial(path: Path) -> None:
    """Remove what a killed process left of this file, and of those that are named after it."""
    stem = re.escape(path.name.removesuffix(".gz").rpartition(".")[0])
    pattern = rf"{re.escape(_PARTIAL)}\w{{8}}-{stem}(\.|_(slices|mammogram|warnings|uncertainty|iterations?)[._]).*"
    for found in path.parent.glob(f"{_PARTIAL}*"):
        if re.fullmatch(pattern, found.name):
            found.unlink(missing_ok=True)


def remove_outdated(path: Path) -> None:
    """Remove an earlier command's output, which would pass for this one's, unless this one writes it."""
    if path.is_file():
        staged = _staged.get()
        path.unlink() if staged is None else staged.setdefault(path, None)


@contextmanager
def uninterrupted(folders: set[Path]) -> Iterator[None]:
    """Other commands wait for these folders, and signals for this block. It also clears abandoned partial files."""
    with ExitStack() as stack:
        if sys.platform != "win32":
            import fcntl

            for folder in sorted(folders):
                with suppress(OSError):  # some network file systems have no locks
                    stack.callback(os.close, handle := os.open(folder, os.O_RDONLY))
                    fcntl.flock(handle, fcntl.LOCK_EX)
            held = signal.pthread_sigmask(signal.SIG_BLOCK, (signal.SIGINT, signal.SIGTERM, signal.SIGHUP))
            stack.callback(signal.pthread_sigmask, signal.SIG_SETMASK, held)
        yield
    for path in (path for folder in folders for path in folder.glob(f"{_PARTIAL}*")):
        with suppress(OSError):
            if time.time() - path.stat().st_mtime > _ABANDONED_S:
                path.unlink()


def write_text(path: Path, text: str) -> None:
    with atomic_write(path) as scratch:
        scratch.write_text(text, encoding="utf-8", errors="replace")


def write_json(path: Path, value: object) -> None:
    """Write strict JSON: an undefined number must be None, not NaN."""
    write_text(path, json.dumps(value, indent=2, allow_nan=False, ensure_ascii=False) + "\n")
