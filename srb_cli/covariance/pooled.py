"""The pooled variance: one variance for all standardized residuals, so that the meat is the information times it."""

import math
from typing import NamedTuple

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.covariance.bread import FittedBlock
from srb_cli.covariance.robust import RobustScores
from srb_cli.glm.model import Model


@structure
class Moments:
    """A count, a mean, and the sums of the second to fourth powers about it. They add by Pébay's formulas (2008)."""

    count: float
    mean: np.float64
    sums: Array

    @classmethod
    def of(cls, values: Array, counts: Array | None = None) -> "Moments":
        """The moments of some values, each taken as often as its count says."""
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
        """The mean squared distance from the mean."""
        return float(self.sums[0]) / self.count

    @property
    def kurtosis(self) -> float:
        """The kurtosis in excess of a normal distribution's, and 0 for values that do not vary."""
        with np.errstate(all="ignore"):
            excess = float(self.count * self.sums[2] / self.sums[0] / self.sums[0] - 3)
        return excess if math.isfinite(excess) else 0.0


@structure
class Dominant:
    """The row that has the largest part in the standard errors, and the total of all parts. Adding keeps the larger."""

    part: float
    total: float
    position: int

    def __add__(self, other: "Dominant") -> "Dominant":
        larger = self if self.part >= other.part else other
        return Dominant(larger.part, self.total + other.total, larger.position)


class PoolSums(NamedTuple):
    """A summary of the pool, over the rows whose leverage is below 1."""

    moments: Moments
    precision: float
    dominant: Dominant


def implied_kurtosis(model: Model, dispersion: float, fitted: FittedBlock) -> Array | float:
    """The excess kurtosis that the family implies for each row's response, at this dispersion."""
    kurtosis, block = dispersion * model.family.kurtosis(fitted.rows.mean), fitted.block
    return kurtosis if block.weights is None else kurtosis / block.per_copy(block.weights)


@structure
class Pooling:
    """How the pool is made. See "From the fit to the residuals" in docs/method.md."""

    model: Model
    # Whether each residual counts by how well it measures the variance, judged at this rough dispersion.
    weighted: bool
    dispersion: float
    # Whether the errors come from the rows' own scores. A row then counts by how far it moves the estimates.
    wild: bool

    def residuals(self, fitted: FittedBlock) -> tuple[Array, PoolSums]:
        """Each row's standardized Pearson residual, weighted but not yet centred, and the block's summary."""
        block, usable = fitted.block, slice(None) if fitted.leverage_factors.min() > 0 else fitted.leverage_factors > 0
        counts = None if block.counts is None else block.counts[usable]
        residuals, precision = RobustScores().weights(fitted) / self.model.root_weights(fitted.rows), 0.0
        parts = fitted.own_leverages * residuals**2 if self.wild else None
        if self.weighted:
            # A squared residual has the variance 2 + kurtosis.
            kurtosis = np.maximum(implied_kurtosis(self.model, self.dispersion, fitted), 0)
            precisions = np.broadcast_to(1 / (2 + kurtosis), len(residuals))
            residuals *= np.sqrt(precisions)
            precision = float(precisions[usable].sum() if counts is None else precisions[usable] @ counts)
        moments = Moments.of(residuals[usable], counts)
        parts = (residuals - moments.mean) ** 2 if parts is None else parts
        dominant = Dominant(float(parts[top := int(parts.argmax())]), block.counted_sum(parts), block.first_row + top)
        return residuals, PoolSums(moments, precision, dominant)

    def variance(self, sums: PoolSums) -> float:
        """The pooled variance, s^2, from the summary of all rows."""
        return sums.moments.variance * (sums.moments.count / sums.precision if self.weighted else 1)
