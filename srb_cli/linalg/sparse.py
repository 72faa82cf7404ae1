"""A sparse matrix for the sums of many levels. Its products are dense, which SciPy is slow at."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from srb_cli import compiled
from srb_cli.common.arrays import Array, packed
from srb_cli.compiled import routines


class Entries(NamedTuple):
    """Entries of a matrix, in any order. Those in one position add up."""

    rows: Array
    columns: Array
    values: Array

    def select(self, kept: Array) -> "Entries":
        return Entries(*(each[kept] for each in self))


class SparseRows(NamedTuple):
    """Compressed sparse rows: row i has the entries from `starts[i]` to `starts[i + 1]`, each in another column."""

    starts: Array
    columns: Array
    values: Array
    width: int

    @classmethod
    def of(cls, parts: Sequence[Entries], height: int, width: int) -> "SparseRows":
        if not compiled.available:
            from scipy.sparse import csr_array

            rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
            matrix = csr_array((values, (rows, columns)), shape=(height, width))
            return cls(matrix.indptr, matrix.indices, matrix.data, width)
        count = sum(len(part.values) for part in parts)
        starts, columns, values = np.zeros(height + 1, np.int64), np.empty(count, np.int32), np.empty(count)
        listed = [(packed(part.rows, np.int32), packed(part.columns, np.int32), packed(part.values)) for part in parts]
        routines.compress_rows(listed, width, starts, columns, values)
        return cls(starts, columns[: starts[-1]], values[: starts[-1]], width)

    @property
    def height(self) -> int:
        return len(self.starts) - 1

    def between(self, start: int, stop: int) -> "SparseRows":
        """A view of consecutive rows."""
        starts = self.starts[start : stop + 1]
        own = slice(starts[0], starts[-1])
        return SparseRows(starts - starts[0], self.columns[own], self.values[own], self.width)

    def take(self, rows: Array) -> Array:
        """Some rows, written out."""
        firsts, taken = self.starts[rows], np.zeros((len(rows), self.width))
        lengths = self.starts[rows + 1] - firsts
        indexes = np.repeat(firsts - np.cumsum(lengths) + lengths, lengths) + np.arange(lengths.sum())
        taken[np.repeat(np.arange(len(rows)), lengths), self.columns[indexes]] = self.values[indexes]
        return taken

    def transposed(self) -> "SparseRows":
        rows = np.repeat(np.arange(self.height, dtype=np.int32), np.diff(self.starts))
        return SparseRows.of([Entries(self.columns, rows, self.values)], self.width, self.height)

    def times(self, dense: Array) -> Array:
        if not compiled.available:
            return np.asarray(self._in_scipy() @ dense)
        routines.sparse_product(self[:3], packed(dense), dense.shape, result := np.empty((self.height, dense.shape[1])))
        return result

    def times_sparse(self, other: "SparseRows") -> Array:
        if not compiled.available:
            return np.ascontiguousarray((self._in_scipy() @ other._in_scipy()).toarray())
        routines.add_sparse_pairs(self[:3], other[:3], other.width, result := np.zeros((self.height, other.width)))
        return result

    def _in_scipy(self) -> Any:
        from scipy.sparse import csr_array

        return csr_array((self.values, self.columns, self.starts), shape=(self.height, self.width))


def run_sums(values: Array, edges: Array) -> Array:
    """The sums of the rows from each edge to the next. No run is empty."""
    if not compiled.available or values.ndim == 1:
        return np.add.reduceat(values, edges[:-1])
    count = len(values)
    return SparseRows(edges.astype(np.int64), np.arange(count, dtype=np.int32), np.ones(count), count).times(values)
