"""R's operations on numbers, row by row. NaN stands for a missing value and an undefined one alike."""

import math
from collections.abc import Callable
from functools import reduce

import numpy as np

from srb_cli.common.arrays import Array


def _comparison(compare: Callable[[Array, Array], Array]) -> Callable[[Array, Array], Array]:
    return lambda first, second: np.where(np.isnan(first) | np.isnan(second), np.nan, compare(first, second))


def _and(first: Array, second: Array) -> Array:
    """NA & FALSE is false, since it would be whatever the NA stood for."""
    return np.where((first == 0) | (second == 0), 0.0, np.abs(np.sign(first) * np.sign(second)))


def _not(value: Array) -> Array:
    return 1 - np.abs(np.sign(value))


def _log(value: Array, base: Array | None = None) -> Array:
    if base is None:
        return np.log(value)
    # As in R, so that floor(log(1000, 10)) is 3.
    return np.where(base == 10, np.log10(value), np.where(base == 2, np.log2(value), np.log(value) / np.log(base)))


def _round(value: Array, digits: Array | None = None) -> Array:
    """R's rule since 4.0: the nearer of the two candidates as floats, and of a tie the even one."""
    if digits is None:
        return np.rint(value)
    digits, size = np.floor(digits + 0.5), np.abs(value)
    power = 10.0 ** np.abs(digits)
    power = np.where(digits < 0, 1 / power, power)
    below = np.floor(size * power)
    down, up = below / power, np.ceil(size * power) / power
    nearer = np.where((size - down < up - size) | ((size - down == up - size) & (below % 2 == 0)), down, up)
    exact = digits + (np.frexp(size)[1] - 0.5) * math.log10(2) > 15
    return np.where(exact, value, np.copysign(nearer, value))


def _pnorm(value: Array, mean: Array, spread: Array) -> Array:
    from scipy.special import ndtr

    return np.where(spread < 0, np.nan, ndtr((value - mean) / spread))


def _qnorm(probability: Array, mean: Array, spread: Array) -> Array:
    from scipy.special import ndtri

    return np.where(spread < 0, np.nan, mean + spread * ndtri(probability))


COMPARISONS = {"Lt": np.less, "LtE": np.less_equal, "Gt": np.greater, "GtE": np.greater_equal}
COMPARISONS |= {"Eq": np.equal, "NotEq": np.not_equal}
TRUTH_VALUED: dict[str, Callable[..., Array]] = {name: _comparison(each) for name, each in COMPARISONS.items()}
TRUTH_VALUED |= {
    "And": _and,
    "Or": lambda first, second: _not(_and(_not(first), _not(second))),
    "Not": _not,
    "is.na": lambda value: np.isnan(value).astype(np.float64),
}
SAME_IN_NUMPY = ["log2", "log10", "log1p", "exp", "expm1", "sqrt", "abs", "sign", "floor", "trunc"]
SAME_IN_NUMPY += ["sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "asinh", "acosh", "atanh"]
OPERATIONS: dict[str, Callable[..., Array]] = TRUTH_VALUED | {name: getattr(np, name) for name in SAME_IN_NUMPY}
OPERATIONS |= {
    "Add": np.add,
    "Sub": np.subtract,
    "Mult": np.multiply,
    "Div": np.divide,
    "Pow": lambda value, power: value**2 if power.ndim == 0 and power == 2 else np.power(value, power),
    # As in R, a remainder is never -0.
    "Mod": lambda value, divisor: np.mod(value, divisor) + 0.0,
    "FloorDiv": np.floor_divide,
    "USub": np.negative,
    "UAdd": np.positive,
    "ceiling": np.ceil,
    "log": _log,
    "round": _round,
    "plogis": lambda value: 1 / (1 + np.exp(-value)),
    "qlogis": lambda probability: np.log(probability / (1 - probability)),
    "pnorm": _pnorm,
    "qnorm": _qnorm,
    "pmin": lambda *values: reduce(np.minimum, values),
    "pmax": lambda *values: reduce(np.maximum, values),
}
