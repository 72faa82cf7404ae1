"""Adds weighted rows of the design matrix into groups: the slots of a fold, or clusters."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from srb_cli import compiled
from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.engine.summaries import add_up
from srb_cli.linalg import sweeps
from srb_cli.linalg.coded import CodedColumns
from srb_cli.linalg.matrix import Matrix
from srb_cli.linalg.sparse import Entries, SparseRows
from srb_cli.linalg.symmetric import spans

# A factor's sums are kept sparse when under this fraction of them can be other than zero.
SPARSE_FRACTION = 1 / 12
SMALLEST_SPARSE = 2**22
MOST_PENDING_BYTES = 2**26
SHORTEST_LAP = 2000
# A narrower fold's Gram matrix takes no time, and for a wider one BLAS has threads of its own.
SHARED_WIDTHS, GRAM_PARTS = range(100, 1000), 4
# The sparse sums of so many groups stay in the processor's cache.
SPARSE_GRAM_GROUPS = 8192


@structure
class Shape:
    groups: int
    dense_width: int
    sizes: tuple[int, ...]
    # For each coded term.
    sparse: tuple[bool, ...]

    @classmethod
    def of(cls, groups: int, rows: int, dense_width: int, sizes: Sequence[int]) -> "Shape":
        sparse = (groups * size > max(rows / SPARSE_FRACTION, SMALLEST_SPARSE) for size in sizes)
        return cls(groups, dense_width, tuple(sizes), tuple(sparse))

    @property
    def width(self) -> int:
        return self.dense_width + sum(self.sizes)

    @cached_property
    def dense_columns(self) -> Array:
        """The block's columns that are held dense."""
        return np.flatnonzero(~np.repeat([False, *self.sparse], [self.dense_width, *self.sizes]))

    def peak_bytes(self, rows: int) -> int:
        """While the sums are gathered: with those still to be added, and the sorting of sparse entries."""
        whole = 8 * self.groups * len(self.dense_columns)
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
    if laps and compiled.available:
        return [(slice(0, slots), sweeps.fold(matrix, weights, start, slots))]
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


class _CodedRows(NamedTuple):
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
    entries: list[_CodedRows] = field(default_factory=list)
    # With a row for each group, and the block's columns.
    sparse_entries: list[Entries] = field(default_factory=list)
    array: Array | None = None
    # Where rows are folded: the number of slots, since so many consecutive entries go to different positions.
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
        dense = dense.reshape(matrix.dense_width, len(groups))
        if in_order and all(shape.sparse):
            sums = cls(shape, array=dense)
        else:
            sums = cls(shape, [(slice(None) if in_order else groups, dense)])
        if matrix.coded:
            sums._add_coded(matrix, weights, members if in_order else groups[members])
        return sums

    def _add_coded(self, matrix: Matrix, weights: Array, groups: Array) -> None:
        by_group, dense = CodedColumns(groups, self.shape.groups, None), []
        for part, sparse, span in zip(
            matrix.coded, self.shape.sparse, spans(matrix.dense_width, matrix.sizes), strict=True
        ):
            if sparse:
                columns = np.add(part.codes, span.start, dtype=np.int32, casting="unsafe")
                self.sparse_entries.append(Entries(groups.astype(np.int32), columns, part.weigh(weights)))
            else:
                # A view would keep its whole chunk in memory.
                dense.append(
                    CodedColumns(part.codes.copy(), part.size, None if part.values is None else part.values.copy())
                )
        if dense:
            self.entries.append(_CodedRows(dense, weights, by_group))

    def __iadd__(self, other: "GroupSums") -> "GroupSums":
        self.strips += other.strips
        self.entries += other.entries
        self.sparse_entries += other.sparse_entries
        if other.array is not None:
            self.array = other.array if self.array is None else np.add(self.array, other.array, out=self.array)
        pending = sum(values.nbytes for _, values in self.strips) + sum(entries.nbytes for entries in self.entries)
        whole = 8 * self.shape.groups * len(self.shape.dense_columns)
        if self.array is not None or pending > min(whole / 2, MOST_PENDING_BYTES):
            self._flush()
        return self

    def _flush(self) -> Array:
        if self.array is None:
            self.array = np.zeros((len(self.shape.dense_columns), self.shape.groups))
        for groups, values in self.strips:
            self.array[: len(values), groups] += values
        for entries in self.entries:
            entries.add_to(self.array[self.shape.dense_width :], self.lap)
        self.strips, self.entries = [], []
        return self.array

    def finish(self) -> "Slots":
        sparse = None
        if any(self.shape.sparse):
            sparse = SparseRows.of(self.sparse_entries, self.shape.groups, self.shape.width)
            self.sparse_entries = []
        return Slots(self.shape, self._flush(), sparse)


@structure
class Slots:
    """The sums as a matrix T, with a row for each group. Its columns are those of a block."""

    shape: Shape
    # The columns that are held dense, transposed, and the others in their places.
    dense: Array
    sparse: SparseRows | None

    def gram(self, mapper: Callable[[Callable[[range], Array], list[range]], Iterable[Array]] = map) -> Array:
        """T'T. The mapper may share the groups among threads."""
        groups, parts = self.shape.groups, GRAM_PARTS if self.shape.width in SHARED_WIDTHS else 1
        if self.sparse is not None and self.shape.width < SHARED_WIDTHS.stop:
            parts = max(groups // SPARSE_GRAM_GROUPS, parts)
        edges = [groups * index // parts for index in range(parts + 1)]
        runs = [range(*ends) for ends in pairwise(edges)]
        return self._gram_of(runs[0]) if parts == 1 else add_up(mapper(self._gram_of, runs))

    def _gram_of(self, groups: range) -> Array:
        dense = self.dense[:, groups.start : groups.stop]
        if self.sparse is None:
            return np.asarray(dense @ dense.T)
        transposed = (sparse := self.sparse.between(groups.start, groups.stop)).transposed()
        whole, cross = transposed.times_sparse(sparse), transposed.times(dense.T)
        cross[self.shape.dense_columns] = dense @ dense.T
        whole[:, self.shape.dense_columns], whole[self.shape.dense_columns] = cross, cross.T
        return whole

    def project(self, first: int, vectors: Array) -> Array:
        """T' times vectors that have a row for each slot from `first` on."""
        dense = self.dense[:, first : first + len(vectors)] @ vectors
        if self.sparse is None:
            return dense
        whole = self.sparse.between(first, first + len(vectors)).transposed().times(vectors)
        whole[self.shape.dense_columns] = dense
        return whole

    def rows(self, groups: Array) -> Array:
        """Some rows of T, a column for each."""
        if self.sparse is None:
            return self.dense[:, groups]
        whole = self.sparse.take(groups).T
        whole[self.shape.dense_columns] = self.dense[:, groups]
        return whole

    def folding(self, shape: Shape, signs: Array, first: int) -> GroupSums:
        """These groups, numbered from `first`, as rows to be folded in their turn. What is dense must stay so."""
        slots, held = shape.groups, shape.dense_columns
        sums = GroupSums(shape, array=(array := np.zeros((len(held), slots))))
        own = np.searchsorted(held, self.shape.dense_columns)
        for window, values in _windows(Matrix(False, self.dense, []), signs, first, slots):
            array[own, window] += values
        if self.sparse is None:
            return sums
        lengths = np.diff(self.sparse.starts)
        entries = Entries(
            np.repeat(_slots(first, len(signs), slots), lengths),
            self.sparse.columns,
            np.repeat(signs, lengths) * self.sparse.values,
        )
        if any(shape.sparse):
            to_dense = np.isin(entries.columns, held, kind="table")
            sums.sparse_entries.append(entries.select(~to_dense))
            entries = entries.select(to_dense)
        positions = (np.searchsorted(held, np.arange(shape.width)) * slots).take(entries.columns)
        positions += entries.rows
        array += np.bincount(positions, entries.values, array.size).reshape(array.shape)
        return sums
