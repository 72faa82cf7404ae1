"""Response distributions. A new one is a class here and an entry in FAMILIES."""

import math
from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.design.blocks import Block
from srb_cli.glm.links import Mean
from srb_cli.glm.special import log_factorial, log_rising


def _times_log_ratio(top: Array, bottom: Array) -> Array:
    """top * log(top / bottom), and 0 where top is."""
    return top * np.log((top + (top == 0)) / bottom)


def _power(values: Array, exponent: float) -> Array:
    """Of values above 0. NumPy's own takes three times as long, but for a few exponents."""
    if exponent in (-1, 0, 0.5, 1, 2):
        return values**exponent
    if exponent in (-0.5, 1.5):
        return 1 / np.sqrt(values) if exponent < 0 else values * np.sqrt(values)
    return np.asarray(np.exp(exponent * np.log(values)))


@structure
class Family(ABC):
    name: ClassVar[str]
    # The default comes first.
    links: ClassVar[tuple[str, ...]]
    # The link whose slope equals the variance.
    canonical: ClassVar[str | None] = None
    means: ClassVar[tuple[float, float]] = (0.0, math.inf)
    estimates_dispersion: ClassVar[bool] = True

    @property
    def edges(self) -> tuple[float, ...]:
        """The ends of the mean's range that a response can take."""
        return ()

    @abstractmethod
    def variance(self, mean: Mean) -> Array: ...

    @abstractmethod
    def variance_slope(self, mean: Mean) -> Array | float: ...

    @abstractmethod
    def kurtosis(self, mean: Mean) -> Array | float:
        """V'^2 / V + V'': a response's excess kurtosis at unit dispersion."""

    @abstractmethod
    def deviance(self, response: Array, mean: Mean) -> Array:
        """Of each row, before weighting."""

    def saturated_log_likelihood(self, block: Block, dispersion: float) -> float:
        """R's `logLik` where each mean is its response; NaN where there is none. The deviance gives the rest."""
        return math.nan

    def likelihood_dispersion(self, deviance: float, rows: int, weight: float) -> float:
        """The estimate that R puts into the likelihood."""
        return deviance / weight

    def residual(self, response: Array, mean: Mean) -> Array:
        return response - mean.value


@structure
class Gaussian(Family):
    name = "linear"
    links = ("identity", "log", "inverse", "sqrt")
    canonical = "identity"
    means = (-math.inf, math.inf)

    def variance(self, mean: Mean) -> Array:
        return np.ones_like(mean.value)

    def variance_slope(self, mean: Mean) -> float:
        return 0.0

    def kurtosis(self, mean: Mean) -> float:
        return 0.0

    def deviance(self, response: Array, mean: Mean) -> Array:
        return (response - mean.value) ** 2

    def likelihood_dispersion(self, deviance: float, rows: int, weight: float) -> float:
        return deviance / rows

    def saturated_log_likelihood(self, block: Block, dispersion: float) -> float:
        weights = np.ones(len(block.response)) if block.weights is None else block.per_copy(block.weights)
        return block.counted_sum(np.log(weights / (2 * math.pi * dispersion))) / 2


@structure
class Binomial(Family):
    name = "binomial"
    links = ("logit", "probit", "cloglog", "log", "identity")
    canonical = "logit"
    means = (0.0, 1.0)
    estimates_dispersion = False
    # Whether every response is known to be 0 or 1, which saves three logarithms a row.
    binary: bool = False
    # Whether any row has more than one trial. If none has, R takes the weights for trials.
    grouped: bool = False

    @property
    def edges(self) -> tuple[float, ...]:
        return (0.0, 1.0)

    def variance(self, mean: Mean) -> Array:
        return mean.value * mean.rest()

    def variance_slope(self, mean: Mean) -> Array:
        return mean.rest() - mean.value

    def kurtosis(self, mean: Mean) -> Array:
        return 1 / self.variance(mean) - 6

    def residual(self, response: Array, mean: Mean) -> Array:
        """Exact near both ends, where the plain difference would cancel."""
        residual = response - 1
        residual *= mean.value
        residual += response * mean.rest()
        return residual

    def deviance(self, response: Array, mean: Mean) -> Array:
        if self.binary:
            chance = 1 - response
            chance *= mean.rest()
            chance += response * mean.value
            return np.multiply(np.log(chance, out=chance), -2, out=chance)
        return 2 * (_times_log_ratio(response, mean.value) + _times_log_ratio(1 - response, mean.rest()))

    def weighted_log_likelihood(self, block: Block, mean: Mean) -> float:
        """R rounds the events and the trials here but not in the deviance, so the one does not give the other."""
        assert block.weights is not None
        size = block.trials if self.grouped and block.trials is not None else block.per_copy(block.weights)
        trials, events = np.rint(size), np.rint(size * block.response)
        ways = log_factorial(trials) - log_factorial(events) - log_factorial(trials - events)
        return float(
            (block.weights / size) @ (ways + events * np.log(mean.value) + (trials - events) * np.log(mean.rest()))
        )


@structure
class QuasiBinomial(Binomial):
    name = "quasibinomial"
    estimates_dispersion = True


@structure
class PowerVariance(Family):
    """The variance is the mean to some power."""

    power: float

    @property
    def edges(self) -> tuple[float, ...]:
        return (0.0,) if self.power < 2 else ()

    def variance(self, mean: Mean) -> Array:
        return mean.value if self.power == 1 else _power(mean.value, self.power)

    def variance_slope(self, mean: Mean) -> Array:
        return self.power * _power(mean.value, self.power - 1)

    def kurtosis(self, mean: Mean) -> Array | float:
        return 6.0 if self.power == 2 else self.power * (2 * self.power - 1) * _power(mean.value, self.power - 2)

    def deviance(self, response: Array, mean: Mean) -> Array:
        value, one, two = mean.value, 1 - self.power, 2 - self.power
        if one == 0:
            return 2 * (_times_log_ratio(response, value) - (response - value))
        if two == 0:
            return 2 * ((response - value) / value - np.log(response / value))
        if two == -1:
            return (response - value) ** 2 / (response * value**2)
        return 2 * (response**two / (one * two) - (response / one - value / two) * _power(value, one))


@structure
class Poisson(PowerVariance):
    name = "poisson"
    links = ("log", "identity", "sqrt")
    canonical = "log"
    estimates_dispersion = False
    power: float = 1.0

    def saturated_log_likelihood(self, block: Block, dispersion: float) -> float:
        counts = np.rint(block.response)
        if np.abs(counts - block.response).max() > 1e-7:
            return math.nan
        return block.weighted_sum(_times_log_ratio(counts, np.full(1, math.e)) - log_factorial(counts))


@structure
class QuasiPoisson(Poisson):
    name = "quasipoisson"
    estimates_dispersion = True

    def saturated_log_likelihood(self, block: Block, dispersion: float) -> float:
        return math.nan


@structure
class Gamma(PowerVariance):
    name = "gamma"
    links = ("inverse", "log", "identity", "sqrt", "inverse-squared")
    power: float = 2.0

    def saturated_log_likelihood(self, block: Block, dispersion: float) -> float:
        shape = 1 / dispersion
        return block.weighted_sum(shape * math.log(shape) - shape - math.lgamma(shape) - np.log(block.response))


@structure
class InverseGaussian(PowerVariance):
    name = "inverse-gaussian"
    links = ("inverse-squared", "log", "inverse", "identity", "sqrt")
    power: float = 3.0

    def saturated_log_likelihood(self, block: Block, dispersion: float) -> float:
        return -block.weighted_sum(math.log(2 * math.pi * dispersion) + 3 * np.log(block.response)) / 2


@structure
class Tweedie(PowerVariance):
    """The density has no closed form, so there is no likelihood here, nor in R."""

    name = "tweedie"
    links = ("log", "identity", "sqrt", "inverse")
    power: float = 1.5


@structure
class NegativeBinomial(Family):
    name = "negative-binomial"
    links = ("log", "identity", "sqrt")
    estimates_dispersion = False
    theta: float = 1.0

    @property
    def edges(self) -> tuple[float, ...]:
        return (0.0,)

    def variance(self, mean: Mean) -> Array:
        return mean.value * (1 + mean.value / self.theta)

    def variance_slope(self, mean: Mean) -> Array:
        return 1 + 2 * mean.value / self.theta

    def kurtosis(self, mean: Mean) -> Array:
        return 1 / self.variance(mean) + 6 / self.theta

    def deviance(self, response: Array, mean: Mean) -> Array:
        # Two logarithms, as their difference stays exact for a large theta and for a huge mean alike.
        growth = np.log1p(response / self.theta) - np.log1p(mean.value / self.theta)
        return 2 * (_times_log_ratio(response, mean.value) - (response + self.theta) * growth)

    def saturated_log_likelihood(self, block: Block, dispersion: float) -> float:
        counts, theta = block.response, self.theta
        kernel = _times_log_ratio(counts, counts + theta) - theta * np.log1p(counts / theta)
        return block.weighted_sum(log_rising(theta, counts) - log_factorial(counts) + kernel)


FAMILIES: dict[str, type[Family]] = {
    family.name: family
    for family in (
        Gaussian,
        Binomial,
        QuasiBinomial,
        Poisson,
        QuasiPoisson,
        NegativeBinomial,
        Gamma,
        InverseGaussian,
        Tweedie,
    )
}
