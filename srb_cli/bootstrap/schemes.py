"""What is resampled: rows with pooled residuals, or rows with their own under random signs."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property, partial

from srb_cli.bootstrap.draws import Draws, PoolDraws, Seed, SignDraws
from srb_cli.bootstrap.folding import Folding
from srb_cli.bootstrap.products import Products, multiply, tile_slots
from srb_cli.bootstrap.residuals import Fitted, Residuals
from srb_cli.common.arrays import Array
from srb_cli.common.errors import InputError
from srb_cli.design.blocks import Block
from srb_cli.glm.fitting import Fit
from srb_cli.linalg.sums import GroupSums, Shape, Slots

RowWeights = Callable[[Block], Array]
# Blocks that go round the slots this often hand over far less than they read.
LAPS = 6


class Scheme(ABC):
    """A matrix with a row for each unit, B or S, and the draws that it is multiplied by."""

    units: int
    # S'S, or None where the rows are B's and that is the information.
    meat: Array | None = None
    # The draws' standard deviation.
    scale = 1.0

    def __init__(self, fit: Fit, residuals: Residuals) -> None:
        self.fit, self.residuals = fit, residuals

    def draws(self, seed: Seed, resamples: int) -> Draws:
        return SignDraws(seed, resamples)

    @cached_property
    def column_sums(self) -> Array:
        """B'1, for the mean of a resample's residuals."""
        data = self.fit.data
        return data.total(partial(_column_sums, Fitted(self.fit.model, self.fit.coefficients)))[data.basis.places]

    @abstractmethod
    def fold_shape(self, slots: int) -> Shape: ...

    @abstractmethod
    def fold(self, slots: int, signs: Seed | None) -> Slots:
        """Unit i is added into slot i mod b, under a random sign if a seed is given."""

    @abstractmethod
    def multiply(self, draws: Draws) -> Products:
        """With a slot for every unit: the classical bootstrap."""


def _column_sums(fitted: Fitted, block: Block) -> Array:
    return block.matrix.transposed_times(fitted.root_weights(block))


def _fold_block(weights: RowWeights, folding: Folding, block: Block) -> GroupSums:
    return folding.fold(block, weights(block))


def _multiply_block(weights: RowWeights, draws: Draws, block: Block) -> Products:
    scales, start = weights(block), block.first_row

    def project(first: int, values: Array) -> Array:
        rows = slice(first - start, first - start + len(values))
        return block.matrix.select(rows).project(scales[rows], values)

    return multiply(project, draws, range(start, start + len(scales)), tile_slots(draws, block.matrix.width))


class RowScheme(Scheme):
    def __init__(self, fit: Fit, residuals: Residuals, weights: RowWeights) -> None:
        super().__init__(fit, residuals)
        self.units, self._weights = fit.data.rows, weights

    def fold_shape(self, slots: int) -> Shape:
        return Folding.of(self.fit.data, slots, None).shape

    def fold(self, slots: int, signs: Seed | None) -> Slots:
        if (made := self.residuals.folds.pop((slots, signs), None)) is not None:
            return made
        self.residuals.folds.clear()
        data = self.fit.data.in_blocks_of(LAPS * slots)
        return data.total(partial(_fold_block, self._weights, Folding.of(data, slots, signs))).finish()

    def multiply(self, draws: Draws) -> Products:
        return self.fit.data.total(partial(_multiply_block, self._weights, draws))


class PooledScheme(RowScheme):
    def __init__(self, fit: Fit, residuals: Residuals) -> None:
        super().__init__(fit, residuals, Fitted(fit.model, fit.coefficients).root_weights)
        assert residuals.pool is not None
        self.pool, self.scale = residuals.pool, math.sqrt(residuals.variance)

    def draws(self, seed: Seed, resamples: int) -> Draws:
        return PoolDraws(seed, resamples, self.pool)

    def multiply(self, draws: Draws) -> Products:
        if self.fit.data.engine.remote and not self.pool.in_memory:
            raise InputError(
                "The classical bootstrap sends every worker all the residuals, and they do not fit in --memory. "
                "Raise it, or use --method srb with a smaller subsample."
            )
        return super().multiply(draws)


class RobustScheme(RowScheme):
    def __init__(self, fit: Fit, residuals: Residuals) -> None:
        super().__init__(fit, residuals, residuals.fitted.robust_weights)
        self.meat = residuals.meat
