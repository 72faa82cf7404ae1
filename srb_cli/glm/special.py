"""Gamma-function terms. Small counts are looked up: quicker than importing scipy, and exact for a large shape."""

import numpy as np

from srb_cli.common.arrays import Array

LARGEST_LOOKUP = 5000


def _as_counts(values: Array) -> Array | None:
    if not 0 <= values.max() <= LARGEST_LOOKUP or values.min() < 0:
        return None
    counts = values.astype(np.intp)
    return counts if (counts == values).all() else None


def _sums(terms: Array, counts: Array) -> Array:
    return np.concatenate([[0.0], np.cumsum(terms)]).take(counts)


def log_rising(start: float, values: Array) -> Array:
    """log Gamma(start + value) - log Gamma(start)."""
    if (counts := _as_counts(values)) is not None:
        return _sums(np.log(start + np.arange(counts.max())), counts)
    from scipy.special import gammaln

    return gammaln(start + values) - gammaln(start)


def log_factorial(values: Array) -> Array:
    return log_rising(1.0, values)


def log_rising_derivatives(start: float, values: Array) -> tuple[Array, Array]:
    """The first two, with respect to `start`."""
    if (counts := _as_counts(values)) is not None:
        reciprocals = 1 / (start + np.arange(counts.max()))
        return _sums(reciprocals, counts), -_sums(reciprocals**2, counts)
    from scipy.special import digamma, polygamma

    return digamma(start + values) - digamma(start), polygamma(1, start + values) - polygamma(1, start)
