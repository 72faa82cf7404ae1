"""A block's rows of the design matrix: dense columns, and codes in place of dummies."""

from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from srb_cli.arrays import Array
from srb_cli.classes import structure

SMALL_PRODUCT = 1200
LONGEST_STRIP = 768
FEWEST_STRIPS = 2
TILE_BYTES = 2**20
# Factors are summed over together while their combinations are at most this many.
MOST_JOINT_CELLS = 2048


class CodedColumns(NamedTuple):
    """`size` columns with one entry a row: 1, or the row's value, in the column that its code names."""

    codes: Array
    size: int
    values: Array | None

    def weigh(self, weights: Array) -> Array:
        return weights if self.values is None else weights * self.values

    def sum(self, weights: Array) -> Array:
        return np.bincount(self.codes, self.weigh(weights), self.size)

    def look_up(self, coefficients: Array) -> Array:
        return self.weigh(coefficients.take(self.codes, axis=0, mode="clip").T).T

    def cross(self, other: "CodedColumns") -> "CodedColumns":
        """The products of these columns with the other's."""
        values = other.values if self.values is None else other.weigh(self.values)
        return CodedColumns(self.codes * other.size + other.codes, self.size * other.size, values)


def spans(dense_width: int, sizes: Sequence[int]) -> list[slice]:
    """The columns of each coded term."""
    edges = np.cumsum([dense_width, *sizes]).tolist()
    return list(map(slice, edges, edges[1:]))


def contract(left: Array, right: Array) -> Array:
    """left @ right.T, for few rows and many columns.

    NumPy keeps the interpreter lock through a product with under 500 results, however long it takes. A stack of
    short strips has more, and also suits BLAS's kernels for small matrices.
    """
    results, columns = len(left) * len(right), left.shape[1]
    strip = min(LONGEST_STRIP, max(columns * results // 512, 64) // 8 * 8)
    whole = columns - columns % strip
    if results > SMALL_PRODUCT or whole < 4 * strip or not results:
        return left @ right.T
    stacks = [side[:, :whole].reshape(len(side), -1, strip).transpose(1, 0, 2) for side in (left, right)]
    result = (stacks[0] @ stacks[1].transpose(0, 2, 1)).sum(axis=0)
    return result if whole == columns else result + left[:, whole:] @ right[:, whole:].T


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


@structure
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

    def _pairs(self) -> Iterator[tuple[CodedColumns, CodedColumns]]:
        return combinations(self.coded, 2)

    def tiles(self) -> list[slice]:
        """Runs of rows whose dense part stays in the processor's cache between one operation and the next."""
        step = max(TILE_BYTES // (8 * len(self.dense) + 1) // LONGEST_STRIP, FEWEST_STRIPS) * LONGEST_STRIP
        return [slice(start, start + step) for start in range(0, self.rows, step)]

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
            result += part.look_up(coefficients[place])
        return result

    def transposed_times(self, vector: Array) -> Array:
        return np.concatenate([contract(self.dense, vector[None])[:, 0], *(part.sum(vector) for part in self.coded)])

    def project(self, weights: Array, vectors: Array) -> Array:
        """X' diag(weights) times a matrix with a row for each row of X."""
        parts = [(self.dense * weights) @ vectors]
        for part in self.coded:
            from scipy.sparse import csc_array

            entries = (part.weigh(weights), part.codes, np.arange(self.rows + 1))
            parts.append(csc_array(entries, shape=(part.size, self.rows)) @ vectors)
        return np.concatenate(parts) if self.coded else parts[0]

    def gram(self, weights: Array | None, *, signed: bool = False) -> Symmetric:
        """X'WX. Unless `signed`, no weight is negative, which halves the work for many columns."""
        halved = not signed and len(self.dense) ** 2 > SMALL_PRODUCT
        scales = np.sqrt(weights) if halved and weights is not None else weights
        dense = np.zeros((len(self.dense),) * 2)
        for rows in self.tiles():
            scaled = self.dense[:, rows] if scales is None else self.dense[:, rows] * scales[rows]
            dense += contract(scaled, scaled if halved else self.dense[:, rows])
        weights = np.ones(self.rows) if weights is None and self.coded else weights
        if weights is None or not self.coded:
            return Symmetric(dense, (), (), ())
        tables = tuple(first.cross(second).sum(weights).reshape(first.size, -1) for first, second in self._pairs())
        if tables and all(part.values is None for part in self.coded):
            diagonals = (tables[0].sum(axis=1), *(table.sum(axis=0) for table in tables[: len(self.coded) - 1]))
        else:
            diagonals = tuple(part.sum(part.weigh(weights)) for part in self.coded)
        return Symmetric(dense, self._crosses(weights), diagonals, tables)

    def _crosses(self, weights: Array) -> tuple[Array, ...]:
        """Each weighted dense column summed by cell. Small factors share one sum, whose margins are their own."""
        joints: list[tuple[CodedColumns, list[int]]] = []
        for part in self.coded:
            last = joints[-1][0] if joints else None
            if last and last.values is None and part.values is None and last.size * part.size <= MOST_JOINT_CELLS:
                joints[-1] = (last.cross(part), [*joints[-1][1], part.size])
            else:
                joints.append((part, [part.size]))
        sums = [np.empty((len(self.dense), *sizes)) for _, sizes in joints]
        for place, column in enumerate(self.dense):
            weighted = column * weights
            for table, (joint, sizes) in zip(sums, joints, strict=True):
                table[place] = joint.sum(weighted).reshape(sizes)
        return tuple(
            table.sum(axis=tuple(other for other in range(1, table.ndim) if other != axis))
            for table in sums
            for axis in range(1, table.ndim)
        )

    def quadratic_forms(self, middle: Symmetric) -> Array:
        """x' M x for each row x."""
        result = np.empty(self.rows)
        for rows in self.tiles():
            tile = self.select(rows)
            partial = middle.dense @ tile.dense
            for part, cross in zip(tile.coded, middle.crosses, strict=True):
                partial += part.weigh((2 * cross).take(part.codes, axis=1, mode="clip"))
            np.einsum("ij,ij->j", partial, tile.dense, out=result[rows])
        for part, diagonal in zip(self.coded, middle.diagonals, strict=True):
            result += part.weigh(part.look_up(diagonal))
        for (first, second), table in zip(self._pairs(), middle.tables, strict=True):
            result += 2 * first.cross(second).look_up(table.ravel())
        return result

    def to_array(self) -> Array:
        """With dummies written out, a row for each column of X. For the QR path only."""
        array = np.zeros((self.width, self.rows))
        array[: len(self.dense)] = self.dense
        for part, place in self._parts():
            array[place.start + part.codes, np.arange(self.rows)] = 1 if part.values is None else part.values
        return array
