"""Memory for the CPU kernels."""

import ctypes
import mmap

import numpy as np
from numba.extending import register_jitable

from dbt_lightning.projector.simd import LANES

_HUGE_PAGE = 2**21


@register_jitable
def padded(count: int) -> int:
    """Rounded up to whole vectors."""
    return (count + LANES - 1) // LANES * LANES


def aligned_zeros(count: int) -> np.ndarray:
    """float32 zeros that start on a cache line, so that no vector straddles two."""
    memory = np.zeros(count + LANES, dtype=np.float32)
    skip = -(memory.ctypes.data // 4) % LANES
    return memory[skip : skip + count]


def ask_for_huge_pages(array: np.ndarray) -> None:
    """On Linux, as NumPy does for its own arrays. Faulting small pages in would take a fifth of a projection's time."""
    if hasattr(mmap, "MADV_HUGEPAGE") and array.nbytes >= 2 * _HUGE_PAGE:
        skip = -array.ctypes.data % mmap.PAGESIZE
        start, length = ctypes.c_void_p(array.ctypes.data + skip), ctypes.c_size_t(array.nbytes - skip)
        ctypes.CDLL(None).madvise(start, length, mmap.MADV_HUGEPAGE)
