"""A chunk's rows as blocks: what every statistical step sees of the data."""

from collections.abc import Iterator, Mapping, Sequence
from functools import reduce
from itertools import pairwise, repeat
from typing import NamedTuple

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.design.basis import Whitening
from srb_cli.design.layout import Cells, Layout
from srb_cli.engine.base import Chunk
from srb_cli.linalg.coded import CodedColumns
from srb_cli.linalg.matrix import Matrix


class Block(NamedTuple):
    """Consecutive rows of the model. The matrix is (rows, columns), and the vectors have an entry a row."""

    matrix: Matrix
    # With trials, the response is a proportion and the weights include the trials.
    response: Array
    weights: Array | None
    trials: Array | None
    offset: Array | None
    # Each row's cluster key, shape (clustering dimensions, rows).
    clusters: Array | None
    # The position of its first row among all rows used.
    first_row: int
    # How many rows each stands for. The weights include these.
    counts: Array | None = None
    # Each row's level, shape (absorbed factors, rows). Once the effects are fitted, only the leverages are left.
    absorbed: Array | None = None
    absorbed_leverages: Array | None = None

    def select(self, rows: Array | slice) -> "Block":
        arrays = {name: value[..., rows] for name, value in self._asdict().items() if isinstance(value, np.ndarray)}
        return self._replace(matrix=self.matrix.select(rows), **arrays)  # type: ignore[arg-type]

    def predictor(self, coefficients: Array) -> Array:
        """The linear predictor X beta + offset, shape (rows,), for coefficients in the matrix's own coordinates."""
        predictor = self.matrix.times(coefficients)
        return predictor if self.offset is None else np.add(predictor, self.offset, out=predictor)

    def weigh(self, values: Array) -> Array:
        """`values` times the prior weights, shape (rows,)."""
        return values if self.weights is None else values * self.weights

    def per_copy(self, values: Array) -> Array:
        """`values` over the frequency weights: the part of each single observation that a row stands for."""
        return values if self.counts is None else values / self.counts

    def counted_sum(self, values: Array) -> float:
        return float(values.sum() if self.counts is None else values @ self.counts)

    def weighted_sum(self, values: Array) -> float:
        return float(values.sum() if self.weights is None else values @ self.weights)


class Run(NamedTuple):
    """A range of one chunk's rows. `first_row` is the position of its first among all rows used."""

    start: int
    stop: int
    first_row: int
    # By key, from the chunk's own codes to the table's levels or, for a response, to 0 and 1. Absent if they agree.
    recodes: Mapping[str, Array]


def _coded_columns(all_cells: Sequence[Cells], codes: Mapping[str, Array], numbers: Chunk) -> list[CodedColumns]:
    parts = []
    for cells in all_cells:
        # The first factor varies fastest.
        factors = map(CodedColumns, map(codes.__getitem__, cells.factor_keys), cells.level_counts, repeat(None))
        part = reduce(lambda earlier, later: later.cross(earlier), factors)
        parts.append(part._replace(values=numbers[cells.multiplier_key]) if cells.multiplier_key else part)
    return parts


@structure
class Recipe:
    """How chunks become blocks."""

    intercept: bool
    # How many of a chunk's number columns are used.
    numbers: int
    cells: tuple[Cells, ...]
    whitening: Whitening | None
    # The number that counts as 1, for a binary response that is not already 0 and 1.
    event: float | None
    block_rows: int

    @classmethod
    def of(cls, layout: Layout, whitening: Whitening | None, event: float | None, block_rows: int) -> "Recipe":
        intercept = layout.predictors.intercept
        return cls(intercept, layout.dense_width - intercept, layout.cells, whitening, event, block_rows)

    @property
    def factor_keys(self) -> set[str]:
        return {key for cells in self.cells for key in cells.factor_keys}

    def used(self, chunk: Chunk) -> Chunk:
        """Views of the chunk's arrays, without those that no block needs."""
        return {key: chunk[key] for key in chunk if key != "origin"} | {"numbers": chunk["numbers"][: self.numbers]}

    def blocks(self, chunk: Chunk, run: Run) -> Iterator[Block]:
        """The rows of `run`, in blocks of about `block_rows`."""
        count = max(round((run.stop - run.start) / self.block_rows), 1)
        edges = [run.start + (run.stop - run.start) * index // count for index in range(count + 1)]
        keys, recodes, chunk = self.factor_keys, run.recodes, self.used(chunk)
        for start, stop in pairwise(edges):
            rows = {key: array[..., start:stop] for key, array in chunk.items()}
            codes = {key: recodes[key].take(rows[key]) if key in recodes else rows[key] for key in keys}
            matrix = Matrix(self.intercept, rows["numbers"], _coded_columns(self.cells, codes, rows))
            response, weights, trials = rows["response"], rows.get("weights"), rows.get("trials")
            if "response" in run.recodes:
                response = run.recodes["response"].take(response)
            elif self.event is not None:
                response = response == self.event
            response = response.astype(np.float64, copy=False)
            if trials is not None:
                response, weights = response / trials, trials if weights is None else weights * trials
            if (counts := rows.get("counts")) is not None:
                weights = counts if weights is None else weights * counts
            yield Block(
                self.whitening.apply(matrix) if self.whitening else matrix,
                response,
                weights,
                trials,
                rows.get("offset"),
                rows.get("clusters"),
                run.first_row + start - run.start,
                counts,
                rows.get("absorbed"),
                rows.get("absorbed_leverages"),
            )
