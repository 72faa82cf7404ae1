"""What runs on a Dask worker."""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from contextvars import ContextVar
from copy import deepcopy
from functools import cache
from typing import Any, NamedTuple

from srb_cli.common.errors import InputError, SrbError, format_path
from srb_cli.engine.base import Chunk, Task, row_count
from srb_cli.engine.blas import blas_threads
from srb_cli.engine.summaries import Summary, add_up

Group = tuple[list[Chunk], list[Any]]
_BROUGHT = ContextVar[tuple[str, Group]]("brought", default=("", ([], [])))


@cache
def _use_one_blas_thread() -> None:
    blas_threads(1)


class Call:
    """A function that Dask sends as it is, without looking inside."""

    __name__ = "srb"

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    def __call__(self, *arguments: Any) -> Any:
        _use_one_blas_thread()
        # As an OSError, the client could not tell this from a failure of its own connection.
        try:
            return self.function(*arguments)
        except FileNotFoundError as error:
            raise InputError(f"A worker cannot see {format_path(error.filename)}. Put it on a shared path.") from None
        except OSError as error:
            file = format_path(error.filename) if error.filename else "a file"
            raise SrbError(
                f"A worker failed to read {file}: {error.strerror or error}. Check its disk or mount, and run again."
            ) from None


class GroupHandle(NamedTuple):
    """A stored chunk, as the key of its group's future and its index there."""

    place: str
    number: int

    def open(self) -> Chunk | None:
        place, group = _BROUGHT.get()
        return group[0][self.number] if place == self.place else None


def with_group(place: str, function: Callable[[], Summary], group: Group) -> Summary:
    """Call a function whose items have handles in this group, which Dask has brought to the task."""
    token = _BROUGHT.set((place, group))
    try:
        return function()
    finally:
        _BROUGHT.reset(token)


def first_unreadable(sizes: Mapping[str, int]) -> str | None:
    return next((path for path in sizes if not os.access(path, os.R_OK) or os.path.getsize(path) != sizes[path]), None)


def memory_for_a_thread(dask_worker: Any) -> float:
    """Dask supplies the worker to an argument of this name."""
    return float((dask_worker.memory_manager.memory_limit or math.inf) / dask_worker.state.nthreads)


def apply(function: Callable[[Any], Summary], items: Sequence[Any]) -> list[Summary]:
    return list(map(function, items))


def load(function: Callable[[Any], tuple[Chunk, Any]], pieces: Sequence[Any]) -> Group:
    loaded = apply(function, pieces)
    return [chunk for chunk, _ in loaded], [summary for _, summary in loaded]


def summaries(group: Group) -> list[Any]:
    return group[1]


def each(function: Callable[[Chunk, Any], Summary], tasks: Sequence[Task], group: Group) -> list[Summary]:
    return [function(group[0][index], argument) for index, argument in tasks]


def derive(function: Callable[[Chunk, Any], Chunk], tasks: Sequence[Task], group: Group) -> Group:
    chunks = each(function, tasks, group)
    return chunks, list(map(row_count, chunks))


def total(function: Callable[[Chunk, Any], Summary], tasks: Sequence[Task], group: Group) -> Summary:
    return add_up(function(group[0][index], argument) for index, argument in tasks)


def own_copy(summary: Summary) -> Summary:
    """Adding changes its operands, and what Dask hands over may be read-only, or needed again after a failure."""
    return deepcopy(summary)


def merge(*parts: Summary) -> Summary:
    return add_up(map(own_copy, parts))
