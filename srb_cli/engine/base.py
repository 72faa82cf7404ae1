"""What the statistics ask of an engine."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.common.progress import Progress
from srb_cli.common.scratch import Scratch
from srb_cli.engine.blas import blas_threads
from srb_cli.engine.summaries import Summary, add_up

# The parsed rows of one piece of the input. Rows run along the last axis of every array.
Chunk = dict[str, Array]
# A chunk's number in its store, and the argument that goes with it.
Task = tuple[int, Any]

LARGEST_PIECE = 256 * 2**20
NEGLIGIBLE_BYTES = 64 * 2**20
THREADED_ALGEBRA = 500


@structure
class Workplace:
    """This process's means."""

    threads: int
    budget: int
    scratch: Scratch
    progress: Progress

    @property
    def piece_bytes(self) -> int:
        """How much a thread takes on at once. Reading holds a few copies, hence the small share."""
        return min(LARGEST_PIECE, self.budget // (10 * self.threads))

    @property
    def ceiling(self) -> int:
        """The most that something which cannot be streamed may take. Python itself dwarfs a tiny budget."""
        return max(self.budget, NEGLIGIBLE_BYTES)

    @property
    def spare(self) -> int:
        """What is left beside the threads' working space, for chunks, the pool, the fold and the replicates."""
        return self.budget - 3 * self.threads * self.piece_bytes


class Store(ABC):
    """Chunks that never change, kept wherever the engine keeps them. Results come in the order of the input."""

    @property
    def resident(self) -> bool:
        """Whether a few scattered rows can be reached at no more than their share of the cost."""
        return False

    @abstractmethod
    def load(self, function: Callable[[Any], tuple[Chunk, Summary]], pieces: Sequence[Any]) -> list[Summary]:
        """Append one chunk for each piece."""

    @abstractmethod
    def derive(
        self, function: Callable[[Chunk, Any], Chunk], arguments: Sequence[Any], *, consume: bool = False
    ) -> tuple["Store", list[int]]:
        """A new store, chunk for chunk, and its row counts. With `consume`, this one is emptied on the way."""

    @abstractmethod
    def each(self, function: Callable[[Chunk, Any], Summary], tasks: Sequence[Task]) -> Iterator[Summary]: ...

    def total(self, function: Callable[[Chunk, Any], Summary], tasks: Sequence[Task]) -> Summary:
        return add_up(self.each(function, tasks))

    @abstractmethod
    def close(self) -> None: ...


class Engine(ABC):
    """Runs functions near the data. They and their arguments must be picklable."""

    remote = False

    def __init__(self, workplace: Workplace) -> None:
        self.workplace = workplace

    @abstractmethod
    def new_store(self) -> Store: ...

    @abstractmethod
    def map(self, function: Callable[[Any], Summary], items: Sequence[Any]) -> Iterator[Summary]:
        """Apply a function that may read the input files."""

    @abstractmethod
    def map_here(self, function: Callable[[Any], Summary], items: Sequence[Any]) -> Iterator[Summary]:
        """Apply a function on this process's threads."""

    def algebra(self, size: int) -> AbstractContextManager[Any]:
        """Around work on square matrices between passes: large ones repay a BLAS thread a core."""
        return blas_threads(self.workplace.threads) if size > THREADED_ALGEBRA else nullcontext()

    def check_files(self, paths: Sequence[str]) -> None:  # noqa: B027
        """Raise if the places that do the work cannot read these files."""

    @abstractmethod
    def expect(self, size: int, certain: bool) -> None:
        """Chunks of about this many bytes are coming, or else of no more. Raise if they cannot be stored."""

    @abstractmethod
    def reserve(self, size: int) -> None:
        """Keep this many bytes of the budget free of chunks from now on."""

    @abstractmethod
    def close(self) -> None: ...


def row_count(chunk: Chunk) -> int:
    return next(iter(chunk.values())).shape[-1]
