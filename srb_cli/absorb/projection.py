"""Solves D'WD a = b for the absorbed levels' dummies D, where the factors but the largest have few levels.

The largest factor's block of D'WD is diagonal. Eliminating it leaves the Schur complement, over the other levels.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from itertools import product

import numpy as np

from srb_cli.absorb.dummies import codes_of
from srb_cli.absorb.levels import Factors
from srb_cli.common.arrays import Array
from srb_cli.design.blocks import Block
from srb_cli.design.data import Data
from srb_cli.linalg.conjugate_gradients import Accuracy

# For the direct solution: the levels outside the largest factor, and the cells of their table with that factor.
MOST_OTHER_LEVELS, MOST_CELLS = 1000, 4_500_000
# Of the scaled matrix, with equal weights. A chain of a thousand levels has about 1e-6 over its rows a level.
SMALLEST_EIGENVALUE = 1e-12
# Stands for the weight of a level that has none. Its effect comes out as 0.
NO_WEIGHT = 1e-300


class Projection(ABC):
    def __init__(self, data: Data, factors: Factors, diagonal: Array, first: int) -> None:
        """W holds the weights of the data's blocks, `diagonal` is that of D'WD, and factor `first` is eliminated."""
        self.data, self.diagonal, self.first = data, diagonal, first
        self.span = factors.spans[self.first]
        self.others = np.r_[: self.span.start, self.span.stop : len(diagonal)]

    @abstractmethod
    def solve(self, right: Array, start: Array, accuracy: Accuracy) -> Array:
        """A solution a for each column b of `right`, (levels, k). `start` is a guess at it."""


def is_small(data: Data, factors: Factors) -> bool:
    """Whether `Direct` can hold the table of the largest factor's levels by all the others."""
    others = len(factors.keys) - max(factors.sizes)
    return others <= MOST_OTHER_LEVELS and others * max(factors.sizes) <= min(MOST_CELLS, data.engine.room("") // 128)


def other_codes(codes: Array, first: int, span: slice) -> Array:
    """The codes of all factors but the largest, counted without its levels, (factors - 1, rows)."""
    others = np.delete(codes, first, axis=0)
    others[first:] -= span.stop - span.start
    return others


def _tables(first: int, span: slice, size: int, block: Block) -> tuple[Array, Array]:
    codes, count = codes_of(block), span.stop - span.start
    own, others = codes[first] - span.start, other_codes(codes, first, span)

    def table(rows: Array, height: int) -> Array:
        weights = None if block.weights is None else np.tile(block.weights, len(others))
        return np.bincount((rows.astype(np.intp) * size + others).ravel(), weights, height * size).reshape(height, size)

    return table(own, count).astype(np.float64, copy=False), sum(
        (table(each, size) for each in others), np.zeros((size, size))
    )


def _exact_leverages(
    first: int, span: slice, own: Array, cross: Array, inverse: Array, codes: Array, weights: Array
) -> Array:
    levels, others = codes[first] - span.start, other_codes(codes, first, span)
    pairs = sum(inverse[one, other] for one, other in product(others, others))
    return np.asarray(weights * (own[levels] - 2 * cross[levels, others].sum(axis=0) + pairs))


class Direct(Projection):
    """Inverts the Schur complement as a dense matrix, which is exact however weak the links."""

    def __init__(self, data: Data, factors: Factors, diagonal: Array, rank: int | None) -> None:
        """With no `rank`, it is found from these weights, which should be equal."""
        super().__init__(data, factors, diagonal, int(np.argmax(factors.sizes)))
        table, square = data.total(partial(_tables, self.first, self.span, len(self.others)))
        self.fractions, scale = table / diagonal[self.span, None], diagonal[self.others] ** -0.5
        scale[diagonal[self.others] <= NO_WEIGHT] = 0
        values, vectors = np.linalg.eigh((square - table.T @ self.fractions) * scale * scale[:, None])
        kept = values > SMALLEST_EIGENVALUE
        kept[: 0 if rank is None else len(diagonal) - rank] = False
        self.rank = factors.sizes[self.first] + int(kept.sum())
        self.inverse = (root := vectors[:, kept] * scale[:, None] / np.sqrt(values[kept])) @ root.T

    def solve(self, right: Array, start: Array, accuracy: Accuracy) -> Array:
        solution = np.empty_like(right)
        solution[self.others] = self.inverse @ (right[self.others] - self.fractions.T @ right[self.span])
        solution[self.span] = right[self.span] / self.diagonal[self.span, None] - self.fractions @ solution[self.others]
        return solution

    def leverages(self) -> Callable[[Array, Array], Array]:
        """From rows' codes and weights to their leverages in D."""
        cross = self.fractions @ self.inverse
        own = 1 / self.diagonal[self.span] + np.einsum("ij,ij->i", cross, self.fractions)
        return partial(_exact_leverages, self.first, self.span, own, cross, self.inverse)
