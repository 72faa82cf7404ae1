"""The pool of residuals that the bootstrap draws from: whole for single draws, and as sums for the calibrated fold."""

import math
from typing import NamedTuple

import numpy as np

from srb_cli.bootstrap.draws import TABLE, Seed, fold_signs, stream
from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.covariance.bread import FittedBlock
from srb_cli.covariance.pooled import Dominant, Pooling, PoolSums
from srb_cli.engine.vectors import Vector
from srb_cli.linalg.matrix import Matrix
from srb_cli.linalg.sums import GroupSums, Shape

# Enough that the table's own excess kurtosis is right to 0.02, and few enough for the processor's cache.
TABLE_SIZE = 2**16
# Sums of more than this are as near to normal as the table can show.
MOST_TERMS = 2**20


class PoolPart(NamedTuple):
    """What some blocks add to the pool."""

    sums: PoolSums
    residuals: list[Array] | None
    signed_sums: GroupSums | None


@structure
class Pool:
    # The rows whose leverage is below 1, and their residuals' variance and excess kurtosis.
    size: int
    variance: float
    kurtosis: float
    # Whether that variance is the family's own, and so owes nothing to the residuals.
    fixed_variance: bool
    dominant: Dominant
    # If they were asked for: every residual, centred and scaled; and their sums under random signs.
    residuals: Vector | None
    signed_sums: Array | None


@structure
class PoolRequest:
    """What the leverage pass is to keep of the pool."""

    pooling: Pooling
    seed: Seed
    whole: bool
    signed_sums: int

    def summarize(self, fitted: FittedBlock) -> PoolPart:
        """The block's part of the pool."""
        (residuals, sums), block, signed_sums = self.pooling.residuals(fitted), fitted.block, None
        if self.signed_sums:
            scales = fold_signs(self.seed, block.first_row, len(residuals))
            scales = scales if fitted.leverage_factors.min() > 0 else scales * (fitted.leverage_factors > 0)
            scales = scales if block.counts is None else scales * np.sqrt(block.counts)
            # The signs are summed too, as the pool's mean is not known yet.
            shape, both = Shape(self.signed_sums, 2, (), ()), Matrix(True, residuals[None], [])
            signed_sums = GroupSums.folding(shape, both, scales, block.first_row)
        return PoolPart(sums, [residuals[fitted.leverage_factors > 0]] if self.whole else None, signed_sums)

    def finish(self, total: PoolPart, residuals: Vector | None, fixed_variance: float | None) -> Pool:
        """The pool from the sum of all parts, scaled to `fixed_variance` if one is given."""
        moments, mean = total.sums.moments, float(total.sums.moments.mean)
        variance = self.pooling.variance(total.sums) if fixed_variance is None else fixed_variance
        if residuals is not None:
            residuals.standardize(mean, math.sqrt(variance / moments.variance) if moments.variance else 1.0)
        sums = None if total.signed_sums is None else np.array([-mean, 1]) @ total.signed_sums.finish().dense
        fixed = fixed_variance is not None
        return Pool(int(moments.count), variance, moments.kurtosis, fixed, total.sums.dominant, residuals, sums)


def partial_sum_count(rows: int, slots: int) -> int:
    """The number of signed sums that the residuals are folded into: of equal length, and no fewer than the slots."""
    return math.ceil(rows / max(min(math.ceil(rows / TABLE_SIZE), rows // slots), 1))


def summed_table(values: Array, terms: float, deviation: float, seed: Seed) -> Array:
    """A table of sums, each of `terms` of the values under random signs, scaled to a standard deviation.

    Each round adds the table to a shuffled copy of itself, which halves its excess kurtosis. A last, uneven round
    serves where `terms` is no power of two.
    """
    terms = min(terms, MOST_TERMS)
    # Signed sums that were made for a larger b are first added up, which keeps the table short.
    if (group := min(math.ceil(len(values) / TABLE_SIZE), int(terms))) > 1:
        values, terms = np.add.reduceat(values, np.arange(0, len(values), group)), terms / group
    random, size = stream(seed, TABLE), max(TABLE_SIZE, 1 << (len(values) - 1).bit_length())

    def signed(table: Array) -> Array:
        return table * (1 - 2 * random.integers(0, 2, size, np.int8))

    table = signed(np.tile(values, size // len(values) + 1)[:size])
    while terms > 1:
        step = min(terms, 2)
        fraction = (1 - math.sqrt(2 / step - 1)) / 2
        table = math.sqrt(1 - fraction) * table + math.sqrt(fraction) * signed(random.permutation(table))
        terms /= step
    table -= table.mean()
    return table * (deviation / (table.std() or 1))
