"""What is resampled: rows with pooled residuals, or rows with their own under random signs."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np

from srb_cli.bootstrap.draws import Draws, PoolDraws, Seed, SignDraws, TableDraws, fold_signs
from srb_cli.bootstrap.pool import summed_table
from srb_cli.bootstrap.products import Products, multiply, tile_slots
from srb_cli.bootstrap.residuals import Fitted, Residuals
from srb_cli.common.arrays import Array
from srb_cli.design.blocks import Block
from srb_cli.design.data import Data
from srb_cli.glm.fit import Fit
from srb_cli.linalg.sums import GroupSums, Shape, Slots

RowWeights = Callable[[Block], Array]
# Blocks that go round the slots this often hand over far less than they read.
LAPS = 6


class Scheme(ABC):
    """A matrix with a row for each unit, B or S, and the draws that it is multiplied by."""

    units: int
    # The units, if counted rows were written out.
    observations: int
    # S'S, or None where the rows are B's and that is the information.
    meat: Array | None = None
    # The draws' standard deviation.
    scale = 1.0
    # Whether no unit's own draw gives its covariance, so that there is no classical bootstrap.
    calibrated_only = False
    # The clusters of each kind, and whether a covariance that was not positive has been repaired.
    counts: Sequence[int] = ()
    repaired = False

    def __init__(self, fit: Fit, residuals: Residuals) -> None:
        self.fit, self.residuals = fit, residuals

    def unit_draws(self, seed: Seed, resamples: int) -> Draws:
        """A row that stands for several draws their sum."""
        if self.observations > self.units:
            return TableDraws(seed, resamples, self.summed_table(self.units, seed))
        return self.single_draws(seed, resamples)

    def single_draws(self, seed: Seed, resamples: int) -> Draws:
        return SignDraws(seed, resamples)

    def summed_table(self, slots: int, seed: Seed) -> Array:
        """Sums of as many single draws as a slot has units."""
        return summed_table(np.ones(1), self.observations / slots, 1.0, seed)

    @cached_property
    def column_sums(self) -> Array:
        """B'1, for the mean of a resample's residuals."""
        data = self.fit.data
        return data.total(partial(_column_sums, Fitted(self.fit.model, self.fit.coefficients)))[data.basis.indexes]

    @abstractmethod
    def fold_shape(self, slots: int) -> Shape: ...

    @abstractmethod
    def fold(self, slots: int, signs: Seed | None) -> Slots:
        """Unit i is added into slot i mod b, under a random sign if a seed is given."""

    @abstractmethod
    def multiply(self, draws: Draws) -> Products:
        """With a slot for every unit: the classical bootstrap."""


def row_fold_shape(data: Data, slots: int) -> Shape:
    return Shape.of(slots, data.rows, data.basis.dense_width, data.basis.sizes)


def _column_sums(fitted: Fitted, block: Block) -> Array:
    return block.matrix.transposed_times(fitted.root_weights(block))


def _fold_block(weights: RowWeights, shape: Shape, signs: Seed | None, block: Block) -> GroupSums:
    scales = weights(block)
    scales = scales if signs is None else scales * fold_signs(signs, block.first_row, len(scales))
    return GroupSums.folding(shape, block.matrix, scales, block.first_row)


def _multiply_block(weights: RowWeights, draws: Draws, block: Block) -> Products:
    scales, start = weights(block), block.first_row

    def project(first: int, values: Array) -> Array:
        rows = slice(first - start, first - start + len(values))
        return block.matrix.select(rows).project(scales[rows], values)

    return multiply(project, draws, range(start, start + len(scales)), tile_slots(draws, block.matrix.width))


class RowScheme(Scheme):
    def __init__(self, fit: Fit, residuals: Residuals, weights: RowWeights) -> None:
        super().__init__(fit, residuals)
        self.units, self.observations, self._weights = fit.data.rows, fit.data.observations, weights

    def fold_shape(self, slots: int) -> Shape:
        return row_fold_shape(self.fit.data, slots)

    def fold(self, slots: int, signs: Seed | None) -> Slots:
        made = self.residuals.fold
        if made is not None and (made.shape.groups, self.residuals.request.seed) == (slots, signs):
            return made
        data = self.fit.data.in_blocks_of(LAPS * slots)
        return data.total(partial(_fold_block, self._weights, self.fold_shape(slots), signs)).finish()

    def multiply(self, draws: Draws) -> Products:
        return self.fit.data.total(partial(_multiply_block, self._weights, draws))


class PooledScheme(RowScheme):
    def __init__(self, fit: Fit, residuals: Residuals) -> None:
        super().__init__(fit, residuals, Fitted(fit.model, fit.coefficients).root_weights)
        self.scale = math.sqrt(residuals.variance)

    def single_draws(self, seed: Seed, resamples: int) -> Draws:
        assert self.residuals.pool is not None
        return PoolDraws(seed, resamples, self.residuals.pool)

    def summed_table(self, slots: int, seed: Seed) -> Array:
        sums = self.residuals.partial_sums
        assert sums is not None
        return summed_table(sums, len(sums) / slots * (self.observations / self.units), self.scale, seed)

    def multiply(self, draws: Draws) -> Products:
        if isinstance(draws, PoolDraws):
            self.fit.data.engine.check_fractionable(draws.pool)
        return super().multiply(draws)


class RobustScheme(RowScheme):
    """The wild bootstrap of the scores (Kline and Santos, 2012)."""

    def __init__(self, fit: Fit, residuals: Residuals) -> None:
        super().__init__(fit, residuals, residuals.fitted.robust_weights)
        self.meat = residuals.meat
