"""Gamma-function terms. Small counts are looked up: quicker than importing scipy, and exact for a large shape."""

from collections.abc import Callable

import numpy as np

from srb_cli.common.arrays import Array

LARGEST_LOOKUP = 5000


def _rising_sum(
    start: float, values: Array, term: Callable[[Array], Array], integral: Callable[[Array], Array]
) -> Array | None:
    """The sum of term(start + k) for k below each count, or None if some value is no count.

    `integral` is the Euler-Maclaurin series of such sums, which beyond the table is exact to rounding.
    """
    counts = values.clip(0, LARGEST_LOOKUP).astype(np.intp)
    large = np.flatnonzero(counts != values)
    if (values[large] < LARGEST_LOOKUP).any():
        return None
    sums = np.concatenate([[0.0], np.cumsum(term(start + np.arange(counts.max())))]).take(counts)
    sums[large] += integral(start + values[large]) - integral(np.array(start + LARGEST_LOOKUP))
    return sums


def log_rising(start: float, values: Array) -> Array:
    """log Gamma(start + value) - log Gamma(start)."""
    if (sums := _rising_sum(start, values, np.log, lambda x: (x - 0.5) * np.log(x) - x + 1 / (12 * x))) is not None:
        return sums
    from scipy.special import gammaln

    return gammaln(start + values) - gammaln(start)


def log_factorial(values: Array) -> Array:
    return log_rising(1.0, values)


def log_rising_derivatives(start: float, values: Array) -> tuple[Array, Array]:
    """The first two, with respect to `start`."""
    first = _rising_sum(start, values, lambda x: 1 / x, lambda x: np.log(x) - (0.5 + 1 / (12 * x)) / x)
    second = _rising_sum(start, values, lambda x: -1 / x**2, lambda x: (1 + (0.5 + 1 / (6 * x)) / x) / x)
    if first is not None and second is not None:
        return first, second
    from scipy.special import digamma, polygamma

    return digamma(start + values) - digamma(start), polygamma(1, start + values) - polygamma(1, start)
