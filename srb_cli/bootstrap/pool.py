"""Holds the residuals that are drawn from: in memory, or in a scratch file when they would strain the budget."""

import mmap
from collections.abc import Iterable

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.engine.base import Workplace

MEMORY_SHARE = 0.6


def resident_bytes(rows: int, workplace: Workplace) -> int:
    return 8 * rows if 8 * rows <= MEMORY_SHARE * workplace.spare else 0


class Pool:
    def __init__(self, parts: Iterable[Array], most: int, workplace: Workplace) -> None:
        self.size, self._mean = 0, 0.0
        self._values: Array | None = None
        if resident_bytes(most, workplace):
            values = np.empty(most)
            for part in parts:
                values[self.size : self.size + len(part)] = part
                self.size += len(part)
            self._values = values[: self.size]
        else:
            with workplace.scratch.create() as file:
                self.size = sum(file.write(part.data) for part in parts) // 8
            self._path = file.name
            # As many values as a thread maps at once.
            self._window = max(workplace.piece_bytes // mmap.ALLOCATIONGRANULARITY, 1) * mmap.ALLOCATIONGRANULARITY // 8

    @property
    def in_memory(self) -> bool:
        return self._values is not None

    def centre(self, mean: float) -> None:
        if self._values is None:
            self._mean = mean
        else:
            self._values -= mean

    def take(self, positions: Array) -> Array:
        if self._values is not None:
            return self._values.take(positions, mode="clip")
        flat, taken = positions.ravel(), np.empty(positions.size)
        windows = (flat // self._window).astype(np.min_scalar_type(self.size // self._window))
        order = np.argsort(windows, kind="stable")
        for window, places in enumerate(np.split(order, np.cumsum(np.bincount(windows))[:-1])):
            start = window * self._window
            values = np.memmap(self._path, np.float64, "r", 8 * start, (min(self._window, self.size - start),))
            taken[places] = np.asarray(values).take(flat[places] - start)
        return taken.reshape(positions.shape) - self._mean
