"""Adds weighted rows of the design matrix into groups: the slots of a fold, or clusters."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from srb_cli import compiled
from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.linalg import sweeps
from srb_cli.linalg.coded import CodedColumns
from srb_cli.linalg.matrix import Matrix
from srb_cli.linalg.symmetric import spans

# A factor's sums are kept sparse when under this share of them can be other than zero.
SPARSE_SHARE = 1 / 12
SMALLEST_SPARSE = 2**22
MOST_PENDING_BYTES = 2**26
SHORTEST_LAP = 2000


@structure
class Shape:
    groups: int
    dense_width: int
    sizes: tuple[int, ...]
    # For each coded term.
    sparse: tuple[bool, ...]

    @classmethod
    def of(cls, groups: int, rows: int, dense_width: int, sizes: Sequence[int]) -> "Shape":
        sparse = (groups * size > max(rows / SPARSE_SHARE, SMALLEST_SPARSE) for size in sizes)
        return cls(groups, dense_width, tuple(sizes), tuple(sparse))

    @cached_property
    def columns(self) -> tuple[Array, Array]:
        """The block's columns that are held dense, and those held sparse."""
        sparse = np.zeros(self.dense_width + sum(self.sizes), bool)
        for place, is_sparse in zip(spans(self.dense_width, self.sizes), self.sparse, strict=True):
            sparse[place] = is_sparse
        return np.flatnonzero(~sparse), np.flatnonzero(sparse)

    def peak_bytes(self, rows: int) -> int:
        """While the sums are gathered: with those still to be added, and the sorting of sparse entries."""
        whole = 8 * self.groups * len(self.columns[0])
        return whole + min(whole // 2, MOST_PENDING_BYTES) + 56 * rows * sum(self.sparse)


def _slots(first: int, rows: int, slots: int) -> Array:
    """The positions modulo the slots, without a division for each."""
    start, narrow = first % slots, np.min_scalar_type(slots)
    if rows < slots:
        return np.r_[start : min(start + rows, slots), : start + rows - slots].astype(narrow)
    return np.tile(np.arange(slots, dtype=narrow), rows // slots + 2)[start : start + rows]


def _windows(matrix: Matrix, weights: Array, first: int, slots: int) -> list[tuple[slice | Array, Array]]:
    """The dense part of consecutive weighted rows goes to consecutive slots, round and round."""
    start = first % slots
    head = min(slots - start, len(weights))
    laps, tail = divmod(len(weights) - head, slots)
    whole = slice(head, head + laps * slots)
    before, after = (matrix.dense(weights, part) for part in (slice(head), slice(whole.stop, None)))
    if not laps:
        return [(slice(start, start + head), before), (slice(0, tail), after)]
    folded, by_lap = np.empty((matrix.dense_width, slots)), weights[whole].reshape(laps, slots)
    folded[: int(matrix.intercept)] = by_lap.sum(axis=0)
    numbers = matrix.numbers[:, whole].reshape(-1, laps, slots)
    np.einsum("ijk,jk->ik", numbers, by_lap, out=folded[int(matrix.intercept) :])
    folded[:, start:] += before
    folded[:, :tail] += after
    return [(slice(0, slots), folded)]


def _positions(part: CodedColumns, start: int, groups: CodedColumns) -> Array:
    """In a flattened table with a row for each cell, from row `start` on, and a column for each group."""
    positions = (np.arange(start, start + part.size) * groups.size).take(part.codes)
    return np.add(positions, groups.codes, out=positions)


class _Entries(NamedTuple):
    """Rows of the coded terms that are held dense."""

    coded: list[CodedColumns]
    weights: Array
    groups: CodedColumns

    @property
    def nbytes(self) -> int:
        parts = [*self.coded, self.groups]
        return self.weights.nbytes + sum(
            part.codes.nbytes + self.weights.nbytes * (part.values is not None) for part in parts
        )

    def add_to(self, table: Array, lap: int) -> None:
        if compiled.available:
            sweeps.scatter(self.coded, self.weights, self.groups, table)
            return
        for part, span in zip(self.coded, spans(0, [part.size for part in self.coded]), strict=True):
            flat, positions, values = (
                table.reshape(-1),
                _positions(part, span.start, self.groups),
                part.weigh(self.weights),
            )
            if lap < SHORTEST_LAP:
                np.add.at(flat, positions, values)
                continue
            # `add.at` would hold the interpreter lock, and so stop the other threads.
            for start in range(0, len(values), lap):
                flat[positions[start : start + lap]] += values[start : start + lap]


@dataclass
class GroupSums:
    """A summary. Contributions wait in lists until they would fill a good part of the whole array."""

    shape: Shape
    # Sums for the leading dense rows, at some groups.
    strips: list[tuple[slice | Array, Array]] = field(default_factory=list)
    entries: list[_Entries] = field(default_factory=list)
    # Flat positions and values.
    sparse_entries: list[tuple[Array, Array]] = field(default_factory=list)
    array: Array | None = None
    # Where rows are folded, this many entries in a row have no position twice.
    lap: int = 0

    @classmethod
    def folding(cls, shape: Shape, matrix: Matrix, weights: Array, first_row: int) -> "GroupSums":
        """Row i goes to slot i mod b."""
        sums = cls(shape, _windows(matrix, weights, first_row, shape.groups), lap=shape.groups)
        if matrix.coded:
            sums._add_coded(matrix, weights, _slots(first_row, matrix.rows, shape.groups))
        return sums

    @classmethod
    def grouping(cls, shape: Shape, matrix: Matrix, weights: Array, groups: Array, members: Array) -> "GroupSums":
        """Row i goes to groups[members[i]]; `groups` holds no value twice."""
        if compiled.available:
            dense = sweeps.group_sums(matrix, weights, CodedColumns(members, len(groups), None))
        else:
            dense = np.array([np.bincount(members, column, len(groups)) for column in matrix.dense(weights)])
        in_order = np.array_equal(groups, np.arange(shape.groups)) if len(groups) == shape.groups else False
        sums = cls(shape, [(slice(None) if in_order else groups, dense.reshape(matrix.dense_width, len(groups)))])
        if matrix.coded:
            sums._add_coded(matrix, weights, members if in_order else groups[members])
        return sums

    def _add_coded(self, matrix: Matrix, weights: Array, groups: Array) -> None:
        by_group, start, dense = CodedColumns(groups, self.shape.groups, None), 0, []
        for part, sparse in zip(matrix.coded, self.shape.sparse, strict=True):
            if sparse:
                self.sparse_entries.append((_positions(part, start, by_group), part.weigh(weights)))
                start += part.size
            else:
                # A view would keep its whole chunk in memory.
                dense.append(
                    CodedColumns(part.codes.copy(), part.size, None if part.values is None else part.values.copy())
                )
        if dense:
            self.entries.append(_Entries(dense, weights, by_group))

    def __iadd__(self, other: "GroupSums") -> "GroupSums":
        self.strips += other.strips
        self.entries += other.entries
        self.sparse_entries += other.sparse_entries
        if other.array is not None:
            self.array = other.array if self.array is None else np.add(self.array, other.array, out=self.array)
        pending = sum(values.nbytes for _, values in self.strips) + sum(entries.nbytes for entries in self.entries)
        whole = 8 * self.shape.groups * len(self.shape.columns[0])
        if self.array is not None or pending > min(whole / 2, MOST_PENDING_BYTES):
            self._flush()
        return self

    def _flush(self) -> Array:
        if self.array is None:
            self.array = np.zeros((len(self.shape.columns[0]), self.shape.groups))
        for groups, values in self.strips:
            self.array[: len(values), groups] += values
        for entries in self.entries:
            entries.add_to(self.array[self.shape.dense_width :], self.lap)
        self.strips, self.entries = [], []
        return self.array

    def finish(self) -> "Slots":
        sparse = None
        if width := len(self.shape.columns[1]):
            from scipy.sparse import csc_array

            positions, values = map(np.concatenate, zip(*self.sparse_entries, strict=True))
            self.sparse_entries = []
            sparse = csc_array((values, np.divmod(positions, self.shape.groups)), shape=(width, self.shape.groups))
        return Slots(self.shape, self._flush(), sparse)


@structure
class Slots:
    """The sums as a matrix T, held transposed. Its columns are those of a block."""

    shape: Shape
    dense: Array
    sparse: Any

    def _in_block_order(self, dense: Array, sparse: Array) -> Array:
        whole = np.empty((len(dense) + len(sparse), *dense.shape[1:]))
        whole[self.shape.columns[0]], whole[self.shape.columns[1]] = dense, sparse
        return whole

    def gram(self) -> Array:
        """T'T."""
        top = self.dense @ self.dense.T
        if self.sparse is None:
            return top
        (dense, sparse), cross = self.shape.columns, self.sparse @ self.dense.T
        pairs, whole = (self.sparse @ self.sparse.T).tocoo(), np.zeros((len(dense) + len(sparse),) * 2)
        whole[np.ix_(dense, dense)], whole[sparse[pairs.row], sparse[pairs.col]] = top, pairs.data
        whole[np.ix_(sparse, dense)], whole[np.ix_(dense, sparse)] = cross, cross.T
        return whole

    def project(self, first: int, vectors: Array) -> Array:
        """T' times vectors that have a row for each slot from `first` on."""
        slots = slice(first, first + len(vectors))
        dense = self.dense[:, slots] @ vectors
        return dense if self.sparse is None else self._in_block_order(dense, self.sparse[:, slots] @ vectors)

    def times(self, coefficients: Array) -> Array:
        """T times a matrix."""
        result = self.dense.T @ coefficients[self.shape.columns[0]]
        return result if self.sparse is None else result + self.sparse.T @ coefficients[self.shape.columns[1]]

    def rows(self, groups: Array) -> Array:
        """Some rows of T, a column for each."""
        dense = self.dense[:, groups]
        return dense if self.sparse is None else self._in_block_order(dense, self.sparse[:, groups].toarray())

    def folding(self, slots: int, signs: Array, first: int) -> GroupSums:
        """These groups, numbered from `first`, as rows to be folded in their turn."""
        sums = GroupSums(
            replace(self.shape, groups=slots), _windows(Matrix(False, self.dense, []), signs, first, slots)
        )
        if self.sparse is not None:
            entries = self.sparse.tocoo()
            columns, groups = entries.row.astype(np.intp), entries.col.astype(np.intp)
            sums.sparse_entries.append((columns * slots + (groups + first) % slots, entries.data * signs[groups]))
        return sums
