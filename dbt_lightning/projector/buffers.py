"""Memory for the CPU kernels."""

import numpy as np
from numba.extending import register_jitable

from dbt_lightning.projector.simd import LANES


@register_jitable
def padded(count: int) -> int:
    """Rounded up to whole vectors."""
    return (count + LANES - 1) // LANES * LANES


def aligned_zeros(count: int) -> np.ndarray:
    """float32 zeros that start on a cache line, so that no vector straddles two."""
    memory = np.zeros(count + LANES, dtype=np.float32)
    skip = -(memory.ctypes.data // 4) % LANES
    return memory[skip : skip + count]
