"""A number for each row, to be drawn from at random: in memory, or in a scratch file."""

import mmap
from collections.abc import Iterable

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.scratch import Scratch


class MemoryVector:
    in_memory = True

    def __init__(self, parts: Iterable[Array], most: int) -> None:
        self.size, values = 0, np.empty(most)
        for part in parts:
            values[self.size : self.size + len(part)] = part
            self.size += len(part)
        self._values = values[: self.size]

    def standardize(self, centre: float, scale: float) -> None:
        self._values -= centre
        self._values *= scale

    def take(self, positions: Array) -> Array:
        return self._values.take(positions, mode="clip")


class FileVector:
    in_memory = False

    def __init__(self, parts: Iterable[Array], scratch: Scratch, window_bytes: int) -> None:
        with scratch.create() as file:
            self.size = sum(file.write(part.data) for part in parts) // 8
        self._path, self._centre, self._scale = file.name, 0.0, 1.0
        # As many values as a thread maps at once.
        self._window = max(window_bytes // mmap.ALLOCATIONGRANULARITY, 1) * mmap.ALLOCATIONGRANULARITY // 8

    def standardize(self, centre: float, scale: float) -> None:
        self._centre, self._scale = centre, scale

    def take(self, positions: Array) -> Array:
        flat, taken = positions.ravel(), np.empty(positions.size)
        windows = (flat // self._window).astype(np.min_scalar_type(self.size // self._window))
        order = np.argsort(windows, kind="stable")
        for window, indices in enumerate(np.split(order, np.cumsum(np.bincount(windows))[:-1])):
            start = window * self._window
            values = np.memmap(self._path, np.float64, "r", 8 * start, (min(self._window, self.size - start),))
            taken[indices] = np.asarray(values).take(flat[indices] - start)
        return (taken.reshape(positions.shape) - self._centre) * self._scale


Vector = MemoryVector | FileVector
