"""Gamma-function terms. Small counts are looked up: quicker than importing scipy, and exact for a large shape."""

from collections.abc import Callable

import numpy as np

from srb_cli.common.arrays import Array

LARGEST_LOOKUP = 5000


Series = Callable[[Array], Array]


def _rising_sums(start: float, values: Array, *series: tuple[Series, Series]) -> list[Array] | None:
    """For each term and integral, the sum of term(start + k) for k below each count. None if some value is no count.

    The integral is the Euler-Maclaurin series of such sums, which beyond the table is exact to rounding.
    """
    counts = values.clip(0, LARGEST_LOOKUP).astype(np.intp)
    large, arguments, found = np.flatnonzero(counts != values), start + np.arange(counts.max()), []
    if (values[large] < LARGEST_LOOKUP).any():
        return None
    for term, integral in series:
        found.append(sums := np.concatenate([[0.0], np.cumsum(term(arguments))]).take(counts, mode="wrap"))
        sums[large] += integral(start + values[large]) - integral(np.array(start + LARGEST_LOOKUP))
    return found


def log_rising(start: float, values: Array) -> Array:
    """log Gamma(start + value) - log Gamma(start)."""
    if sums := _rising_sums(start, values, (np.log, lambda x: (x - 0.5) * np.log(x) - x + 1 / (12 * x))):
        return sums[0]
    from scipy.special import gammaln

    return gammaln(start + values) - gammaln(start)


def log_factorial(values: Array) -> Array:
    """log(y!) for each value y, which need not be whole."""
    return log_rising(1.0, values)


def log_rising_derivatives(start: float, values: Array) -> tuple[Array, Array]:
    """The first and second derivatives of `log_rising` with respect to `start`, each shaped like `values`."""
    if sums := _rising_sums(
        start,
        values,
        (lambda x: 1 / x, lambda x: np.log(x) - (0.5 + 1 / (12 * x)) / x),
        (lambda x: -1 / x**2, lambda x: (1 + (0.5 + 1 / (6 * x)) / x) / x),
    ):
        return sums[0], sums[1]
    from scipy.special import digamma, polygamma

    return digamma(start + values) - digamma(start), polygamma(1, start + values) - polygamma(1, start)
