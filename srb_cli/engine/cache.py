"""Keeps chunks in memory while the budget lasts, and in scratch files after that."""

import mmap
import threading

import numpy as np

from srb_cli.common.scratch import Scratch
from srb_cli.engine.base import Chunk

ALIGNMENT = 64


class Entry:
    """One chunk, in memory or on disk."""

    def __init__(self, chunk: Chunk) -> None:
        self.chunk: Chunk | None = chunk
        self.size = sum(array.nbytes for array in chunk.values())
        self.path = ""
        self._indices: dict[str, tuple[int, tuple[int, ...], np.dtype]] = {}

    def spill(self, scratch: Scratch) -> None:
        with scratch.create() as file:
            for name, array in self.open().items():
                file.write(bytes(ALIGNMENT - file.tell() % ALIGNMENT))
                self._indices[name] = (file.tell(), array.shape, array.dtype)
                file.write(np.ascontiguousarray(array).reshape(-1).data)
        self.path, self.chunk = file.name, None

    def open(self) -> Chunk:
        """A file is mapped anew for each task, so that its pages leave the process with the task's arrays."""
        if self.chunk is not None:
            return self.chunk
        with open(self.path, "rb") as file:
            memory = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        return {
            name: np.ndarray(shape, dtype, memory, offset) for name, (offset, shape, dtype) in self._indices.items()
        }


class Cache:
    def __init__(self, capacity: int, scratch: Scratch) -> None:
        self.capacity = capacity
        self._scratch = scratch
        self._resident: dict[Entry, None] = {}
        self._used = 0
        self._lock = threading.Lock()

    def put(self, chunk: Chunk) -> Entry:
        entry = Entry(chunk)
        with self._lock:
            if self._used + entry.size <= self.capacity or not entry.size:
                self._used += entry.size
                self._resident[entry] = None
                return entry
        entry.spill(self._scratch)
        return entry

    def remove(self, entry: Entry) -> None:
        with self._lock:
            if entry in self._resident:
                del self._resident[entry]
                self._used -= entry.size
        if entry.path:
            self._scratch.remove(entry.path)
        entry.chunk, entry.path = None, ""

    def resize(self, capacity: int) -> None:
        """Call between passes only."""
        self.capacity = max(capacity, 0)
        while self._used > self.capacity:
            entry, _ = self._resident.popitem()
            entry.spill(self._scratch)
            self._used -= entry.size
