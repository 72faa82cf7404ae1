"""The exact tail of Student's t, and its inverse.

SciPy has both, but takes up to a quarter of a second to import, which shows in a short run. So it gets only the long
arrays, on which it is quicker, and the odd cases.
"""

import math
from statistics import NormalDist

import numpy as np

from srb_cli.common.arrays import Array

MOST_VALUES = 5000
MOST_STEPS, TOLERANCE = 200, 1e-14


def exact_quantiles(score: float, df: Array, start: Array) -> Array:
    """For each of `df`, the t whose tail is that of the normal score. `start` has a positive guess at each."""
    if len(df) > MOST_VALUES or df.min() < 0.5 or not 0.01 < score < 30:
        from scipy.special import ndtr, stdtrit

        return np.asarray(-stdtrit(df, ndtr(-score)))
    # The tail's logarithm is concave in that of t, so Newton's method converges from any start.
    logs, wanted = np.log(start), math.log(math.erfc(score / math.sqrt(2)))
    for _ in range(MOST_STEPS):
        log_tails, slopes = _log_tails(logs, df)
        logs -= (steps := (log_tails - wanted) / slopes)
        if np.abs(steps).max() < math.sqrt(TOLERANCE):
            break
    return np.asarray(np.exp(logs))


def exact_scores(statistics: Array, df: Array) -> Array:
    """The normal score whose tail is that of each t, which is not negative."""
    if len(df) > MOST_VALUES or df.min() < 0.5:
        from scipy.special import ndtri, stdtr

        return np.asarray(-ndtri(stdtr(df, -statistics)))
    # 0, infinity and NaN are their own scores.
    scores, usual = statistics.astype(np.float64), np.isfinite(statistics) & (statistics > 0)
    tails = np.exp(_log_tails(np.log(statistics[usual]), df[usual])[0]) / 2
    scores[usual] = [abs(NormalDist().inv_cdf(tail)) if tail else math.inf for tail in tails]
    return scores


def _log_tails(logs: Array, df: Array) -> tuple[Array, Array]:
    """log P(|T| > t) for t = exp(logs), and its derivative with respect to `logs`.

    That chance is the incomplete beta function I_x(df / 2, 1 / 2) at x = df / (df + t^2).
    """
    half, log_odds = df / 2, 2 * logs - np.log(df)
    log_x, log_rest = -np.logaddexp(0, log_odds), -np.logaddexp(0, -log_odds)
    log_beta = np.array([math.lgamma(each) + math.lgamma(0.5) - math.lgamma(each + 0.5) for each in half])
    log_front = half * log_x + log_rest / 2 - log_beta
    # Near the centre, the fraction converges for the complement instead.
    far = np.exp(log_x) < (half + 1) / (half + 2.5)
    first, second = np.where(far, half, 0.5), np.where(far, 0.5, half)
    log_tails = log_front - np.log(first * _continued_fraction(first, second, np.exp(np.where(far, log_x, log_rest))))
    log_tails[~far] = np.log1p(-np.exp(log_tails[~far]))
    return log_tails, -2 * np.exp(log_front - log_tails)


def _continued_fraction(a: Array, b: Array, x: Array) -> Array:
    """The denominator of I_x(a, b) in NIST's Digital Library of Mathematical Functions, 8.17.22, by Lentz's method."""
    value, above, below = np.ones(len(x)), np.ones(len(x)), np.zeros(len(x))
    for m in range(MOST_STEPS):
        odd = -(a + m) * (a + b + m) / ((a + 2 * m) * (a + 2 * m + 1))
        even = (m + 1) * (b - m - 1) / ((a + 2 * m + 1) * (a + 2 * m + 2))
        earlier = value
        for term in (odd * x, even * x):
            above, below = 1 + term / above, 1 / (1 + term * below)
            value = value * above * below
        if np.abs(value / earlier - 1).max(initial=0) < TOLERANCE:
            break
    return value
