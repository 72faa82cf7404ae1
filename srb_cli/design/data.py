"""The rows used, wherever they are kept, and the one way to reach them: a function run over all blocks."""

import math
from bisect import bisect_right
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import cached_property, partial
from itertools import accumulate, combinations

import numpy as np

from srb_cli.common import pages
from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.design.basis import Basis
from srb_cli.design.blocks import Block, Recipe, Run
from srb_cli.design.layout import lay_out
from srb_cli.design.specification import Predictors, Term
from srb_cli.design.survey import SurveyDesign
from srb_cli.design.thinning import Thinning
from srb_cli.engine.base import Chunk, Engine, Store, Task, row_count
from srb_cli.engine.summaries import Summary, add_up

# Long blocks make for few NumPy calls. After each call a thread may have to wait for the interpreter lock.
BLOCK_BYTES = 24 * 2**20
FEWEST_BLOCK_ROWS = 2048
MOST_BLOCK_ROWS = 131_072
TASK_BYTES = 24 * 2**20
FEWEST_TASKS = 16
# A sample in shorter runs is as slow to fetch as all rows are, so it is copied once.
SHORTEST_VIEWED_RUN = 64
# NumPy copies rows shorter than its buffer, so as to handle several at once. That slows a tile down.
UFUNC_BUFFER = 1024


@structure
class Data:
    """The rows used, in an engine's store, and the basis in whose coordinates their blocks are given."""

    engine: Engine
    store: Store
    # Rows and recodes, chunk by chunk.
    counts: list[int]
    recodes: list[Mapping[str, Array]]
    basis: Basis
    event: float | None = None
    # If given, only this sample of the rows is seen.
    thinning: Thinning | None = None
    least_block_rows: int = 0
    # Whether each row stands for a number of rows.
    counted: bool = False
    # Whether all its rows are needed again after the fit.
    lasting: bool = False
    # The design that drew the rows, if they are a survey's.
    survey: SurveyDesign | None = None

    @cached_property
    def rows(self) -> int:
        return sum(self.counts) if self.thinning is None else self.thinning.rows_of(sum(self.counts))

    @cached_property
    def observations(self) -> int:
        """The number of observations: the sum of the frequency weights, or without them the number of rows."""
        return round(replace(self.null_design(), counted=False).total(_count)) if self.counted else self.rows

    @cached_property
    def _recipe(self) -> Recipe:
        basis = self.basis
        width = basis.dense_width + len(basis.sizes) + 2
        # Each block yields a table for each pair of factors, which should cost no more than its rows do.
        table = max(map(math.prod, combinations(basis.sizes, 2)), default=0)
        rows = min(max(BLOCK_BYTES // (8 * width), FEWEST_BLOCK_ROWS), MOST_BLOCK_ROWS)
        rows = max(rows, min(table // 2, TASK_BYTES // (8 * width)), self.least_block_rows)
        if basis.projected:
            return Recipe(False, basis.size, (), None, self.event, rows)
        return Recipe.of(basis.layout, basis.whitening, self.event, rows)

    @property
    def _row_bytes(self) -> int:
        return 8 * (self.basis.layout.dense_width + len(self.basis.layout.cells) + 2)

    @cached_property
    def _whole_chunks(self) -> list[Run]:
        first_rows = accumulate(self.counts, initial=0)
        return list(map(Run, [0] * len(self.counts), self.counts, first_rows, self.recodes))

    @cached_property
    def _tasks(self) -> list[Task]:
        """The work of a pass. It is cut by size, not by the number of threads, so that sums round alike on any."""
        size = max(min(TASK_BYTES // self._row_bytes, self.rows // FEWEST_TASKS), self._recipe.block_rows // 2)
        size = max(size, self.least_block_rows) * (self.thinning.step if self.thinning else 1)
        tasks = []
        for chunk, (_, rows, first_row, recodes) in enumerate(self._whole_chunks):
            count = max(round(rows / size), 1) if rows else 0
            for index in range(count):
                start = rows * index // count
                tasks.append((chunk, Run(start, rows * (index + 1) // count, first_row + start, recodes)))
        return tasks

    def total(self, function: Callable[[Block], Summary]) -> Summary:
        """The sum of the function's summaries over all blocks."""
        # What overflows in a block, at a trial step, does so again when the tasks' sums are added here.
        with np.errstate(all="ignore"):
            return self.store.total(partial(_sum_over_blocks, function, self._recipe, self.thinning), self._tasks)

    def each(self, function: Callable[[Block], Summary]) -> Iterator[Summary]:
        """The sums over successive runs of blocks, for summaries that hold lists and so grow with the rows."""
        return self.store.each(partial(_sum_over_blocks, function, self._recipe, self.thinning), self._tasks)

    def locate(self, position: int) -> tuple[int, int]:
        """The piece that one of the rows used came from, and its index among that piece's rows."""
        chunk = bisect_right(list(accumulate(self.counts)), position)
        (row,) = self.store.each(_origin, [(chunk, position - sum(self.counts[:chunk]))])
        return chunk, row

    def with_basis(self, basis: Basis) -> "Data":
        return replace(self, basis=basis)

    def in_blocks_of(self, rows: int) -> "Data":
        """The same data in blocks of `rows`, if that takes no memory because the dense columns are only viewed."""
        basis = self.basis
        viewed = basis.r_factor is None and not basis.sizes and rows <= MOST_BLOCK_ROWS
        return replace(self, least_block_rows=rows) if viewed else self

    def in_long_blocks(self, rows: int, row_values: int | None = None) -> "Data":
        """The same data in blocks of up to `rows`, as the budget allows: for passes with large summaries.

        The pass holds `row_values` numbers for each row, or by default one for each block column.
        """
        room = self.engine.workplace.piece_bytes // (8 * ((row_values or self.basis.width) + 8))
        return replace(self, least_block_rows=min(rows, room))

    def rewritten(
        self, function: Callable[[Chunk, list[Block]], Chunk], *, blocks: bool = True, consume: bool = False
    ) -> "Data":
        """The same rows with other arrays, made of each chunk and, if wanted, its blocks."""
        rewrite = partial(_rewrite, function, self._recipe if blocks else None)
        return replace(self, store=self.store.derive(rewrite, self._whole_chunks, consume=consume)[0])

    def with_plain_response(self) -> "Data":
        """The same data, with its response taken as stored and each row counted once. For use after `rewritten`."""
        recodes = [{key: each[key] for key in each.keys() - {"response"}} for each in self.recodes]
        return replace(self, event=None, recodes=list(recodes), counted=False)

    @contextmanager
    def sample(self, thinning: Thinning) -> Iterator["Data"]:
        """A view or copy of the rows that `thinning` keeps. Its blocks' `first_row` means nothing.

        A sample of a sample must have runs of the same length.
        """
        step = thinning.step * (self.thinning.step if self.thinning else 1)
        view = replace(self, thinning=thinning._replace(step=step))
        scattered = view.rows < len(view._tasks) * view._recipe.block_rows // 8
        # A cluster's rows never come to the client. `resident` comes last, as a cluster must ask its workers.
        if not self.engine.remote and scattered and view.rows * self._row_bytes <= TASK_BYTES and self.store.resident:
            with closing(self.engine.new_store()) as store:
                yield view._gathered(store)
        elif (self.thinning or thinning.length >= SHORTEST_VIEWED_RUN) and self.store.resident:
            yield view
        else:
            store, counts = self.store.derive(thinning.apply, self._whole_chunks)
            with closing(store):
                yield replace(self, store=store, counts=counts)

    def _gathered(self, store: Store) -> "Data":
        """The sample copied into one chunk. In many short blocks, a pass would spend its time in Python."""
        assert self.thinning is not None
        thin = partial(_recoded_sample, self._recipe, self.thinning)
        parts = list(self.store.each(thin, list(enumerate(self._whole_chunks))))
        chunk = {key: np.concatenate([part[key] for part in parts], axis=-1) for key in parts[0]}
        store.load(lambda whole: (whole, None), [chunk])
        return replace(self, store=store, counts=[self.rows], recodes=[{}], thinning=None)

    def without(self, unwanted: Callable[[Block], Array]) -> "Data":
        """The rows outside the mask that `unwanted` gives. Unless `lasting`, this data cannot be used afterwards."""
        # A cluster may run a task twice, so its chunks must stay as they are.
        overwrite = not (self.lasting or self.engine.remote)
        store, counts = self.store.derive(
            partial(_without, unwanted, self._recipe, overwrite), self._whole_chunks, consume=not self.lasting
        )
        return replace(self, store=store, counts=counts, lasting=False)

    def null_design(self, *, detached: bool = False) -> "Data":
        """The intercept alone, or no column at all. If `detached`, it outlives this data."""
        intercept = self.basis.layout.predictors.intercept
        layout = lay_out(Predictors((Term(()),), ()), {})
        if not intercept:
            layout = replace(layout, predictors=Predictors((), ()), names=[], stored=layout.stored[:0])
        store = self.store
        if detached:
            store, _ = store.derive(_responses, self._whole_chunks)
        return replace(self, store=store, basis=Basis.of(layout, np.zeros(1)))


def _sum_over_blocks(
    function: Callable[[Block], Summary], recipe: Recipe, thinning: Thinning | None, chunk: Chunk, run: Run
) -> Summary:
    if thinning is not None:
        chunk = thinning.apply(recipe.used(chunk), run)
        run = run._replace(start=0, stop=row_count(chunk))
    # A trial step may overflow. The solver looks at the sums for that, so warnings would only be noise.
    with np.errstate(all="ignore"):
        np.setbufsize(UFUNC_BUFFER)
        return add_up(map(function, recipe.blocks(chunk, run) if run.stop else ()))


def _rewrite(function: Callable[[Chunk, list[Block]], Chunk], recipe: Recipe | None, chunk: Chunk, run: Run) -> Chunk:
    with np.errstate(all="ignore"):
        return function(chunk, [] if recipe is None else list(recipe.blocks(chunk, run))) if run.stop else chunk


def _count(block: Block) -> float:
    return block.counted_sum(np.ones(len(block.response)))


def _recoded_sample(recipe: Recipe, thinning: Thinning, chunk: Chunk, run: Run) -> Chunk:
    sample = thinning.apply(recipe.used(chunk), run)
    return sample | {key: recode.take(sample[key]) for key, recode in run.recodes.items() if key in sample}


def _without(unwanted: Callable[[Block], Array], recipe: Recipe, overwrite: bool, chunk: Chunk, run: Run) -> Chunk:
    if not run.stop:
        return chunk
    kept = ~np.concatenate([unwanted(block) for block in recipe.blocks(chunk, run)])
    chunk = {"origin": np.arange(len(kept), dtype=np.uint32)} | chunk
    return {key: pages.compress(array, kept, overwrite=overwrite and key == "numbers") for key, array in chunk.items()}


def _origin(chunk: Chunk, row: int) -> int:
    """A chunk lists its rows' indices in the piece only if it lacks some."""
    return int(chunk["origin"][row]) if "origin" in chunk else row


def _responses(chunk: Chunk, _: Run) -> Chunk:
    kept = {key: chunk[key].copy() for key in ("response", "weights", "trials", "counts", "offset") if key in chunk}
    return kept | {"numbers": chunk["numbers"][:0].copy()}
