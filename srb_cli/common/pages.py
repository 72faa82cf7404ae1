"""Large arrays in the size of memory page that suits them. On Linux, NumPy asks for huge pages for them all."""

import math
import mmap
from contextlib import suppress
from time import monotonic, thread_time

import numpy as np

from srb_cli.common.arrays import Array

HUGE_PAGE = 2**21
LARGE_SQUARE = 2500
FEWEST_TRIED_BYTES = 8 * HUGE_PAGE
# A huge page may be this many times as slow to get as the small ones that it stands for, since it is quicker to read.
ALLOWANCE = 1.5
# After a slow one, none is tried for so many seconds.
RESPITE = 0.5

_last_slow = -math.inf


def _small_pages(size: int) -> mmap.mmap | None:
    """Zeroed bytes. None where the system gives no choice."""
    with suppress(AttributeError, OSError):
        advice, memory = mmap.MADV_NOHUGEPAGE, mmap.mmap(-1, size, mmap.MAP_PRIVATE)
        memory.madvise(advice)
        return memory
    return None


def mostly_zeros(size: int) -> Array:
    """A square of zeros. The system would clear each huge page whole at its first write."""
    memory = _small_pages(8 * size * size) if size >= LARGE_SQUARE else None
    return np.zeros((size, size)) if memory is None else np.frombuffer(memory).reshape(size, size)


def _seconds_to_get(memory: Array, start: int) -> float:
    """This thread's own, so that a wait for the interpreter lock does not count."""
    started = thread_time()
    memory[start : start + HUGE_PAGE : mmap.PAGESIZE] = 0
    return thread_time() - started


def empty(*shape: int) -> Array:
    """In huge pages for as long as they come quickly, and then in small ones.

    They come slowly where the system must first compact its memory, or a virtual machine must get it from its host.
    """
    global _last_slow
    size = 8 * math.prod(shape)
    if size < FEWEST_TRIED_BYTES or (memory := _small_pages(size)) is None:
        return np.empty(shape)
    whole = np.frombuffer(memory, np.uint8)
    if monotonic() > _last_slow + RESPITE:
        first, *others = range(-whole.ctypes.data % HUGE_PAGE, size - HUGE_PAGE + 1, HUGE_PAGE)
        limit = ALLOWANCE * _seconds_to_get(whole, first)
        memory.madvise(mmap.MADV_HUGEPAGE, others[0])
        if any(_seconds_to_get(whole, start) > limit for start in others):
            memory.madvise(mmap.MADV_NOHUGEPAGE)
            _last_slow = monotonic()
    return whole.view(np.float64).reshape(shape)


def compress(array: Array, kept: Array, *, overwrite: bool = False) -> Array:
    """Along the last axis. With `overwrite`, a large matrix from `empty` gives its pages to the result."""
    if array.dtype != np.float64:
        return array.compress(kept, axis=-1)
    places = np.flatnonzero(kept)
    memory = getattr(getattr(array.base, "base", None), "obj", None)
    if not (overwrite and isinstance(memory, mmap.mmap) and array.ndim == 2 and array.flags.carray):
        return array.take(places, -1, empty(*array.shape[:-1], len(places)), "wrap")
    line = np.empty(len(places))
    result = np.frombuffer(memory, count=len(array) * len(line)).reshape(len(array), len(line))
    for source, target in zip(array, result, strict=True):
        target[:] = source.take(places, out=line, mode="wrap")
    # The memory budget counts the result alone.
    if (unused := result.nbytes + -result.nbytes % mmap.PAGESIZE) < len(memory):
        memory.madvise(mmap.MADV_DONTNEED, unused)
    return result
