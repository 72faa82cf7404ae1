"""A symmetric matrix over dense and coded columns."""

from collections.abc import Sequence
from itertools import accumulate, combinations, pairwise, product
from typing import NamedTuple

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.pages import mostly_zeros

LONG_RUN = 50


def spans(dense_width: int, sizes: Sequence[int]) -> list[slice]:
    """The columns of each coded term."""
    edges = list(accumulate(sizes, initial=dense_width))
    return list(map(slice, edges, edges[1:]))


def submatrix(square: Array, indexes: Array) -> Array:
    """The rows and columns at these indexes. Long runs of them are copied whole, which is several times as fast."""
    edges = np.r_[0, np.flatnonzero(np.diff(indexes) != 1) + 1, len(indexes)].tolist()
    if len(indexes) < LONG_RUN * len(edges):
        return square[np.ix_(indexes, indexes)]
    runs = [
        (slice(start, stop), slice(indexes[start], indexes[start] + stop - start)) for start, stop in pairwise(edges)
    ]
    part = np.empty((len(indexes),) * 2)
    for (rows, own_rows), (columns, own_columns) in product(runs, runs):
        part[rows, columns] = square[own_rows, own_columns]
    return part


def _by_term(indexes: Array, dense_width: int, sizes: Sequence[int]) -> list[Array]:
    terms = spans(0, [dense_width, *sizes])
    return [indexes[(indexes >= span.start) & (indexes < span.stop)] - span.start for span in terms]


class Symmetric(NamedTuple):
    """A matrix such as X'WX, in the parts that can be other than zero."""

    dense: Array
    # For each coded term: dense columns by cells, and its own diagonal.
    crosses: tuple[Array, ...]
    diagonals: tuple[Array, ...]
    # For each pair of coded terms.
    tables: tuple[Array, ...]

    @property
    def cell_spans(self) -> list[slice]:
        return spans(len(self.dense), list(map(len, self.diagonals)))

    def diagonal(self) -> Array:
        return np.concatenate([self.dense.diagonal(), *self.diagonals])

    def times(self, vector: Array) -> Array:
        """The product with a vector, without the whole matrix being written out."""
        parts = [slice(0, len(self.dense)), *self.cell_spans]
        result = self.diagonal() * vector
        result[parts[0]] = self.dense @ vector[parts[0]]
        for (rows, columns), table in zip(combinations(parts, 2), self.crosses + self.tables, strict=True):
            result[rows] += table @ vector[columns]
            result[columns] += vector[rows] @ table
        return result

    def with_diagonal(self, diagonal: Array) -> "Symmetric":
        np.fill_diagonal(dense := self.dense.copy(), diagonal[: len(dense)])
        return self._replace(dense=dense, diagonals=tuple(diagonal[span] for span in self.cell_spans))

    def assemble(self, without: slice = slice(0, 0)) -> Array:
        """As one new array, which may lack the rows of one coded term."""
        dense, cells, lacking = slice(0, len(self.dense)), self.cell_spans, without.stop - without.start
        size = (cells or [dense])[-1].stop
        whole = np.zeros((size - lacking, size)) if lacking else mostly_zeros(size)

        def part(rows: slice, columns: slice) -> Array:
            shift = lacking * (rows.start >= without.stop)
            return whole[rows.start - shift : rows.stop - shift, columns]

        whole[dense, dense] = self.dense
        for span, diagonal in zip(cells, self.diagonals, strict=True):
            if span != without:
                np.fill_diagonal(part(span, span), diagonal)
        for (first, second), table in zip(combinations([dense, *cells], 2), self.crosses + self.tables, strict=True):
            for rows, columns, values in ((first, second, table), (second, first, table.T)):
                if rows != without:
                    part(rows, columns)[:] = values
        return whole

    def of_columns(self, indexes: Array) -> "Symmetric":
        """The rows and columns at these indexes, which rise."""
        dense, *cells = _by_term(indexes, len(self.dense), list(map(len, self.diagonals)))
        return Symmetric(
            self.dense[dense].take(dense, 1),
            tuple(cross[dense].take(own, 1) for cross, own in zip(self.crosses, cells, strict=True)),
            tuple(diagonal[own] for diagonal, own in zip(self.diagonals, cells, strict=True)),
            tuple(
                table[rows].take(columns, 1)
                for table, (rows, columns) in zip(self.tables, combinations(cells, 2), strict=True)
            ),
        )

    @classmethod
    def split(cls, square: Array, indexes: Array, dense_width: int, sizes: Sequence[int]) -> "Symmetric":
        """From a square over the columns at these indexes, in rising order. The other columns get 0."""
        owns, widths = _by_term(indexes, dense_width, sizes), [dense_width, *sizes]
        runs = spans(0, list(map(len, owns)))

        def part(first: int, second: int) -> Array:
            whole = np.zeros((widths[first], widths[second]))
            whole[np.ix_(owns[first], owns[second])] = square[runs[first], runs[second]]
            return whole

        coded, diagonal = range(1, len(widths)), np.zeros(sum(widths))
        diagonal[indexes] = square.diagonal()
        return cls(
            part(0, 0),
            tuple(part(0, term) for term in coded),
            tuple(diagonal[span] for span in spans(dense_width, sizes)),
            tuple(part(*pair) for pair in combinations(coded, 2)),
        )
