"""Student's t in terms of normal scores."""

import math
from statistics import NormalDist

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.inference.small_sample.student_tail import exact_quantiles, exact_scores

# From the second figure on, Student's quantile is within 0.6% of the normal one.
FEW_DF, MANY_DF = 100, 200


def student_weight(df: Array) -> Array:
    """The weight of Student's interval against the replicates' own quantiles: 1 up to FEW_DF, 0 from MANY_DF on."""
    return np.asarray(((MANY_DF - np.nan_to_num(df)) / (MANY_DF - FEW_DF)).clip(0, 1))


def critical_score(level: float) -> float:
    """The normal quantile for a two-sided interval at this level: 1.96 for 0.95."""
    return -NormalDist().inv_cdf((1 - level) / 2)


def two_sided(scores: Array) -> Array:
    """The two-sided p-value of each normal score."""
    return np.array([math.erfc(score / math.sqrt(2)) for score in scores])


def _expansion(score: float, df: Array) -> Array:
    """Fisher's (1925), for the quantile of Student's t."""
    first, second = (score**3 + score) / 4, (5 * score**5 + 16 * score**3 + 3 * score) / 96
    third = (3 * score**7 + 19 * score**5 + 17 * score**3 - 15 * score) / 384
    return score + (first + (second + third / df) / df) / df


def to_student(score: float, df: Array) -> Array:
    """For each number of degrees of freedom, the quantile of Student's t whose tail is that of the normal score."""
    quantiles = _expansion(score, df)
    if (few := df < MANY_DF).any():
        # The exact quantile is slow, and the rows of a prediction mostly share their degrees of freedom.
        distinct, indexes = np.unique(df[few], return_inverse=True)
        quantiles[few] = exact_quantiles(score, distinct, _expansion(score, distinct))[indexes]
    return quantiles


def to_normal(statistics: Array, df: Array) -> Array:
    """The inverse of `to_student`, for statistics that are not negative."""
    with np.errstate(all="ignore"):
        # Hill (1970), algorithm 395.
        square, scale = (df - 0.5) * np.log1p(statistics**2 / df), 48 * (df - 0.5) ** 2
        series = (((-0.4 * square - 3.3) * square - 24) * square - 85.5) / (0.8 * square**2 + 100 + scale)
        scores = np.where(np.isinf(df + statistics), statistics, ((series + square + 3) / scale + 1) * np.sqrt(square))
    if (few := df < MANY_DF).any():
        scores[few] = exact_scores(statistics[few], df[few])
    return scores
