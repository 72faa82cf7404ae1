"""What is resampled: rows with pooled residuals, or rows with their own under random signs."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np

from srb_cli.bootstrap.draws import Draws, PoolDraws, Seed, SignDraws, TableDraws, fold_signs
from srb_cli.bootstrap.pool import Pool, summed_table
from srb_cli.bootstrap.products import Products, multiply, tile_slots
from srb_cli.common.arrays import Array
from srb_cli.covariance.bread import Bread, FittedBlock, fit_sandwich
from srb_cli.covariance.clustered import ROWS_PER_GROUP
from srb_cli.covariance.robust import RobustScores
from srb_cli.design.blocks import Block
from srb_cli.design.data import Data
from srb_cli.glm.fit import Fit
from srb_cli.linalg.sums import GroupSums, Shape, Slots
from srb_cli.linalg.symmetric import Symmetric
from srb_cli.results.fit import SurveySummary

RowWeights = Callable[[Block], Array]


class Scheme(ABC):
    """A matrix with a row for each unit, B or S, and its draws. A unit is a row or a cluster."""

    units: int
    # The units, if counted rows were written out.
    observations: int
    # S'S in parameters, or None where the rows are those of B, whose B'B is the information.
    meat: Array | None = None
    # The draws' standard deviation.
    scale = 1.0
    # Whether no unit's own draw gives its covariance, so that there is no classical bootstrap.
    calibrated_only = False
    # The number of clusters in each clustering dimension.
    counts: Sequence[int] = ()
    # For a survey: its strata, its units and their degrees of freedom, among the rows used.
    survey: SurveySummary | None = None

    def __init__(self, fit: Fit, pool: Pool) -> None:
        self.fit, self.pool = fit, pool

    def unit_draws(self, seed: Seed, resamples: int) -> Draws:
        """One draw for each unit. A counted row draws the sum of as many single draws as it stands for."""
        if self.observations > self.units:
            return TableDraws(seed, resamples, self.summed_table(self.units, seed))
        return self.single_draws(seed, resamples)

    def single_draws(self, seed: Seed, resamples: int) -> Draws:
        """Draws for units that stand for themselves alone."""
        return SignDraws(seed, resamples)

    def summed_table(self, slots: int, seed: Seed) -> Array:
        """A table to draw from, whose entries are sums of as many single draws as a slot has units."""
        return summed_table(np.ones(1), self.observations / slots, 1.0, seed)

    @cached_property
    def column_sums(self) -> Array:
        """B'1 in parameters, which gives the mean of a resample's residuals."""
        data = self.fit.data
        return data.total(partial(_column_sums, Bread.of(self.fit)))[data.basis.indexes]

    @abstractmethod
    def fold_shape(self, slots: int) -> Shape:
        """The shape of the fold with so many slots, which says what memory it takes."""

    @abstractmethod
    def fold(self, slots: int, signs: Seed | None) -> Slots:
        """The fold T, in block columns: unit i is added into slot i mod b, under a random sign if a seed is given."""

    @abstractmethod
    def multiply(self, draws: Draws) -> Products:
        """The matrix, transposed, times one draw for every unit: the classical bootstrap."""


def row_fold_shape(data: Data, slots: int) -> Shape:
    """The shape of the fold of these rows into so many slots."""
    return Shape.of(slots, data.rows, data.basis.dense_width, data.basis.sizes)


def _column_sums(bread: Bread, block: Block) -> Array:
    return block.matrix.transposed_times(bread.root_weights(block))


def _fold_block(weights: RowWeights, shape: Shape, signs: Seed | None, block: Block) -> GroupSums:
    return _fold_rows(block, weights(block), shape, signs)


def _fold_rows(block: Block, scales: Array, shape: Shape, signs: Seed | None) -> GroupSums:
    scales = scales if signs is None else scales * fold_signs(signs, block.first_row, len(scales))
    return GroupSums.folding(shape, block.matrix, scales, block.first_row)


def fold_in_leverage_pass(
    bread: Bread, scores: RobustScores | None, shape: Shape, signs: Seed, fitted: FittedBlock
) -> GroupSums:
    """The block's part of the signed fold of S, or without `scores` of B. Made here, it needs no pass of its own."""
    scales = scores.weights(fitted) if scores else bread.model.root_weights(fitted.rows)
    return _fold_rows(fitted.block, scales, shape, signs)


def _score_weights(bread: Bread, scores: RobustScores, block: Block) -> Array:
    return scores.weights(bread.fitted(block))


def _multiply_block(weights: RowWeights, draws: Draws, block: Block) -> Products:
    scales, start = weights(block), block.first_row

    def project(first: int, values: Array) -> Array:
        rows = slice(first - start, first - start + len(values))
        return block.matrix.select(rows).project(scales[rows], values)

    return multiply(project, draws, range(start, start + len(scales)), tile_slots(draws, block.matrix.width))


class RowScheme(Scheme):
    """The units are the rows. `folds` has those that are made already, by their slots and the seed of their signs."""

    def __init__(self, fit: Fit, pool: Pool, weights: RowWeights) -> None:
        super().__init__(fit, pool)
        self.units, self.observations, self._weights = fit.data.rows, fit.data.observations, weights
        self.folds: dict[tuple[int, Seed | None], Slots] = {}

    def fold_shape(self, slots: int) -> Shape:
        return row_fold_shape(self.fit.data, slots)

    def fold(self, slots: int, signs: Seed | None) -> Slots:
        if (slots, signs) in self.folds:
            return self.folds[slots, signs]
        data = self.fit.data.in_blocks_of(ROWS_PER_GROUP * slots)
        return data.total(partial(_fold_block, self._weights, self.fold_shape(slots), signs)).finish()

    def multiply(self, draws: Draws) -> Products:
        return self.fit.data.total(partial(_multiply_block, self._weights, draws))


class PooledScheme(RowScheme):
    """The residual bootstrap: the rows of B, times draws from the pool."""

    # In block columns, if the leverage pass summed it.
    observed_information: Symmetric | None = None

    def __init__(self, fit: Fit, pool: Pool, robust_meat: Array | None) -> None:
        """`robust_meat` is S'S in parameters, if it was made. It gives `robust`, under the fit's own information."""
        super().__init__(fit, pool, Bread.of(fit).root_weights)
        self.scale = math.sqrt(pool.variance)
        self.robust = None if robust_meat is None else fit_sandwich(fit, robust_meat)

    def single_draws(self, seed: Seed, resamples: int) -> Draws:
        assert self.pool.residuals is not None
        return PoolDraws(seed, resamples, self.pool.residuals)

    def summed_table(self, slots: int, seed: Seed) -> Array:
        sums = self.pool.signed_sums
        assert sums is not None
        return summed_table(sums, len(sums) / slots * (self.observations / self.units), self.scale, seed)

    def multiply(self, draws: Draws) -> Products:
        if isinstance(draws, PoolDraws):
            self.fit.data.engine.check_fractionable(draws.pool)
        return super().multiply(draws)


class RobustScheme(RowScheme):
    """The wild bootstrap of the scores (Kline and Santos, 2012)."""

    def __init__(self, fit: Fit, pool: Pool, bread: Bread, scores: RobustScores, meat: Array) -> None:
        super().__init__(fit, pool, partial(_score_weights, bread, scores))
        self.meat = meat
