"""Link functions, eta = g(mu). Their methods take and return one value for each row."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from srb_cli.common.arrays import Array


class Mean(NamedTuple):
    value: Array
    # The derivative with respect to the linear predictor.
    slope: Array
    # 1 - value, from links that can give it without cancellation.
    complement: Array | None = None

    def rest(self) -> Array:
        """One less the mean, for each row."""
        return 1 - self.value if self.complement is None else self.complement


class Tail(NamedTuple):
    """Minus the logarithm of the mean's distance from the bound that it nears, and the first two derivatives."""

    loss: Array
    slope: Array
    curvature: Array | float


class Link(ABC):
    name: str
    # The means that it can give.
    means = (0.0, math.inf)
    # Whether the predictor is on a log-like scale, where a step of 1 means the same in any units.
    logarithmic = False
    # Whether a predictor of 0 gives an infinite mean.
    has_pole = False
    # `inverse` clips the predictor where the mean comes within e**-300 of its bound, so that no weight is 0 / 0.
    clipping = (-math.inf, math.inf)

    @abstractmethod
    def forward(self, mean: Array) -> Array:
        """The linear predictor, g(mu)."""

    @abstractmethod
    def inverse(self, predictor: Array) -> Mean:
        """The mean and its derivative, at the clipped predictor."""

    @abstractmethod
    def second_derivative_ratio(self, predictor: Array, mean: Mean) -> Array | float:
        """The mean's second derivative over its first."""

    def mean_in_place(self, predictor: Array) -> Array:
        """The mean alone. It may overwrite the predictor."""
        return self.inverse(predictor).value

    def tail(self, predictor: Array) -> Tail:
        """The exact loss of an outcome that is all but ruled out, for predictors at or beyond the clipping."""
        return Tail(np.abs(predictor), np.sign(predictor), 0.0)

    def at(self, mean: float) -> float:
        """g(mean) for one number, which may be infinite or NaN."""
        with np.errstate(all="ignore"):
            return float(self.forward(np.array(mean, np.float64)))


class Identity(Link):
    name, means = "identity", (-math.inf, math.inf)

    def forward(self, mean: Array) -> Array:
        return mean

    def inverse(self, predictor: Array) -> Mean:
        return Mean(predictor, np.ones_like(predictor))

    def second_derivative_ratio(self, predictor: Array, mean: Mean) -> float:
        return 0.0


class Log(Link):
    name, logarithmic = "log", True
    clipping = (-300.0, math.inf)

    def forward(self, mean: Array) -> Array:
        return np.log(mean)

    def inverse(self, predictor: Array) -> Mean:
        mean = self.mean_in_place(predictor.clip(*self.clipping))
        return Mean(mean, mean)

    def mean_in_place(self, predictor: Array) -> Array:
        return np.exp(predictor, out=predictor)

    def second_derivative_ratio(self, predictor: Array, mean: Mean) -> float:
        return 1.0


class Logit(Link):
    name, means, logarithmic = "logit", (0.0, 1.0), True
    clipping = (-300.0, 300.0)

    def forward(self, mean: Array) -> Array:
        return np.log(mean) - np.log1p(-mean)

    def inverse(self, predictor: Array) -> Mean:
        odds = predictor.clip(*self.clipping)
        complement = np.exp(odds, out=odds) + 1
        np.divide(1, complement, out=complement)
        mean = np.multiply(odds, complement, out=odds)
        return Mean(mean, mean * complement, complement)

    def mean_in_place(self, predictor: Array) -> Array:
        odds_against = np.exp(np.negative(predictor, out=predictor), out=predictor)
        odds_against += 1
        return np.divide(1, odds_against, out=odds_against)

    def second_derivative_ratio(self, predictor: Array, mean: Mean) -> Array:
        return mean.rest() - mean.value


class Probit(Link):
    name, means, logarithmic = "probit", (0.0, 1.0), True
    clipping = (-24.0, 24.0)

    def forward(self, mean: Array) -> Array:
        from scipy.special import ndtri

        return ndtri(mean)

    def inverse(self, predictor: Array) -> Mean:
        from scipy.special import ndtr

        predictor = predictor.clip(*self.clipping)
        tail, positive = ndtr(-np.abs(predictor)), predictor > 0
        density = np.exp(-0.5 * predictor**2) / math.sqrt(2 * math.pi)
        return Mean(np.where(positive, 1 - tail, tail), density, np.where(positive, tail, 1 - tail))

    def second_derivative_ratio(self, predictor: Array, mean: Mean) -> Array:
        return -predictor.clip(*self.clipping)

    def tail(self, predictor: Array) -> Tail:
        from scipy.special import erfcx, log_ndtr

        size = np.abs(predictor)
        hazard = math.sqrt(2 / math.pi) / erfcx(size / math.sqrt(2))
        return Tail(-log_ndtr(-size), np.copysign(hazard, predictor), 1 - 1 / size**2)


class ComplementaryLogLog(Link):
    name, means, logarithmic = "cloglog", (0.0, 1.0), True
    clipping = (-300.0, 5.7)

    def forward(self, mean: Array) -> Array:
        return np.log(-np.log1p(-mean))

    def inverse(self, predictor: Array) -> Mean:
        hazard = np.exp(predictor.clip(*self.clipping))
        complement = np.exp(-hazard)
        return Mean(-np.expm1(-hazard), hazard * complement, complement)

    def second_derivative_ratio(self, predictor: Array, mean: Mean) -> Array:
        return 1 - mean.slope / mean.rest()

    def tail(self, predictor: Array) -> Tail:
        hazard, high = np.exp(predictor), predictor > 0
        return Tail(np.where(high, hazard, -predictor), np.where(high, hazard, -1), hazard)


class Power(Link):
    """The predictor is the mean to some power."""

    def __init__(self, name: str, exponent: float) -> None:
        self.name, self.exponent, self.has_pole = name, exponent, exponent < 0
        if exponent == -1:
            self.means = (-math.inf, math.inf)

    def forward(self, mean: Array) -> Array:
        return mean**self.exponent

    def inverse(self, predictor: Array) -> Mean:
        mean = predictor ** (1 / self.exponent)
        return Mean(mean, mean / (self.exponent * predictor))

    def second_derivative_ratio(self, predictor: Array, mean: Mean) -> Array:
        return (1 / self.exponent - 1) / predictor


_POWERS = (Power("inverse", -1), Power("inverse-squared", -2), Power("sqrt", 0.5))
LINKS = {link.name: link for link in (Identity(), Log(), Logit(), Probit(), ComplementaryLogLog(), *_POWERS)}
