"""A block's rows of the design matrix: dense columns, and codes in place of dummies."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np

from srb_cli.arrays import Array


class CodedColumns(NamedTuple):
    """`size` columns with one entry a row: 1, or the row's value, in the column that its code names."""

    codes: Array
    size: int
    values: Array | None

    def weigh(self, weights: Array) -> Array:
        return weights if self.values is None else weights * self.values

    def sum(self, weights: Array) -> Array:
        return np.bincount(self.codes, self.weigh(weights), self.size)


def spans(dense_width: int, sizes: Sequence[int]) -> list[slice]:
    """The columns of each coded term."""
    edges = np.cumsum([dense_width, *sizes]).tolist()
    return list(map(slice, edges, edges[1:]))


class Symmetric(NamedTuple):
    """A matrix such as X'WX, in the parts that can be other than zero."""

    dense: Array
    # For each coded term: dense columns by cells, and its own diagonal.
    crosses: tuple[Array, ...]
    diagonals: tuple[Array, ...]
    # For each pair of coded terms.
    tables: tuple[Array, ...]

    def assemble(self) -> Array:
        width = len(self.dense)
        places = spans(width, [len(diagonal) for diagonal in self.diagonals])
        if not places:
            return self.dense
        whole = np.zeros((places[-1].stop,) * 2)
        whole[:width, :width] = self.dense
        for place, cross, diagonal in zip(places, self.crosses, self.diagonals, strict=True):
            whole[:width, place], whole[place, :width] = cross, cross.T
            np.fill_diagonal(whole[place, place], diagonal)
        for (first, second), table in zip(combinations(places, 2), self.tables, strict=True):
            whole[first, second], whole[second, first] = table, table.T
        return whole

    @classmethod
    def split(cls, whole: Array, sizes: Sequence[int]) -> "Symmetric":
        width = len(whole) - sum(sizes)
        places = spans(width, sizes)
        return cls(
            whole[:width, :width].copy(),
            tuple(whole[:width, place].copy() for place in places),
            tuple(whole[place, place].diagonal().copy() for place in places),
            tuple(whole[first, second].copy() for first, second in combinations(places, 2)),
        )


@dataclass(frozen=True)
class Matrix:
    # A row here is a column of X.
    dense: Array
    coded: Sequence[CodedColumns]

    @property
    def rows(self) -> int:
        return self.dense.shape[1]

    @property
    def width(self) -> int:
        return len(self.dense) + sum(part.size for part in self.coded)

    def _parts(self) -> Iterator[tuple[CodedColumns, slice]]:
        start = len(self.dense)
        for part in self.coded:
            yield part, slice(start, start := start + part.size)

    def select(self, rows: slice | Array) -> "Matrix":
        return Matrix(
            self.dense[:, rows],
            [
                CodedColumns(codes[rows], size, None if values is None else values[rows])
                for codes, size, values in self.coded
            ],
        )

    def times(self, coefficients: Array) -> Array:
        """X times a vector, or times a matrix with a column for each vector."""
        result = self.dense.T @ coefficients[: len(self.dense)]
        for part, place in self._parts():
            result += part.weigh(coefficients[place].take(part.codes, axis=0).T).T
        return result

    def transposed_times(self, vector: Array) -> Array:
        return np.concatenate([self.dense @ vector, *(part.sum(vector) for part in self.coded)])

    def project(self, weights: Array, vectors: Array) -> Array:
        """X' diag(weights) times a matrix with a row for each row of X."""
        parts = [(self.dense * weights) @ vectors]
        for part in self.coded:
            from scipy.sparse import csc_array

            entries = (part.weigh(weights), part.codes, np.arange(self.rows + 1))
            parts.append(csc_array(entries, shape=(part.size, self.rows)) @ vectors)
        return np.concatenate(parts) if self.coded else parts[0]

    def gram(self, weights: Array | None, *, signed: bool = False) -> Symmetric:
        """X'WX. Unless `signed`, no weight is negative, which halves the work."""
        if weights is None:
            weights, scale, scaled = np.ones(self.rows), None, self.dense
        else:
            scale = weights if signed else np.sqrt(weights)
            scaled = self.dense * scale
        dense = scaled @ (self.dense if signed else scaled).T
        if self.coded and scale is not None and not signed:
            scaled *= scale
        return Symmetric(
            dense,
            tuple(np.array([part.sum(column) for column in scaled]).reshape(-1, part.size) for part in self.coded),
            tuple(part.sum(part.weigh(weights)) for part in self.coded),
            tuple(
                np.bincount(
                    _pair_codes(first, second), first.weigh(second.weigh(weights)), first.size * second.size
                ).reshape(first.size, second.size)
                for first, second in combinations(self.coded, 2)
            ),
        )

    def quadratic_forms(self, middle: Symmetric) -> Array:
        """x' M x for each row x."""
        partial = middle.dense @ self.dense
        for part, cross in zip(self.coded, middle.crosses, strict=True):
            partial += part.weigh((2 * cross).take(part.codes, axis=1))
        result = np.einsum("ij,ij->j", partial, self.dense)
        for part, diagonal in zip(self.coded, middle.diagonals, strict=True):
            result += part.weigh(part.weigh(diagonal.take(part.codes)))
        for (first, second), table in zip(combinations(self.coded, 2), middle.tables, strict=True):
            result += 2 * first.weigh(second.weigh(table.take(_pair_codes(first, second))))
        return result

    def to_array(self) -> Array:
        """With dummies written out, a row for each column of X. For the QR path only."""
        array = np.zeros((self.width, self.rows))
        array[: len(self.dense)] = self.dense
        for part, place in self._parts():
            array[place.start + part.codes, np.arange(self.rows)] = 1 if part.values is None else part.values
        return array


def _pair_codes(first: CodedColumns, second: CodedColumns) -> Array:
    return first.codes * second.size + second.codes
