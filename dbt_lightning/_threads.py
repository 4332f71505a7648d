"""Compiling CPU kernels, and running them on PyTorch's threads.

Numba's own thread pools are never started. A second pool would compete with PyTorch's, whose idle threads spin for
milliseconds after each operation, and some of Numba's abort the process after a fork. Kernels release the GIL and
take a range of tasks instead, and `torch.set_num_threads` governs them as it does everything else.
"""

import ctypes
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba
import torch

_CHUNKS_PER_THREAD = 6  # enough to even out tasks of unequal length
_CALLBACK = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_IMPORTED_IN = os.getpid()


def kernel(function: Callable[..., Any], **extra: Any) -> Any:
    """Compile with Numba, without the GIL. The result is cached on disk wherever there is a writable place for it."""
    options = {"nogil": True, "error_model": "numpy", **extra}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # a read-only install, and no home folder
        return numba.njit(**options)(function)


def hot_loop(function: Callable[..., Any]) -> Any:
    """A `kernel` that allocates nothing, and so is spared the atomic reference counts of the arrays that it views."""
    return kernel(function, _nrt=False)


def specialized(function: Callable[..., Any]) -> Any:
    """A `hot_loop` that is copied into each call, so that its loops over constant arguments are unrolled."""
    return kernel(function, _nrt=False, forceinline=True)


def vectorized(function: Callable[..., Any]) -> Any:
    """A `hot_loop` whose arithmetic may be reordered, so that the compiler can use vector instructions."""
    return kernel(function, _nrt=False, fastmath=True)


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a helper into the kernels that call it."""
    return numba.njit(inline="always", nogil=True, error_model="numpy")(function)


def _openmp_region() -> Any:
    """The entry to a parallel region of the OpenMP runtime that PyTorch has loaded, if it has one."""
    try:
        region = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    region.argtypes, region.restype = [_CALLBACK, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint], None
    return region


_REGION = _openmp_region()


def run_tasks(work: Callable[[int, int], object], count: int) -> None:
    """Call `work(start, stop)` on disjoint ranges that cover `range(count)`, in parallel."""
    threads = min(torch.get_num_threads(), count)
    if threads <= 1:
        if count:
            work(0, count)
        return
    size = -(-count // (threads * _CHUNKS_PER_THREAD))
    starts = iter(range(0, count, size))
    failures: list[BaseException] = []

    def drain(_: object = None) -> None:
        try:
            for start in starts:
                if not failures:
                    work(start, min(start + size, count))
        except BaseException as failure:  # Ctrl-C too: it cannot cross the C frame, so it is raised below
            failures.append(failure)

    if _REGION is not None and os.getpid() == _IMPORTED_IN:  # OpenMP's threads do not survive a fork
        _REGION(_CALLBACK(drain), None, threads, 0)
    else:
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(drain, range(threads)))
    if failures:
        raise failures[0]
