"""Memory for the CPU kernels."""

import numpy as np

from dbt_lightning._threads import inlined, kernel
from dbt_lightning.projector.simd import LANES


@inlined
def padded(count: int) -> int:
    """Rounded up to whole vectors."""
    return (count + LANES - 1) // LANES * LANES


@kernel
def aligned_zeros(count: int) -> np.ndarray:
    """float32 zeros that start on a cache line, so that no vector straddles two."""
    memory = np.zeros(count + LANES, dtype=np.float32)
    skip = -(np.int64(memory.ctypes.data) // 4) % LANES
    return memory[skip : skip + count]


def large_zeros(count: int) -> np.ndarray:
    """`aligned_zeros` from NumPy, which maps large arrays lazily and in huge pages."""
    memory = np.zeros(count + LANES, dtype=np.float32)
    skip = -(memory.ctypes.data // 4) % LANES
    return memory[skip : skip + count]
