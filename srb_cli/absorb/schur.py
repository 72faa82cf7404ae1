"""Solves D'WD a = b where several factors are large, by conjugate gradients on the Schur complement S.

With the largest factor's levels first, D'WD = [[diag(d), C], [C', B]] and S = B - C' diag(1/d) C. A product with S
takes a sweep over the rows. Where few rows link the levels, as when few workers change firms, that takes hundreds of
steps. But S is then sparse, so it is written out once and the steps no longer touch the rows.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from srb_cli import compiled
from srb_cli.absorb.dummies import codes_of, normal_product, sparse_rows
from srb_cli.absorb.levels import Factors
from srb_cli.absorb.projection import Projection, other_codes
from srb_cli.common.arrays import Array, packed
from srb_cli.compiled import routines
from srb_cli.design.blocks import Block
from srb_cli.design.data import Data
from srb_cli.engine.summaries import add_up
from srb_cli.glm.convergence import ConvergenceError
from srb_cli.linalg.conjugate_gradients import Accuracy, column_dots, conjugate_gradients

MOST_STEPS = 20_000
# After so many steps S is written out, unless it has more entries than this for each row.
PATIENCE, MOST_ENTRIES_PER_ROW = 25, 4
# The rows of a strip, if memory allows, and the bytes that each takes while its part of S is formed.
STRIP_ROWS, BYTES_PER_ROW = 250_000, 256
# As fractions of a level's weight. S's diagonal is no more than rounding for a level that nothing links to others,
# and a small one would magnify the residual's rounding if it were used to precondition.
UNLINKED, LEAST_DIAGONAL = 1e-10, 1e-3
# The compiled routine works on so many columns at once.
LANES = 4


@dataclass
class Experience:
    """What one solution tells the next, on the same rows with other weights."""

    least_eigenvalue: float = math.inf
    # Whether S is worth writing out, once that has been tried.
    sparse: bool | None = None


class _Strip(NamedTuple):
    """All rows of a range of the largest factor's levels."""

    # Counted from that factor's first level.
    levels: slice
    # Each row's level in the range, and its other levels (rows, factors - 1).
    own: Array
    others: Array
    weights: Array | None


def _rows_in(first: int, span: slice, levels: slice, block: Block) -> list[tuple[Array, Array, Array | None]]:
    """A block's rows are in the order of the largest factor's levels."""
    codes, low = codes_of(block), span.start + levels.start
    rows = slice(*np.searchsorted(codes[first], np.array([low, span.start + levels.stop], codes.dtype)))
    weights = None if block.weights is None else block.weights[rows].copy()
    return [(codes[first, rows] - low, other_codes(codes[:, rows], first, span).T, weights)]


def _eliminate_strip(diagonal: Array, own: Array, values: Array, strip: _Strip) -> Array:
    levels, largest, others, weights = strip
    rows, sums = (largest, others, others.shape, weights), np.zeros(values.shape)
    routines.eliminate_largest(*rows, diagonal[levels], own[levels], values, values.shape, sums)
    return sums


def _part_of_complement(diagonal: Array, size: int, most_entries: int, strip: _Strip) -> Any:
    """A strip's B - C' diag(1/d) C as a sparse matrix, or None if that may be too large."""
    from scipy.sparse import csr_array, diags_array

    weighted, totals = sparse_rows(strip.others, size, strip.weights), diagonal[strip.levels]
    own = np.repeat(strip.own, strip.others.shape[1])
    cross = csr_array((weighted.data, (own, weighted.indices)), (len(totals), size))
    if min(np.sum(np.diff(cross.indptr).astype(float) ** 2), size**2) > most_entries:
        return None
    square = sparse_rows(strip.others, size).T.tocsr() @ weighted
    return square - cross.T.tocsr() @ (diags_array(1 / totals) @ cross)


class Iterative(Projection):
    def __init__(self, data: Data, factors: Factors, diagonal: Array, experience: Experience) -> None:
        super().__init__(data, factors, diagonal, factors.leading)
        self._experience, self._room = experience, data.engine.room("the absorbed levels' links")
        self._own_diagonal, self._other_factors = packed(diagonal[self.span]), len(factors.sizes) - 1
        self._complement = self._write_out() if experience.sparse else None

    def solve(self, right: Array, start: Array, accuracy: Accuracy) -> Array:
        experience, values = self._experience, start[self.others]
        while True:
            own, sums = self._eliminate(right[self.span], values)
            residual = right[self.others] - sums
            explained = column_dots(own, right[self.span]) + column_dots(values, right[self.others] + residual)
            times, diagonal = self._times, self.diagonal[self.others]
            if self._complement is not None:
                times, fractions = self._complement.dot, self._complement.diagonal() / diagonal
                diagonal = diagonal * np.where(fractions > UNLINKED, fractions.clip(LEAST_DIAGONAL), 1)
            steps = PATIENCE if experience.sparse is None else MOST_STEPS
            change, converged, experience.least_eigenvalue = conjugate_gradients(
                times, diagonal, residual, explained, accuracy, experience.least_eigenvalue, steps
            )
            values = values + change
            if converged:
                break
            if experience.sparse is not None:
                raise ConvergenceError
            self._complement = self._write_out()
            experience.sparse = self._complement is not None
        solution = np.empty_like(right)
        solution[self.span], solution[self.others] = self._eliminate(right[self.span], values)[0], values
        return solution

    def _times(self, values: Array) -> Array:
        return self._eliminate(None, values)[1]

    def _eliminate(self, right: Array | None, values: Array) -> tuple[Array, Array]:
        """The largest factor's effects a = (right - C values) / d, and C'a + B values. None stands for zeros."""
        width = values.shape[1]
        if self._held is None:
            whole = np.zeros((len(self.diagonal), width))
            whole[self.others] = values
            crossed = self.data.total(partial(normal_product, whole))[self.span] if values.any() else 0
            whole[self.span] = ((0 if right is None else right) - crossed) / self._own_diagonal[:, None]
            return whole[self.span], self.data.total(partial(normal_product, whole))[self.others]
        own = np.zeros((len(self._own_diagonal), width + -width % LANES))
        if right is not None:
            own[:, :width] = right
        sweep = partial(_eliminate_strip, self._own_diagonal, own, np.pad(values, ((0, 0), (0, -width % LANES))))
        return own[:, :width], packed(add_up(self.data.engine.map_here(sweep, self._held))[:, :width])

    @cached_property
    def _held(self) -> list[_Strip] | None:
        """A copy of the rows' codes and weights in this process, where it fits. A sweep then stays in the cache."""
        engine, size = self.data.engine, self.data.rows * (12 + 4 * self._other_factors)
        if not compiled.available or engine.remote or size > self._room / 2:
            return None
        engine.hold("the absorbed levels' links", size)
        return list(self._strips())

    def _strips(self) -> Iterator[_Strip]:
        """Levels are in the order of their hashes, so equal ranges have about equally many rows."""
        rows, levels = min(max(STRIP_ROWS, 8 * len(self.others)), self._room // BYTES_PER_ROW), len(self._own_diagonal)
        count = min(math.ceil(self.data.rows / rows), levels)
        for low, high in pairwise(levels * number // count for number in range(count + 1)):
            found = self.data.total(partial(_rows_in, self.first, self.span, slice(low, high)))
            own, others, weights = zip(*found, strict=True)
            codes = (packed(np.concatenate(each), np.int32) for each in (own, others))
            yield _Strip(slice(low, high), next(codes), next(codes), None if weights[0] is None else np.hstack(weights))

    def _write_out(self) -> Any:
        """S as a sparse matrix, or None if it is too large. Only a strip of the rows need be in memory at a time."""
        most, total = min(self._room // 24, MOST_ENTRIES_PER_ROW * max(self.data.rows, STRIP_ROWS)), 0
        form = partial(_part_of_complement, self._own_diagonal, len(self.others), self._room // 16)
        for part in self.data.engine.map_here(form, self._held) if self._held else map(form, self._strips()):
            if part is None or (total := part + total).nnz > most:
                return None
        return total
