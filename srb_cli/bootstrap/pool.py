"""The pool of residuals: how they are weighted, and the sums of them that the calibrated fold draws from."""

import math

import numpy as np

from srb_cli.bootstrap.draws import TABLE, Seed, stream
from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.design.blocks import Block
from srb_cli.glm.families import Family
from srb_cli.glm.links import Mean

# Enough that the table's own excess kurtosis is right to 0.02, and few enough for the processor's cache.
TABLE_SIZE = 2**16
# Sums of more than this are as near to normal as the table can show.
MOST_TERMS = 2**20


def implied_kurtosis(family: Family, dispersion: float, block: Block, mean: Mean) -> Array | float:
    kurtosis = dispersion * family.kurtosis(mean)
    return kurtosis if block.weights is None else kurtosis / block.per_copy(block.weights)


def precisions(family: Family, dispersion: float, block: Block, mean: Mean) -> Array:
    """u = 1 / (2 + k), which is one over the variance of a squared residual: how well it measures the variance."""
    kurtosis = implied_kurtosis(family, dispersion, block, mean)
    return np.broadcast_to(1 / (2 + np.maximum(kurtosis, 0)), len(block.response))


@structure
class Moments:
    """A count, a mean, and the sums of the second to fourth powers about it. They add by Pébay's formulas (2008)."""

    count: float
    mean: np.float64
    sums: Array

    @classmethod
    def of(cls, values: Array, counts: Array | None = None) -> "Moments":
        count, total = (len(values), values.sum()) if counts is None else (counts.sum(), counts @ values)
        centred = values - (mean := total / max(count, 1))
        squares = centred * centred
        counted = squares if counts is None else squares * counts
        return cls(count, mean, np.array([counted.sum(), counted @ centred, counted @ squares]))

    def _about(self, mean: np.float64) -> Array:
        (second, third, _), gap = self.sums, self.mean - mean
        shift = np.array([0, 3 * gap * second, 4 * gap * third + 6 * gap**2 * second])
        return self.sums + shift + self.count * gap ** np.arange(2, 5)

    def __add__(self, other: "Moments") -> "Moments":
        count = self.count + other.count
        mean = self.mean + (other.mean - self.mean) * (other.count / max(count, 1))
        with np.errstate(all="ignore"):
            return Moments(count, mean, self._about(mean) + other._about(mean))

    @property
    def variance(self) -> float:
        return float(self.sums[0]) / self.count

    @property
    def kurtosis(self) -> float:
        """In excess of a normal distribution's."""
        with np.errstate(all="ignore"):
            excess = float(self.count * self.sums[2] / self.sums[0] / self.sums[0] - 3)
        return excess if math.isfinite(excess) else 0.0


def partial_sum_count(rows: int, slots: int) -> int:
    """Into how many signed sums the residuals are folded: of equal length, and no fewer than the slots."""
    return math.ceil(rows / max(min(math.ceil(rows / TABLE_SIZE), rows // slots), 1))


def summed_table(values: Array, terms: float, deviation: float, seed: Seed) -> Array:
    """Sums of `terms` of the values under random signs, scaled to a standard deviation.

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
        share = (1 - math.sqrt(2 / step - 1)) / 2
        table = math.sqrt(1 - share) * table + math.sqrt(share) * signed(random.permutation(table))
        terms /= step
    table -= table.mean()
    return table * (deviation / (table.std() or 1))
