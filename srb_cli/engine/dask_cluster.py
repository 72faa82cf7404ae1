"""The engine for many machines. Dask workers read their own pieces and keep the chunks between passes.

Every future here can be computed again from the input files, so a lost worker costs time and nothing else.
"""

import asyncio
import logging
import math
import operator
import os
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cached_property, partial
from itertools import groupby, pairwise
from typing import Any

import dask
import distributed

from srb_cli.common.errors import InputError, SrbError, format_path, quoted
from srb_cli.engine import remote
from srb_cli.engine.base import Chunk, Handle, Store, Task, Workplace
from srb_cli.engine.summaries import Summary, add_up
from srb_cli.engine.threads import ThreadEngine

CONNECT_SECONDS = 4
FIRST_WORKER_SECONDS = 5
NO_WORKER_SECONDS = 30
# A group of pieces is one task. Small enough for a worker to spill, large enough that scheduling costs little.
GROUP_BYTES = 2**29
FAN_IN = 8
# By default a worker starts to spill at 60% of its limit.
RESIDENT_FRACTION = 0.4
CONNECTION_FAILURES = (OSError, asyncio.CancelledError, distributed.CancelledError)


@contextmanager
def _quiet_dask() -> Iterator[None]:
    """Its logs and warnings would bury our one message."""
    loggers = [logging.getLogger(name) for name in ("distributed", "distributed.client", "tornado", "asyncio")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings(), dask.config.set({"distributed.comm.timeouts.connect": f"{CONNECT_SECONDS}s"}):
        warnings.filterwarnings("ignore", module="distributed")
        try:
            for logger in loggers:
                logger.setLevel(logging.CRITICAL + 1)
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)


class DaskEngine(ThreadEngine):
    """The client's own threads still do the resampling, which needs the fold and the pool but no rows."""

    remote = True

    def __init__(self, workplace: Workplace, address: str) -> None:
        super().__init__(workplace)
        self._address = address
        self._connection = ExitStack()
        self.expected_bytes = 0
        # The futures of the groups in which chunks have handles, by key.
        self.with_handles: dict[str, Any] = {}
        try:
            self._connect()
        except BaseException:
            self.close()
            raise

    def _connect(self) -> None:
        self._connection.enter_context(_quiet_dask())
        if not self._address.strip():
            raise InputError("--scheduler is empty. Give an address such as tcp://127.0.0.1:8786.")
        try:
            self.client = distributed.Client(self._address, timeout=CONNECT_SECONDS, set_as_default=False)
        except (ValueError, TypeError) as error:
            raise InputError(
                f"--scheduler {quoted(self._address)} is not an address ({error}). Write tcp://HOST:8786."
            ) from None
        except (OSError, RuntimeError):
            raise SrbError(
                f"No Dask scheduler answers at {quoted(self._address)}. Check the address, and that it is running."
            ) from None
        self._connection.callback(self._disconnect)
        deadline = time.monotonic() + FIRST_WORKER_SECONDS
        while not (threads := self.client.nthreads()):
            if time.monotonic() > deadline:
                raise SrbError(f"The scheduler at {quoted(self._address)} has no workers. Start some with: dask worker")
            time.sleep(0.1)
        # A worker appears once for each of its threads.
        self.seats = [
            worker for seat in range(max(threads.values())) for worker in sorted(threads) if seat < threads[worker]
        ]
        self._check_versions()

    def _disconnect(self) -> None:
        try:
            self.client.close(timeout=2)
        except CONNECTION_FAILURES:
            return

    def _ask_workers(self, function: Callable[..., Any], *arguments: Any) -> dict[str, Any]:
        """A worker that dies meanwhile is passed over, as its work will be."""
        answers = self.client.run(function, *arguments, on_error="return")
        return {worker: answer for worker, answer in answers.items() if not isinstance(answer, OSError)}

    def _check_versions(self) -> None:
        # Nested, so that it is sent by value and runs even where srb is not installed.
        def versions() -> str:
            try:
                from importlib.metadata import version

                from srb_cli.common.version import __version__

                return f"srb {__version__} with polars {version('polars')}"
            except ImportError:
                return "no srb"

        for worker, theirs in self._ask_workers(versions).items():
            if theirs != versions():
                raise SrbError(
                    f"The worker {worker} has {theirs}, and this machine has {versions()}. "
                    "Install the same versions on every worker."
                )

    def check_files(self, paths: Sequence[str]) -> None:
        sizes = {path: os.path.getsize(path) for path in paths}
        for worker, path in self._ask_workers(remote.first_unreadable, sizes).items():
            if path is not None:
                raise InputError(
                    f"The worker {worker} cannot see {format_path(path)}, or sees another file there. Put the data, "
                    "and --scratch for a compressed or piped table, on a path that all the machines share."
                )

    def expect(self, size: int, certain: bool) -> None:
        self.expected_bytes = size

    @cached_property
    def resident_bytes(self) -> float:
        """The size of a table that no worker would spill. The pieces are shared out by thread."""
        limits = self._ask_workers(remote.memory_for_a_thread).values()
        # A worker that answers with an error is taken to have no room.
        known = [limit if isinstance(limit, float) else 0.0 for limit in limits]
        return RESIDENT_FRACTION * min(known, default=0.0) * len(self.seats)

    def new_store(self) -> Store:
        return DaskStore(self)

    def submit(self, function: Callable[..., Any], *arguments: Any, seat: int | None = None) -> Any:
        """`function` carries its own arguments, which Dask would otherwise search for keys."""
        near = {} if seat is None else {"workers": [self.seats[seat % len(self.seats)]], "allow_other_workers": True}
        try:
            return self.client.submit(remote.Call(function), *arguments, pure=False, **near)
        except (RuntimeError, *CONNECTION_FAILURES):
            raise self._lost() from None

    def submit_items(
        self, runner: Callable[..., Any], function: Callable[..., Any], items: Sequence[Any], tasks: int, first: int = 0
    ) -> Iterator[tuple[Any, int]]:
        """Futures and their numbers of items: shared out from seat `first` on, or sent to their stored chunks."""
        if items and all(map(_stored_in, items)):
            for place, own in groupby(items, _stored_in):
                call = partial(runner, function, group := list(own))
                yield self.submit(partial(remote.with_group, place, call), self.with_handles[place]), len(group)
        else:
            for seat, group in enumerate(split(items, tasks), first):
                yield self.submit(partial(runner, function, group), seat=seat), len(group)

    def submit_pass(self, functions: list[Callable[[Any], Any]], groups: list[Any]) -> list[Any]:
        """In one message, since Dask holds back each further one for 10 ms."""
        try:
            return self.client.map(operator.call, list(map(remote.Call, functions)), groups, key="srb", pure=False)
        except (RuntimeError, *CONNECTION_FAILURES):
            raise self._lost() from None

    def results(self, futures: list[Any]) -> Iterator[Any]:
        """In order. The list is emptied, so that each result leaves the cluster once it is used."""
        for _ in self.workplace.progress.track(range(len(futures)), len(futures)):
            yield self._result(futures.pop(0))

    def _result(self, future: Any) -> Any:
        last_seen = time.monotonic()
        try:
            while True:
                try:
                    return future.result(timeout=2)
                except TimeoutError:
                    if future.status == "error" and isinstance(future.exception(), TimeoutError):
                        # Asking again would only raise the same for ever.
                        raise SrbError(f"A worker failed ({future.exception()!r}). Check it, and run again.") from None
                    if self.client.status != "running":
                        raise self._lost() from None
                    if self.client.nthreads():
                        last_seen = time.monotonic()
                    elif time.monotonic() - last_seen > NO_WORKER_SECONDS:
                        raise SrbError("The cluster has lost all its workers. Start some, and run again.") from None
        except distributed.KilledWorker:
            raise SrbError(
                "One piece of the table killed several workers in turn, most likely for lack of memory. Give them "
                "more, or make the pieces smaller with a lower --memory."
            ) from None
        except CONNECTION_FAILURES:
            raise self._lost() from None

    def _lost(self) -> SrbError:
        return SrbError(
            f"The connection to the scheduler at {quoted(self._address)} was lost. Restart it, and run again."
        )

    def map(self, function: Callable[[Any], Summary], items: Sequence[Any]) -> Iterator[Summary]:
        futures = [future for future, _ in self.submit_items(remote.apply, function, items, len(self.seats))]
        return (result for results in self.results(futures) for result in results)

    def close(self) -> None:
        self._connection.close()
        super().close()


def _stored_in(item: Any) -> str:
    """The key of the group that holds an item's rows, or "". An item may be a piece, or a tuple with one."""
    return next(
        (each.handle.place for each in (item if type(item) is tuple else [item]) if hasattr(each, "handle")), ""
    )


def split(items: Sequence[Any], count: int) -> list[list[Any]]:
    """The first group is a long one, as the last goes to the worker that already holds the table's first piece."""
    ends = [math.ceil(len(items) * index / count) for index in range(count + 1)]
    return [list(items[start:stop]) for start, stop in pairwise(ends) if start < stop]


class DaskStore(Store):
    def __init__(self, engine: DaskEngine) -> None:
        self._engine = engine
        # A future holds a group: a list of chunks, and a list of their summaries.
        self._groups: list[Any] = []
        # For each chunk: its group, and its index there.
        self._indices: list[tuple[int, int]] = []

    @property
    def resident(self) -> bool:
        return self._engine.expected_bytes <= self._engine.resident_bytes

    def load(self, function: Callable[[Any], tuple[Chunk, Summary]], pieces: Sequence[Any]) -> list[Summary]:
        engine, seats = self._engine, len(self._engine.seats)
        # A text file may have been rewritten into the scratch folder since the first check.
        engine.check_files(sorted({piece.path for piece in pieces if piece.path}))
        first = len(self._groups)
        tasks = seats * max(math.ceil(engine.expected_bytes / GROUP_BYTES / seats), 1)
        for future, size in engine.submit_items(remote.load, function, pieces, tasks, first):
            self._indices += [(len(self._groups), index) for index in range(size)]
            self._groups.append(future)
        summaries = self._summaries(first)
        # A worker on another machine can only compare sizes.
        for stamp in {piece.stamp for piece in pieces}:
            stamp.check()
        return summaries

    def _summaries(self, first: int) -> list[Any]:
        futures = [self._engine.submit(remote.summaries, group) for group in self._groups[first:]]
        return [summary for summaries in self._engine.results(futures) for summary in summaries]

    def _submit(self, runner: Callable[..., Any], function: Callable[..., Any], tasks: Sequence[Task]) -> list[Any]:
        functions: list[Callable[[Any], Any]] = []
        groups = []
        for group, own in groupby(tasks, key=lambda task: self._indices[task[0]][0]):
            functions.append(
                partial(runner, function, [(self._indices[chunk][1], argument) for chunk, argument in own])
            )
            groups.append(self._groups[group])
        return self._engine.submit_pass(functions, groups)

    def derive(
        self, function: Callable[[Chunk, Any], Chunk], arguments: Sequence[Any], *, consume: bool = False
    ) -> tuple[Store, list[int]]:
        store = DaskStore(self._engine)
        store._groups, store._indices = self._submit(remote.derive, function, list(enumerate(arguments))), self._indices
        if consume:
            self.close()
        return store, store._summaries(0)

    def each(self, function: Callable[[Chunk, Any], Summary], tasks: Sequence[Task]) -> Iterator[Summary]:
        futures = self._submit(remote.each, function, tasks)
        return (summary for summaries in self._engine.results(futures) for summary in summaries)

    def total(self, function: Callable[[Chunk, Any], Summary], tasks: Sequence[Task]) -> Summary:
        futures = self._submit(remote.total, function, tasks)
        while len(futures) > FAN_IN:
            starts = range(0, len(futures), FAN_IN)
            futures = [self._engine.submit(remote.merge, *futures[start : start + FAN_IN]) for start in starts]
        return add_up(map(remote.own_copy, self._engine.results(futures)))

    def handle(self, index: int) -> Handle:
        group, number = self._indices[index]
        future = self._engine.with_handles.setdefault(self._groups[group].key, self._groups[group])
        return remote.GroupHandle(future.key, number)

    def close(self) -> None:
        self._groups = []
