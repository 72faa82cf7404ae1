"""Solves D'WD a = b for the absorbed levels' dummies D. The rows' weights are those of the data's blocks."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property, lru_cache, partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from srb_cli import compiled
from srb_cli.absorb.levels import Factors, codes_of
from srb_cli.common.arrays import Array, packed, packed_or_none
from srb_cli.compiled import routines
from srb_cli.design.blocks import Block
from srb_cli.design.data import Data
from srb_cli.glm.convergence import ConvergenceError

# For the direct solution: the levels outside the largest factor, and the cells of their table with that factor.
MOST_OTHER_LEVELS, MOST_CELLS = 1000, 4_500_000
# Of the scaled matrix, with equal weights. A chain of a thousand levels has about 1e-6 over its rows a level.
SMALLEST_EIGENVALUE = 1e-12
MOST_STEPS = 20_000
# As a fraction of a column's sum of squares: the least error that is sought, and a residual that is rounding.
LEAST_ERROR, ROUNDING = 1e-18, 1e-28


class Accuracy(NamedTuple):
    """For each column: its sum of squares, and the squared error allowed as a fraction of what D explains or leaves."""

    totals: Array
    of_explained: Array
    of_left: Array


@lru_cache(1)
def _ones(bits: int) -> Array:
    return np.ones(1 << bits)


def dummies(levels: int, block: Block) -> Any:
    """D, on the block's own codes."""
    from scipy.sparse import csr_array

    codes, matrix = codes_of(block).T, csr_array((len(block.response), levels))
    # Set directly, as the constructor would check and copy them.
    matrix.indices, matrix.data = codes.ravel(), _ones(codes.size.bit_length())[: codes.size]
    matrix.indptr = np.arange(0, codes.size + 1, codes.shape[1], dtype=np.int32)
    return matrix


def _times(values: Array, block: Block) -> Array:
    if compiled.available:
        codes, weights = packed(codes_of(block).T, np.int32), packed_or_none(block.weights)
        routines.add_level_products(
            codes, codes.shape, weights, packed(values), values.shape, result := np.zeros(values.shape)
        )
        return result
    matrix = dummies(len(values), block)
    rows = matrix @ values
    return np.asarray(
        matrix.T @ (rows if block.weights is None else np.multiply(rows, block.weights[:, None], out=rows))
    )


class Projection(ABC):
    def __init__(self, data: Data, factors: Factors, diagonal: Array) -> None:
        self.data, self.factors, self.diagonal = data, factors, diagonal
        self.first = int(np.argmax(factors.sizes))

    def times(self, values: Array) -> Array:
        return self.data.total(partial(_times, np.ascontiguousarray(values)))

    @abstractmethod
    def solve(self, right: Array, start: Array | None, accuracy: Accuracy) -> Array:
        """A column for each right-hand side."""


def is_small(data: Data, factors: Factors) -> bool:
    others = len(factors.keys) - max(factors.sizes)
    return others <= MOST_OTHER_LEVELS and others * max(factors.sizes) <= min(MOST_CELLS, data.engine.room("") // 128)


def _other_codes(codes: Array, first: int, span: slice) -> Array:
    """Counted without the largest factor's levels."""
    others = np.delete(codes, first, axis=0).astype(np.intp)
    others[first:] -= span.stop - span.start
    return others


def _tables(first: int, span: slice, size: int, block: Block) -> tuple[Array, Array]:
    codes, count = codes_of(block), span.stop - span.start
    own, others = (codes[first] - span.start).astype(np.intp), _other_codes(codes, first, span)

    def table(rows: Array, height: int) -> Array:
        weights = None if block.weights is None else np.tile(block.weights, len(others))
        return np.bincount((rows * size + others).ravel(), weights, height * size).reshape(height, size)

    return table(own, count).astype(np.float64, copy=False), sum(
        (table(each, size) for each in others), np.zeros((size, size))
    )


def _exact_leverages(
    first: int, span: slice, own: Array, cross: Array, inverse: Array, codes: Array, weights: Array
) -> Array:
    levels, others = codes[first] - span.start, _other_codes(codes, first, span)
    pairs = sum(inverse[one, other] for one, other in product(others, others))
    return np.asarray(weights * (own[levels] - 2 * cross[levels, others].sum(axis=0) + pairs))


class Direct(Projection):
    """The largest factor's block is diagonal. Eliminating it leaves a small matrix, however weak the links."""

    def __init__(self, data: Data, factors: Factors, diagonal: Array, rank: int | None) -> None:
        """With no `rank`, it is found from these weights, which should be equal."""
        super().__init__(data, factors, diagonal)
        self.span = factors.spans[self.first]
        self.others = np.r_[: self.span.start, self.span.stop : len(diagonal)]
        table, square = data.total(partial(_tables, self.first, self.span, len(self.others)))
        self.fractions, scale = table / diagonal[self.span, None], diagonal[self.others] ** -0.5
        values, vectors = np.linalg.eigh((square - table.T @ self.fractions) * scale * scale[:, None])
        kept = values > SMALLEST_EIGENVALUE
        kept[: 0 if rank is None else len(diagonal) - rank] = False
        self.rank = factors.sizes[self.first] + int(kept.sum())
        self.inverse = (root := vectors[:, kept] * scale[:, None] / np.sqrt(values[kept])) @ root.T

    def solve(self, right: Array, start: Array | None, accuracy: Accuracy) -> Array:
        solution = np.empty_like(right)
        solution[self.others] = self.inverse @ (right[self.others] - self.fractions.T @ right[self.span])
        solution[self.span] = right[self.span] / self.diagonal[self.span, None] - self.fractions @ solution[self.others]
        return solution

    def leverages(self) -> Callable[[Array, Array], Array]:
        """From rows' codes and weights to their leverages in D."""
        cross = self.fractions @ self.inverse
        own = 1 / self.diagonal[self.span] + np.einsum("ij,ij->i", cross, self.fractions)
        return partial(_exact_leverages, self.first, self.span, own, cross, self.inverse)


class ConjugateGradients(Projection):
    """Hestenes and Stiefel's (1952), preconditioned by the levels' weights. A step is one pass over the rows."""

    # The least eigenvalue that any solution has met. One that starts near its end would not meet it again.
    least_eigenvalue = math.inf

    @cached_property
    def _reciprocals(self) -> Array:
        return 1 / self.diagonal[:, None]

    def solve(self, right: Array, start: Array | None, accuracy: Accuracy) -> Array:
        solution = np.zeros_like(right) if start is None else start.copy()
        residual = right.copy() if start is None or not start.any() else right - self.times(start)
        explained, direction = _dots(solution, right + residual), residual * self._reciprocals
        sizes, live, moved = _dots(residual, direction), np.arange(right.shape[1]), np.zeros_like(right)
        spectrum = _Spectrum(len(live))
        for _ in range(MOST_STEPS):
            totals, of_explained, of_left = (each[live] for each in accuracy)
            allowed = np.maximum.reduce(
                [of_explained * explained, of_left * (totals - explained), LEAST_ERROR * totals]
            )
            # The squared error is at most the residual's size over the least eigenvalue.
            going = np.array([
                size > ROUNDING * total
                and not (size < error * self.least_eigenvalue and spectrum.exceeds(column, size / error))
                for column, size, total, error in zip(live.tolist(), sizes, totals, allowed, strict=True)
            ])  # fmt: skip
            if not going.all():
                solution[:, live[~going]] += moved[:, ~going]
                residual, direction, moved = (each.compress(going, axis=1) for each in (residual, direction, moved))
                live, sizes, explained = live[going], sizes[going], explained[going]
                if not len(live):
                    self.least_eigenvalue = min(self.least_eigenvalue, spectrum.least())
                    return solution
            image = self.times(direction)
            lengths = sizes / _dots(direction, image)
            residual -= np.multiply(image, lengths, out=image)
            moved += np.multiply(direction, lengths, out=image)
            scaled = np.multiply(residual, self._reciprocals, out=image)
            explained, ratios = explained + lengths * sizes, (following := _dots(residual, scaled)) / sizes
            direction *= ratios
            direction += scaled
            sizes = following
            spectrum.add(live, lengths, ratios)
        raise ConvergenceError


def _dots(first: Array, second: Array) -> Array:
    """Column by column. For a few columns, BLAS's whole product is the quicker."""
    return (first.T @ second).diagonal().copy() if first.shape[1] < 16 else np.einsum("ij,ij->j", first, second)


class _Spectrum:
    """The steps' own coefficients make Lanczos's matrix, whose least eigenvalue falls toward that of D'WD."""

    def __init__(self, columns: int) -> None:
        self._steps: list[list[tuple[float, float]]] = [[] for _ in range(columns)]
        self._least = np.ones(columns)

    def add(self, columns: Array, lengths: Array, ratios: Array) -> None:
        if not (lengths > 0).all():
            raise ConvergenceError
        for column, length, ratio in zip(columns, lengths.tolist(), ratios.tolist(), strict=True):
            self._steps[column].append((length, ratio))

    def least(self) -> float:
        """To within a factor of 2, from below."""
        column, bound = max(range(len(self._steps)), key=lambda column: len(self._steps[column])), 1.0
        while self._steps[column] and bound > ROUNDING and not self.exceeds(column, bound):
            bound /= 2
        return bound

    def exceeds(self, column: int, bound: float) -> bool:
        """By Sturm's rule, all pivots of the matrix less the bound are then above 0."""
        if bound >= self._least[column] or not self._steps[column]:
            return False
        pivot, last_length, last_ratio = 1.0, 1.0, 0.0
        for length, ratio in self._steps[column]:
            pivot = 1 / length + last_ratio / last_length - bound - last_ratio / last_length**2 / pivot
            if pivot <= 0:
                self._least[column] = bound
                return False
            last_length, last_ratio = length, ratio
        return True
