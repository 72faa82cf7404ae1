"""Response distributions. A new one is a class here and an entry in FAMILIES: see docs/architecture.md."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from typing import ClassVar

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.common.errors import InputError
from srb_cli.common.options import check_positive
from srb_cli.design.blocks import Block
from srb_cli.glm.links import Mean
from srb_cli.glm.predictive import (
    BetaBinomial,
    CompoundPoisson,
    Counts,
    GammaDistribution,
    InverseGaussianDistribution,
    Normal,
    Predictive,
)
from srb_cli.glm.special import log_factorial, log_rising

# Responses with less than this fraction of Poisson's variance are predicted as amounts, not as counts.
LEAST_COUNT_DISPERSION = 0.8


def _times_log_ratio(top: Array, bottom: Array) -> Array:
    """top * log(top / bottom), and 0 where top is."""
    return top * np.log((top + (top == 0)) / bottom)


def _power(values: Array, exponent: float) -> Array:
    """values ** exponent, for values above 0. NumPy's own takes three times as long, but for a few exponents."""
    if exponent in (-1, 0, 0.5, 1, 2):
        return values**exponent
    if exponent in (-0.5, 1.5):
        return 1 / np.sqrt(values) if exponent < 0 else values * np.sqrt(values)
    return np.asarray(np.exp(exponent * np.log(values)))


def _predictive_counts(dispersion: float) -> Predictive:
    return Counts() if dispersion >= LEAST_COUNT_DISPERSION else GammaDistribution()


@structure
class Family(ABC):
    """A distribution with mean mu and variance dispersion * V(mu) / weight (McCullagh and Nelder, 1989, chapter 2).

    Each method takes and returns one value for each row, unless it says otherwise. The fields of a subclass are its
    parameters: a model file stores them under their names.
    """

    name: ClassVar[str]
    # The default comes first.
    links: ClassVar[tuple[str, ...]]
    # The link under which d mu / d eta equals V(mu).
    canonical: ClassVar[str | None] = None
    # The range of the mean.
    means: ClassVar[tuple[float, float]] = (0.0, math.inf)
    estimates_dispersion: ClassVar[bool] = True
    # What reports call the family, if not its name with a capital; and exp(coefficient), under a log link.
    title: ClassVar[str | None] = None
    log_link_ratio: ClassVar[str] = "Ratio of means"
    # Models that have a name of their own, by their link.
    titles_by_link: ClassVar[Mapping[str, str]] = {}
    # The field that an option of the same name sets.
    option: ClassVar[str | None] = None
    # Whether the response is the proportion of some trials that are events; and whether it is a count.
    has_trials: ClassVar[bool] = False
    counts: ClassVar[bool] = False
    constant_variance: ClassVar[bool] = False
    # Whether Firth's correction applies, and with it the check of the first-order bias.
    allows_firth: ClassVar[bool] = False
    # What the binomial and the negative binomial have as fields. The other families have these values.
    binary, grouped, theta = False, False, math.inf

    @property
    def edges(self) -> tuple[float, ...]:
        """The ends of the mean's range that a response can take."""
        return ()

    @property
    def variance_power(self) -> float | None:
        """The p of V(mu) = mu^p, for the shortcuts that this form allows under a log link."""
        return None

    def with_option(self, value: float | None) -> "Family":
        """The family for this value of its `option`, which is None if it was not given."""
        return self

    def for_responses(self, *, binary: bool, grouped: bool) -> "Family":
        """The family for responses that are all 0 or 1, or that have several trials, if that matters to it."""
        return self

    @abstractmethod
    def variance(self, mean: Mean) -> Array:
        """The variance function, V(mu)."""

    @abstractmethod
    def variance_slope(self, mean: Mean) -> Array | float:
        """Its derivative, V'(mu)."""

    @abstractmethod
    def kurtosis(self, mean: Mean) -> Array | float:
        """V'^2 / V + V'': a response's excess kurtosis at unit dispersion."""

    @abstractmethod
    def deviance(self, response: Array, mean: Mean) -> Array:
        """The unit deviance, twice the integral of (y - t) / V(t) from mu to y. It has no weights."""

    def saturated_log_likelihood(self, block: Block, dispersion: float) -> float:
        """The block's term of R's `logLik` if each mean were its response; NaN where there is no likelihood."""
        return math.nan

    def weighted_log_likelihood(self, block: Block, mean: Mean) -> float:
        """The block's term of R's `logLik`. It is asked only of a family that `has_trials`, for weighted rows."""
        return math.nan

    def likelihood_dispersion(self, deviance: float, rows: int, weight: float) -> float:
        """The estimate of the dispersion that R puts into the likelihood, from the totals over all rows."""
        return deviance / weight

    def residual(self, response: Array, mean: Mean) -> Array:
        """The response less its mean."""
        return response - mean.value

    def predictive(self, dispersion: float) -> Predictive:
        """The distribution of a new response. A variance function alone does not fix one, so there is no default."""
        raise InputError(
            f"The {self.name} family has no predictive distribution, so it cannot say how a new response varies. "
            "Ask for the interval of the mean instead."
        )


@structure
class Gaussian(Family):
    name = "linear"
    links = ("identity", "log", "inverse", "sqrt")
    canonical = "identity"
    means = (-math.inf, math.inf)
    constant_variance = True
    titles_by_link: ClassVar = {"identity": "Linear"}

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

    def predictive(self, dispersion: float) -> Predictive:
        return Normal()


@structure
class Binomial(Family):
    name = "binomial"
    links = ("logit", "probit", "cloglog", "log", "identity")
    canonical = "logit"
    means = edges = (0.0, 1.0)
    estimates_dispersion = False
    log_link_ratio = "Risk ratio"
    has_trials = allows_firth = True
    titles_by_link: ClassVar[Mapping[str, str]] = {"logit": "Logistic", "probit": "Probit"}
    # Whether every response is known to be 0 or 1, which saves three logarithms a row.
    binary: bool = False
    # Whether any row has more than one trial. If none has, R takes the weights for trials.
    grouped: bool = False

    def for_responses(self, *, binary: bool, grouped: bool) -> Family:
        return replace(self, binary=binary, grouped=grouped)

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
            observed = 1 - response
            observed *= mean.rest()
            observed += response * mean.value
            return np.multiply(np.log(observed, out=observed), -2, out=observed)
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

    def predictive(self, dispersion: float) -> Predictive:
        return BetaBinomial(self.binary or self.grouped)


@structure
class QuasiBinomial(Binomial):
    name, title = "quasibinomial", "Quasi-binomial"
    titles_by_link: ClassVar = {}
    estimates_dispersion = True


@structure
class PowerVariance(Family):
    """The variance is the mean to some power."""

    power: float

    @property
    def edges(self) -> tuple[float, ...]:
        return (0.0,) if self.power < 2 else ()

    @property
    def variance_power(self) -> float:
        return self.power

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

    def predictive(self, dispersion: float) -> Predictive:
        if self.power == 1:
            return _predictive_counts(dispersion)
        # Above a power of 2 the density has no closed form, and the gamma with the same two moments stands in.
        return CompoundPoisson(self.power) if self.power < 2 else GammaDistribution()


@structure
class Poisson(PowerVariance):
    name = "poisson"
    links = ("log", "identity", "sqrt")
    canonical = "log"
    estimates_dispersion = False
    log_link_ratio = "Rate ratio"
    counts = allows_firth = True
    power: float = 1.0

    def saturated_log_likelihood(self, block: Block, dispersion: float) -> float:
        counts = np.rint(block.response)
        if np.abs(counts - block.response).max() > 1e-7:
            return math.nan
        return block.weighted_sum(_times_log_ratio(counts, np.full(1, math.e)) - log_factorial(counts))


@structure
class QuasiPoisson(Poisson):
    name, title = "quasipoisson", "Quasi-Poisson"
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
    name, title = "inverse-gaussian", "Inverse-Gaussian"
    links = ("inverse-squared", "log", "inverse", "identity", "sqrt")
    power: float = 3.0

    def saturated_log_likelihood(self, block: Block, dispersion: float) -> float:
        return -block.weighted_sum(math.log(2 * math.pi * dispersion) + 3 * np.log(block.response)) / 2

    def predictive(self, dispersion: float) -> Predictive:
        return InverseGaussianDistribution()


@structure
class Tweedie(PowerVariance):
    """The density has no closed form, so there is no likelihood here, nor in R."""

    name = "tweedie"
    links = ("log", "identity", "sqrt", "inverse")
    option = "power"
    power: float = 1.5

    def with_option(self, value: float | None) -> Family:
        if value is not None and not 1 <= value <= 10:
            raise InputError(
                "--power must be from 1 to 10. For claims with zeros, try 1.5, or leave it to be estimated."
            )
        return self if value is None else Tweedie(value)


@structure
class NegativeBinomial(Family):
    name = "negative-binomial"
    links = ("log", "identity", "sqrt")
    estimates_dispersion = False
    log_link_ratio = "Rate ratio"
    edges = (0.0,)
    option = "theta"
    counts = True
    theta: float = 1.0

    def with_option(self, value: float | None) -> Family:
        if value is None:
            return self
        check_positive("--theta", value)
        return NegativeBinomial(value)

    def variance(self, mean: Mean) -> Array:
        return mean.value * (1 + mean.value / self.theta)

    def variance_slope(self, mean: Mean) -> Array:
        return 1 + 2 * mean.value / self.theta

    def kurtosis(self, mean: Mean) -> Array:
        return 1 / self.variance(mean) + 6 / self.theta

    def deviance(self, response: Array, mean: Mean) -> Array:
        # Two logarithms, as their difference stays exact for a large theta and for a huge mean alike.
        log_ratio = np.log1p(response / self.theta) - np.log1p(mean.value / self.theta)
        return 2 * (_times_log_ratio(response, mean.value) - (response + self.theta) * log_ratio)

    def saturated_log_likelihood(self, block: Block, dispersion: float) -> float:
        counts, theta = block.response, self.theta
        kernel = _times_log_ratio(counts, counts + theta) - theta * np.log1p(counts / theta)
        return block.weighted_sum(log_rising(theta, counts) - log_factorial(counts) + kernel)

    def predictive(self, dispersion: float) -> Predictive:
        return _predictive_counts(dispersion)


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
