"""Large arrays in small memory pages.

On Linux, NumPy asks for huge pages. Those come slowly where the system must first compact its memory, or a virtual
machine must get it from its host, and each is cleared whole at its first write.
"""

import math
import mmap
from contextlib import suppress

import numpy as np

from srb_cli.common.arrays import Array

LARGE_SQUARE = 2500
LARGE_BYTES = 16 * 2**20


def empty(*shape: int) -> Array:
    """As `np.empty`, of float64."""
    return np.empty(shape) if 8 * math.prod(shape) < LARGE_BYTES else _zeros(shape)


def mostly_zeros(size: int) -> Array:
    """A square of zeros, whose pages take no memory until they are written."""
    return np.zeros((size, size)) if size < LARGE_SQUARE else _zeros((size, size))


def _zeros(shape: tuple[int, ...]) -> Array:
    # Only Linux gives the choice.
    with suppress(AttributeError, OSError):
        advice, memory = mmap.MADV_NOHUGEPAGE, mmap.mmap(-1, 8 * math.prod(shape), mmap.MAP_PRIVATE)
        memory.madvise(advice)
        return np.frombuffer(memory).reshape(shape)
    return np.zeros(shape)


def compress(array: Array, kept: Array, *, overwrite: bool = False) -> Array:
    """The kept entries of the last axis. With `overwrite`, a large matrix from `empty` gives them its pages."""
    if array.dtype != np.float64:
        return array.compress(kept, axis=-1)
    indices = np.flatnonzero(kept)
    memory = getattr(getattr(array.base, "base", None), "obj", None)
    if not (overwrite and isinstance(memory, mmap.mmap) and array.ndim == 2 and array.flags.carray):
        return array.take(indices, -1, empty(*array.shape[:-1], len(indices)), "wrap")
    line = np.empty(len(indices))
    result = np.frombuffer(memory, count=len(array) * len(line)).reshape(len(array), len(line))
    for source, target in zip(array, result, strict=True):
        target[:] = source.take(indices, out=line, mode="wrap")
    # The memory budget counts the result alone.
    if (unused := result.nbytes + -result.nbytes % mmap.PAGESIZE) < len(memory):
        memory.madvise(mmap.MADV_DONTNEED, unused)
    return result
