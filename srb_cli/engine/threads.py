"""The engine for one machine: a thread a core, with one BLAS thread in each."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from typing import Any, NamedTuple

from srb_cli.engine.base import Chunk, Engine, Handle, Store, Task, Workplace, row_count
from srb_cli.engine.blas import blas_threads
from srb_cli.engine.cache import Cache, Entry
from srb_cli.engine.summaries import Summary

# Square matrices wider than this repay a BLAS thread a core.
THREADED_ALGEBRA = 1000


class ThreadEngine(Engine):
    def __init__(self, workplace: Workplace) -> None:
        super().__init__(workplace)
        self.cache = Cache(workplace.spare, workplace.scratch)
        self._cleanup = ExitStack()
        # Idle BLAS threads spin for a while, so even the small algebra between passes stays on one.
        self._between_passes = self._cleanup.enter_context(blas_threads(1))
        self._executor = ThreadPoolExecutor(workplace.threads, thread_name_prefix="srb")
        self._cleanup.callback(self._executor.shutdown, cancel_futures=True)

    def hold_squares(self, count: int, width: int) -> None:
        super().hold_squares(count, width)
        if width > THREADED_ALGEBRA:
            self._between_passes.change(self.workplace.threads)

    def new_store(self) -> Store:
        return ThreadStore(self)

    def map(self, function: Callable[[Any], Summary], items: Sequence[Any]) -> Iterator[Summary]:
        return self.map_here(function, items)

    def map_here(self, function: Callable[[Any], Summary], items: Sequence[Any]) -> Iterator[Summary]:
        with blas_threads(1):
            alone = self.workplace.threads == 1 or len(items) == 1
            results = map(function, items) if alone else self._on_threads(function, items)
            yield from self.workplace.progress.track(results, len(items))

    def _on_threads(self, function: Callable[[Any], Summary], items: Sequence[Any]) -> Iterator[Summary]:
        """As `Executor.map`, but only a few items ahead, since results that wait their turn take memory."""
        waiting = deque[Future[Summary]]()
        try:
            for item in items:
                waiting.append(self._executor.submit(function, item))
                if len(waiting) > 2 * self.workplace.threads:
                    yield waiting.popleft().result()
            while waiting:
                yield waiting.popleft().result()
        finally:
            for future in waiting:
                future.cancel()

    def expect(self, size: int, certain: bool) -> None:
        if certain and size > self.cache.capacity:
            self.workplace.scratch.require(size - self.cache.capacity)

    def _reserve(self, size: int) -> None:
        self.cache.resize(min(self.cache.capacity, self.workplace.spare - size))

    def close(self) -> None:
        self._cleanup.close()


class _EntryHandle(NamedTuple):
    open: Callable[[], Chunk]
    # Any task can open any chunk.
    place: None = None


class ThreadStore(Store):
    def __init__(self, engine: ThreadEngine) -> None:
        self._engine = engine
        self._entries: list[Entry] = []

    @property
    def resident(self) -> bool:
        return not any(entry.path for entry in self._entries)

    def load(self, function: Callable[[Any], tuple[Chunk, Summary]], pieces: Sequence[Any]) -> list[Summary]:
        def keep(piece: Any) -> tuple[Entry, Summary]:
            chunk, summary = function(piece)
            return self._engine.cache.put(chunk), summary

        kept = list(self._engine.map_here(keep, pieces))
        self._entries += [entry for entry, _ in kept]
        return [summary for _, summary in kept]

    def derive(
        self, function: Callable[[Chunk, Any], Chunk], arguments: Sequence[Any], *, consume: bool = False
    ) -> tuple[Store, list[int]]:
        def convert(pair: tuple[Entry, Any]) -> tuple[Chunk, int]:
            chunk = function(pair[0].open(), pair[1])
            if consume:
                self._engine.cache.remove(pair[0])
            return chunk, row_count(chunk)

        store = ThreadStore(self._engine)
        return store, store.load(convert, list(zip(self._entries, arguments, strict=True)))

    def each(self, function: Callable[[Chunk, Any], Summary], tasks: Sequence[Task]) -> Iterator[Summary]:
        return self._engine.map_here(lambda task: function(self._entries[task[0]].open(), task[1]), tasks)

    def handle(self, index: int) -> Handle:
        return _EntryHandle(self._entries[index].open)

    def close(self) -> None:
        while self._entries:
            self._engine.cache.remove(self._entries.pop())
