"""What the statistics ask of an engine."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, Protocol

from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.common.errors import InputError
from srb_cli.common.progress import Progress
from srb_cli.common.resources import format_size
from srb_cli.common.scratch import Scratch
from srb_cli.engine.summaries import Summary, add_up
from srb_cli.engine.vectors import FileVector, MemoryVector, Vector

# The parsed rows of one piece of the input. Rows run along the last axis of every array.
Chunk = dict[str, Array]
# A chunk's number in its store, and the argument that goes with it.
Task = tuple[int, Any]

LARGEST_PIECE = 256 * 2**20
NEGLIGIBLE_BYTES = 64 * 2**20
# The fraction of the spare memory that one vector may take.
VECTOR_FRACTION = 0.6


@structure
class Workplace:
    """This process's means."""

    threads: int
    budget: int
    scratch: Scratch
    progress: Progress

    @property
    def piece_bytes(self) -> int:
        """How much a thread takes on at once. Reading holds a few copies, hence the small fraction."""
        return min(LARGEST_PIECE, self.budget // (10 * self.threads))

    @property
    def ceiling(self) -> int:
        """The most that something which cannot be streamed may take. Python itself dwarfs a tiny budget."""
        return max(self.budget, NEGLIGIBLE_BYTES)

    @property
    def spare(self) -> int:
        """What is left beside the threads' working space, for chunks, the pool, the fold and the replicates."""
        return self.budget - 3 * self.threads * self.piece_bytes


class Handle(Protocol):
    """Lets a later `load` or `map` read a stored chunk. Its items name theirs in the attribute `handle`."""

    @property
    def place(self) -> object:
        """Equal for the chunks that one task can open together."""

    def open(self) -> Chunk | None:
        """None in a task of a cluster that was not told of it."""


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
    def handle(self, index: int) -> Handle: ...

    @abstractmethod
    def close(self) -> None: ...


class Engine(ABC):
    """Runs functions near the data. They and their arguments must be picklable."""

    remote = False

    def __init__(self, workplace: Workplace) -> None:
        self.workplace = workplace
        # The bytes that the steps have said they will hold, by purpose.
        self._holdings: dict[str, int] = {}
        self._squares = 0

    @property
    def threads_for_one_task(self) -> int:
        """How many threads a task may start if it runs alone."""
        return 1 if self.remote else self.workplace.threads

    def start_afresh(self, progress: Progress) -> None:
        """Forget what the steps of the last fit held, and time the next one with `progress`."""
        self.workplace, self._holdings, self._squares = replace(self.workplace, progress=progress), {}, 0

    def room(self, purpose: str) -> int:
        """The bytes that are left for a purpose, beside what is held for the others."""
        others = sum(size for name, size in self._holdings.items() if name != purpose)
        return max(self.workplace.spare - others, min(self.workplace.budget, NEGLIGIBLE_BYTES))

    def hold(self, purpose: str, size: int, cure: str = "") -> None:
        """Make room for what cannot be streamed, or refuse. The two texts go into the refusal."""
        self._check(purpose, size, cure)
        self._holdings[purpose] = size
        self._reserve(max(self._squares, sum(self._holdings.values())))

    def hold_squares(self, count: int, width: int) -> None:
        """Make room for square matrices that are worked on between the passes, or refuse."""
        self._check(f"a model with {width:,} terms", size := 8 * count * width**2, "choose fewer predictors")
        self._squares = max(self._squares, size)
        self._reserve(self._squares)

    def _check(self, purpose: str, size: int, cure: str) -> None:
        if size > self.workplace.ceiling:
            raise InputError(
                f"It takes about {format_size(size)} to hold {purpose}, more than the memory budget of "
                f"{format_size(self.workplace.ceiling)}. Raise --memory{f', or {cure}' if cure else ''}."
            )

    def keep(self, purpose: str, parts: Iterable[Array], most: int) -> Vector:
        """Up to `most` numbers: in memory, or in a scratch file if they would strain the budget."""
        workplace = self.workplace
        if 8 * most > VECTOR_FRACTION * workplace.spare:
            return FileVector(parts, workplace.scratch, workplace.piece_bytes)
        self.hold(purpose, 8 * most)
        return MemoryVector(parts, most)

    def check_fractionable(self, vector: Vector) -> None:
        """Raise if a pass could not use the vector."""
        if self.remote and not vector.in_memory:
            raise InputError(
                "The classical bootstrap sends every worker all the residuals, and they do not fit in --memory. "
                "Raise it, or use --method srb with a smaller subsample."
            )

    @abstractmethod
    def new_store(self) -> Store: ...

    @abstractmethod
    def map(self, function: Callable[[Any], Summary], items: Sequence[Any]) -> Iterator[Summary]:
        """Apply a function that may read the input files."""

    @abstractmethod
    def map_here(self, function: Callable[[Any], Summary], items: Sequence[Any]) -> Iterator[Summary]:
        """Apply a function on this process's threads."""

    def check_files(self, paths: Sequence[str]) -> None:  # noqa: B027
        """Raise if the places that do the work cannot read these files."""

    @abstractmethod
    def expect(self, size: int, certain: bool) -> None:
        """Chunks of about this many bytes are coming, or else of no more. Raise if they cannot be stored."""

    @abstractmethod
    def _reserve(self, size: int) -> None:
        """Keep this many bytes of the budget free of chunks from now on."""

    @abstractmethod
    def close(self) -> None: ...


def row_count(chunk: Chunk) -> int:
    return next(iter(chunk.values())).shape[-1]
