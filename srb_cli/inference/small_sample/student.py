"""Student's t in terms of normal scores, and the gradual change to it from the bootstrap."""

import math
from statistics import NormalDist

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.inference.small_sample.sample import MANY_DF

FEW_DEGREES = 100


def student_share(degrees: Array) -> Array:
    """How much of an interval is Student's. The rest is the bootstrap's."""
    return np.asarray(((MANY_DF - np.nan_to_num(degrees)) / (MANY_DF - FEW_DEGREES)).clip(0, 1))


def critical_score(level: float) -> float:
    return -NormalDist().inv_cdf((1 - level) / 2)


def two_sided(scores: Array) -> Array:
    return np.array([math.erfc(score / math.sqrt(2)) for score in scores])


def to_student(score: float, degrees: Array) -> Array:
    """The quantile whose tail is that of a normal score."""
    # Fisher's (1925) expansion spares large tables the import of scipy.
    first, second = (score**3 + score) / 4, (5 * score**5 + 16 * score**3 + 3 * score) / 96
    quantiles = score + (first + second / degrees) / degrees
    if (few := degrees < MANY_DF).any():
        from scipy.special import ndtr, stdtrit

        quantiles[few] = -stdtrit(degrees[few], ndtr(-score))
    return quantiles


def to_normal(statistics: Array, degrees: Array) -> Array:
    """The inverse of `to_student`, for statistics that are not negative."""
    with np.errstate(all="ignore"):
        # Hill (1970), algorithm 395.
        square, scale = (degrees - 0.5) * np.log1p(statistics**2 / degrees), 48 * (degrees - 0.5) ** 2
        series = (((-0.4 * square - 3.3) * square - 24) * square - 85.5) / (0.8 * square**2 + 100 + scale)
        scores = np.where(
            np.isinf(degrees + statistics), statistics, ((series + square + 3) / scale + 1) * np.sqrt(square)
        )
    if (few := degrees < MANY_DF).any():
        from scipy.special import ndtri, stdtr

        scores[few] = -ndtri(stdtr(degrees[few], -statistics[few]))
    return scores
