"""Tweedie's power by maximum likelihood, with the dispersion profiled out, as mgcv's `tw()` estimates it."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.design.blocks import Block
from srb_cli.design.data import Data
from srb_cli.glm.families import Tweedie
from srb_cli.glm.irls import Solution
from srb_cli.glm.links import Link, Mean
from srb_cli.glm.model import Model

# The range is mgcv's. The estimate is rounded, so that --power with the printed figure gives the same fit.
LEAST_POWER, MOST_POWER, DIGITS = 1.01, 1.99, 3
MOST_TURNS = 20
# The positive responses are summed on a grid of log(y^(2 - p)), which has this step and half-width.
GRID_STEP, GRID_RADIUS = 0.02, 100
# The terms of the series on each side of the largest, and the expected claims from which it has its limit.
SERIES_TERMS, MANY_CLAIMS = 24, 1e5


def fit_power(
    data: Callable[[], Data], model: Model, first: Solution, refit: Callable[[float, Solution], Solution]
) -> Solution:
    """Alternates between the power and the parameters, which are orthogonal to it, and returns the last refit.

    `first` is the solution for `model`, and `data` gives the rows in the latest solution's parameters.
    """
    solution, tried = first, [model.family.variance_power or 1.5]
    while len(tried) < MOST_TURNS and (power := _best_power(data(), model.link, solution, tried[-1])) not in tried:
        tried.append(power)
        following = refit(power, solution)
        solution = replace(following, iterations=solution.iterations + following.iterations)
    return solution


def _best_power(data: Data, link: Link, solution: Solution, start: float) -> float:
    def profile(powers: Array) -> Array:
        deviances, grids = data.total(partial(_sums, link, data.basis.expand(solution.point.parameters), powers))
        return np.array(list(map(_profile_likelihood, powers, deviances, grids)))

    return round(_peak(profile, start, 0.002, 0.2, (LEAST_POWER, MOST_POWER)), DIGITS)


def _sums(link: Link, coefficients: Array, powers: Array, block: Block) -> tuple[Array, Array]:
    """For each power the deviance, and the positive responses' weight, each shared by the grid's nearest points."""
    means, positive = link.mean_in_place(block.predictor(coefficients)), np.flatnonzero(block.response > 0)
    response, mean = block.response[positive], Mean(means[positive], means[positive])
    logarithms, log_means, size = np.log(response), np.log(means), round(2 * GRID_RADIUS / GRID_STEP) + 2
    # As in mgcv, and in R's likelihood of a gamma model, a weight multiplies its row's log-density.
    weights = 1 if block.weights is None else block.weights[positive]
    deviances, grids = [], []
    for power in powers:
        # Most responses are 0, and their deviance is quick.
        unit_deviances = np.exp((2 - power) * log_means) * (2 / (2 - power))
        unit_deviances[positive] = Tweedie(power).deviance(response, mean)
        deviances.append(block.weighted_sum(unit_deviances))
        values = ((2 - power) * logarithms).clip(-GRID_RADIUS, GRID_RADIUS)
        below, fractions = np.divmod((values + GRID_RADIUS) / GRID_STEP, 1)
        below = below.astype(np.intp)
        grids.append(
            np.bincount(below, weights * (1 - fractions), size) + np.bincount(below + 1, weights * fractions, size)
        )
    return np.array(deviances), np.array(grids)


def _profile_likelihood(power: float, deviance: float, grid: Array) -> float:
    """The log-likelihood at the best dispersion, less the sum of log(y) over the positive responses."""
    used = np.flatnonzero(grid)
    sizes, shape = used * GRID_STEP - GRID_RADIUS - math.log(2 - power), (2 - power) / (power - 1)

    def likelihoods(log_dispersions: Array) -> Array:
        saturated = [grid[used] @ _saturated(sizes - each, shape) for each in log_dispersions]
        return np.asarray(saturated - deviance / 2 / np.exp(log_dispersions))

    start = math.log(max(deviance, 1e-300) / grid.sum())
    return float(likelihoods(np.array([_peak(likelihoods, start, 0.001, 1, (start - 20, start + 20))]))[0])


def _saturated(log_claims: Array, shape: float) -> Array:
    """log(y f(y)) where the mean is y, by the series of Dunn and Smyth (2005) over the number of claims.

    `log_claims` is the logarithm of their expected number, and `shape` the gamma shape of each.
    """
    from scipy.special import gammaln, logsumexp

    expected = np.exp(log_claims)[:, None].clip(1e-300, MANY_CLAIMS)
    # The terms lie on a bell curve, so where that is wide every few of them give the sum.
    stride = np.floor(np.sqrt(expected / (1 + shape)) / 2).clip(1)
    claims = np.maximum(np.rint(expected) - SERIES_TERMS * stride, 1) + stride * np.arange(2 * SERIES_TERMS)
    poisson = claims * np.log(expected) - expected - gammaln(claims + 1)
    gamma = claims * shape * np.log(expected * shape) - expected * shape - gammaln(claims * shape)
    series = logsumexp(poisson + gamma, axis=1) + np.log(stride[:, 0])
    return np.asarray(series + (log_claims - math.log(MANY_CLAIMS)).clip(0) / 2)


def _peak(
    function: Callable[[Array], Array], point: float, spacing: float, longest: float, bounds: tuple[float, float]
) -> float:
    """A maximum within the bounds, by Newton's method on central differences, kept in a shrinking bracket.

    The function takes three points at once, which then cost one pass over the rows.
    """
    low, high = bounds[0] - spacing, bounds[1] + spacing
    for _ in range(100):
        before, here, after = function(point + spacing * np.array([-1.0, 0.0, 1.0]))
        slope, curvature = (after - before) / (2 * spacing), (after - 2 * here + before) / spacing**2
        low, high = (point, high) if slope > 0 else (low, point)
        step = min(abs(slope / curvature) if curvature < 0 else longest, longest)
        following = float(np.clip(point + math.copysign(step, slope), *bounds))
        if abs(following - point) < spacing or high - low < spacing / 10:
            return float(np.clip(following, low, high))
        point = following if low < following < high else (low + high) / 2
    return point
