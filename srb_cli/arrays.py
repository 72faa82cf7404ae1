"""The array type used throughout, and work space of that type."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
EPSILON = float(np.finfo(np.float64).eps)
CACHE_LINE = 64


def aligned(rows: int, columns: int, dtype: type[np.floating] = np.float64) -> Array:
    """An empty array whose rows start on cache lines. NumPy's own straddle them, and are slower to write."""
    size = np.dtype(dtype).itemsize
    stride = -(-columns * size // CACHE_LINE) * CACHE_LINE
    memory = np.empty(rows * stride + CACHE_LINE, np.uint8)
    start = -memory.__array_interface__["data"][0] % CACHE_LINE
    return np.ndarray((rows, columns), dtype, memory, start, (stride, size))
