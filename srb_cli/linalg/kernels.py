"""Products of matrices with few rows and many columns, in the shapes that suit BLAS and the processor's cache."""

import numpy as np

from srb_cli.common.arrays import Array

CACHE_LINE = 64
# BLAS has kernels that skip its usual copying, for products with up to this many results or multiplications.
SMALL_RESULTS = 1200
SMALL_WORK = 10**6
STRIP = 384


def work_space(rows: int, columns: int, dtype: type[np.floating] = np.float64) -> Array:
    """An empty array whose rows start on cache lines, an odd number apart so that they do not evict each other."""
    size = np.dtype(dtype).itemsize
    stride = (-(-columns * size // CACHE_LINE) | 1) * CACHE_LINE
    memory = np.empty(rows * stride + CACHE_LINE, np.uint8)
    start = -memory.__array_interface__["data"][0] % CACHE_LINE
    return np.ndarray((rows, columns), dtype, memory, start, (stride, size))


def _strips(matrix: Array, whole: int, strip: int) -> Array:
    return matrix[:, :whole].reshape(len(matrix), -1, strip).transpose(1, 0, 2)


def contract(left: Array, right: Array) -> Array:
    """left @ right.T.

    NumPy keeps the interpreter lock through a product with under 500 results, however long it takes. A stack of
    short strips has more.
    """
    results, columns = len(left) * len(right), left.shape[1]
    longest = STRIP if min(len(left), len(right)) > 1 else 4 * STRIP
    strip = min(longest, max(columns * results // 512, 64) // 8 * 8)
    whole = columns - columns % strip
    if results > SMALL_RESULTS or whole < 4 * strip or not results:
        return left @ right.T
    result = (_strips(left, whole, strip) @ _strips(right, whole, strip).transpose(0, 2, 1)).sum(axis=0)
    return result if whole == columns else result + left[:, whole:] @ right[:, whole:].T


def transform(mixing: Array, columns: Array, out: Array) -> Array:
    """mixing @ columns."""
    small = 0 < mixing.size * STRIP <= SMALL_WORK
    whole = columns.shape[1] // STRIP * STRIP if small else 0
    if whole:
        np.matmul(mixing, _strips(columns, whole, STRIP), out=_strips(out, whole, STRIP))
    if whole < columns.shape[1]:
        np.matmul(mixing, columns[:, whole:], out=out[:, whole:])
    return out
