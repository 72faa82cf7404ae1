"""The columns of a categorical term, held as one code a row."""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure

# Factors are looked up and summed over together while their combinations are at most this many.
MOST_JOINT_CELLS = 2048


class CodedColumns(NamedTuple):
    """`size` columns with one entry a row: 1, or the row's value, in the column that its code names."""

    codes: Array
    size: int
    values: Array | None

    def select(self, rows: slice | Array) -> "CodedColumns":
        return CodedColumns(self.codes[rows], self.size, None if self.values is None else self.values[rows])

    def weigh(self, weights: Array) -> Array:
        """Each row's entry times its weight."""
        return weights if self.values is None else weights * self.values

    def sum(self, weights: Array) -> Array:
        """X' weights, (size,)."""
        return np.bincount(self.codes, self.weigh(weights), self.size)

    def look_up(self, coefficients: Array) -> Array:
        """X coefficients, for a vector (size,) or a matrix (size, any)."""
        return self.weigh(coefficients.take(self.codes, axis=0, mode="wrap").T).T

    def cross(self, other: "CodedColumns") -> "CodedColumns":
        """The products of these columns with the other's."""
        values = other.values if self.values is None else other.weigh(self.values)
        # In the narrowest type, this takes a fraction of the time.
        narrow = np.min_scalar_type(size := self.size * other.size)
        codes = np.multiply(self.codes, other.size, dtype=narrow, casting="unsafe")
        return CodedColumns(np.add(codes, other.codes, out=codes, dtype=narrow, casting="unsafe"), size, values)

    def widened(self) -> "CodedColumns":
        """With the codes in the type that NumPy would otherwise convert them to at each use."""
        return self._replace(codes=self.codes.astype(np.intp, copy=False))

    def to_array(self, weights: Array) -> Array:
        """The weighted dummies, a row for each column."""
        array = np.zeros((self.size, len(self.codes)))
        array[self.codes, np.arange(len(self.codes))] = self.weigh(weights)
        return array


class Joint(NamedTuple):
    """Neighbouring terms under one code, so that a row costs one look-up or one addition for them all."""

    cells: CodedColumns
    # The terms' indexes among a block's coded terms, and their sizes.
    terms: slice
    sizes: tuple[int, ...]

    def broadcast(self, values: Sequence[Array]) -> Array:
        """From values for each cell of each of the block's terms to their sum for each joint cell."""
        return reduce(
            lambda total, part: (total[:, None] + part).reshape(len(total) * len(part), *part.shape[1:]),
            values[self.terms],
        )

    def margins(self, sums: Array) -> list[Array]:
        """From sums for each joint cell, along the last axis, to those for each term."""
        table, axes = sums.reshape(*sums.shape[:-1], *self.sizes), range(-len(self.sizes), 0)
        return [table.sum(axis=tuple(other for other in axes if other != axis)) for axis in axes]


def join(parts: Sequence[CodedColumns]) -> list[Joint]:
    """The terms in order, with neighbours merged while their combinations are few."""
    joints: list[Joint] = []
    for index, part in enumerate(parts):
        last = joints[-1].cells if joints else None
        # With few rows, the joint cells would cost more than the rows do.
        most = min(MOST_JOINT_CELLS, len(part.codes) // 8)
        if last and last.values is None and part.values is None and last.size * part.size <= most:
            _, terms, sizes = joints.pop()
            joints.append(Joint(last.cross(part), slice(terms.start, index + 1), (*sizes, part.size)))
        else:
            joints.append(Joint(part, slice(index, index + 1), (part.size,)))
    return [joint._replace(cells=joint.cells.widened()) for joint in joints]


@structure
class StoredColumns:
    """The dense columns are the intercept, if there is one, and then the numbers. The intercept is not stored."""

    intercept: bool
    # A row here is a column of X.
    numbers: Array
    coded: Sequence[CodedColumns]

    @property
    def rows(self) -> int:
        return self.numbers.shape[1]

    @property
    def dense_width(self) -> int:
        return self.intercept + len(self.numbers)

    @property
    def width(self) -> int:
        return self.dense_width + sum(part.size for part in self.coded)

    @property
    def sizes(self) -> list[int]:
        return [part.size for part in self.coded]
