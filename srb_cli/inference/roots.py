"""Roots: one number for how far a replicate lies from the estimate, and that number's quantiles."""

import math
from functools import cached_property
from statistics import NormalDist

import numpy as np

from srb_cli.bootstrap.srb import Operator, Replicates
from srb_cli.common.arrays import Array, row_lengths
from srb_cli.common.classes import structure
from srb_cli.results.fit import RootQuantile


@structure
class Sampled:
    """The estimates with their replicates, for the terms that have an estimate, in the user's order and units."""

    names: list[str]
    estimates: Array
    # beta* - beta_hat: (terms, resamples).
    deviations: Array
    # Times its transpose, the covariance in closed form.
    covariance_factor: Array
    pivots: Array

    @classmethod
    def of(cls, operator: Operator, replicates: Replicates) -> "Sampled":
        """From what an operator has drawn."""
        finite, names = operator.fit.finite, operator.basis.names
        estimates = operator.basis.to_user(operator.fit.solution.estimate)[finite]
        deviations, factor = map(operator.fit.of_finite_terms, (replicates.deviations, operator.covariance_factor))
        return cls([names[index] for index in finite], estimates, deviations, factor, replicates.pivots)

    @property
    def resamples(self) -> int:
        return self.deviations.shape[1]

    @cached_property
    def analytic_errors(self) -> Array:
        """Each term's standard deviation over the replicates as R grows."""
        return row_lengths(self.covariance_factor)

    def root(self, name: str) -> Array:
        """The root of this name for each resample. docs/method.md defines them."""
        if name == "pivot":
            return self.pivots
        if name == "l2":
            return np.linalg.norm(self.deviations, axis=0)
        sizes = np.abs(self.deviations)
        if name == "max-t":
            sizes /= np.where(self.analytic_errors > 0, self.analytic_errors, np.inf)[:, None]
        return sizes.max(axis=0, initial=0)


def quantiles(values: Array, levels: list[float]) -> list[Array]:
    """For each level, the quantiles along the last axis, interpolated as by R's default."""
    # NumPy's own takes several times as long as a sort, and imports masked arrays.
    ordered, indexes = np.sort(values, axis=-1), (neighbours(values.shape[-1], level) for level in levels)
    spoiled = np.where(np.isnan(ordered[..., -1]), np.nan, 0)
    return [
        interpolate(ordered[..., below], ordered[..., below + 1], fraction) + spoiled for below, fraction in indexes
    ]


def neighbours(count: int, level: float) -> tuple[int, float]:
    """The index of the order statistic below a quantile, and the fraction of the way to the next."""
    index = (count - 1) * min(max(level, 0), 1)
    below = min(int(index), count - 2)
    return below, index - below


def interpolate(low: Array, high: Array, fraction: float) -> Array:
    """The value a fraction of the way from `low` to `high`, either of which may be infinite."""
    with np.errstate(invalid="ignore"):
        return np.where((low == high) | (fraction == 0) | np.isinf(low), low, low + fraction * (high - low))


def fraction_below(values: Array, point: Array | float) -> Array:
    """The inverse of `quantiles`: the level at which the quantile of the values is the point."""
    point = np.asarray(point)[..., None]
    count, is_below = values.shape[-1], values < point
    below, above = np.where(is_below, values, -np.inf).max(axis=-1), np.where(is_below, np.inf, values).min(axis=-1)
    with np.errstate(invalid="ignore"):
        between = np.nan_to_num((point[..., 0] - below) / (above - below))
    return np.asarray(((is_below.sum(axis=-1) - 1 + between) / (count - 1)).clip(0, 1))


def fraction_beyond(values: Array, point: Array | float) -> Array:
    """Twice the smaller tail of the values at the point. Ties count for neither side."""
    return np.asarray(2 * (1 - np.maximum(fraction_below(values, point), fraction_below(-values, -point))))


def root_quantile(name: str, values: Array, level: float) -> RootQuantile:
    """A root's quantile. Its Monte Carlo error is read off the order statistics that bound it with 95% confidence."""
    normal, margin = NormalDist(), math.sqrt(level * (1 - level) / len(values))
    edge = 0.25 / len(values)
    centre = min(max(level, 2 * edge), 1 - 2 * edge)
    low, high = max(centre - 1.96 * margin, edge), min(centre + 1.96 * margin, 1 - edge)
    middle, below, above = map(float, quantiles(values, [level, low, high]))
    # The slope is taken against normal scores, on which a root's tail is nearly straight.
    slope = (above - below) / (normal.inv_cdf(high) - normal.inv_cdf(low))
    return RootQuantile(name, level, middle, slope * margin / normal.pdf(normal.inv_cdf(centre)))
