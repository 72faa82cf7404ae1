"""The negative binomial's shape, by maximum likelihood. Its likelihood can have two peaks, one at infinity."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.design.blocks import Block
from srb_cli.design.data import Data
from srb_cli.engine.summaries import Largest
from srb_cli.glm.convergence import ConvergenceError
from srb_cli.glm.families import NegativeBinomial, Poisson
from srb_cli.glm.irls import Solution
from srb_cli.glm.links import Link
from srb_cli.glm.model import Model
from srb_cli.glm.power import fit_power
from srb_cli.glm.special import log_rising, log_rising_derivatives

# Past this many times the mean, the shape adds nothing to the Poisson variance that data could show.
POISSON_LIMIT = 1e7
# Where a second peak is looked for, and the log-likelihood that a refit there might gain for each term.
OTHER_SHAPES, GAIN_PER_TERM = (0.1, 1.0, 10.0), 20
# The change in the shape's logarithm at which the alternation stops, and at which one search does.
TOLERANCE, STEP_TOLERANCE = 1e-7, 1e-5
MOST_TURNS, ROUGH_TURNS = 200, 3

# From a shape, or infinity for the Poisson model, and a solution to start from, to the solution for that shape.
Refit = Callable[[float, Solution], Solution]


def with_theta(model: Model, theta: float) -> Model:
    """The negative binomial model of this shape, or Poisson's for an infinite one.

    For a Tweedie model the shape is its power, and an infinite one leaves it as it is.
    """
    if model.family.option == "power":
        return replace(model, family=model.family.with_option(theta)) if math.isfinite(theta) else model
    return replace(model, family=NegativeBinomial(theta) if math.isfinite(theta) else Poisson())


def first_shape(data: Data, mean: float) -> float:
    """A shape to start a large table from: 1 if the counts are overdispersed, as Poisson's fit is then slow."""
    squares, weight = data.null_design().total(_squares)
    return 1.0 if squares / weight - mean**2 > mean else math.inf


def _squares(block: Block) -> tuple[float, float]:
    return block.weighted_sum(block.response**2), block.weighted_sum(np.ones(len(block.response)))


def fit_shape(
    data: Callable[[], Data],
    model: Model,
    first: Solution,
    refit: Refit,
    start: float = math.inf,
    rough: Refit | None = None,
) -> Solution:
    """Alternates between the shape and the parameters, as MASS's `glm.nb` does, and returns the last refit.

    `first` is the solution for the shape `start`. `data` gives the rows in the latest solution's parameters. `rough`
    is a cheaper refit, for all turns but the last. Tweedie's power has a search of its own.
    """
    if model.family.option == "power":
        return fit_power(data, model, first, refit)
    link = model.link

    def likelihoods(solution: Solution, *shapes: float) -> Array:
        coefficients = data().basis.expand(solution.point.parameters)
        return data().total(partial(_log_likelihoods, link, coefficients, shapes))

    def alternate(refit: Refit, turns: int, theta: float, solution: Solution) -> tuple[float, Solution, bool]:
        """Between the shape and the coefficients, which are nearly independent of each other, until they settle."""
        for _ in range(turns):
            following = refit(theta, solution)
            solution = replace(following, iterations=solution.iterations + following.iterations)
            if math.isinf(theta):
                return theta, solution, True
            previous, theta = theta, best_shape(data(), link, solution.point.parameters, theta)
            if abs(theta / previous - 1) < TOLERANCE:
                return previous, solution, True
        return theta, solution, False

    def climb(theta: float, solution: Solution) -> tuple[float, Solution]:
        if rough:
            theta, solution, _ = alternate(rough, ROUGH_TURNS, theta, solution)
        theta, solution, settled = alternate(refit, MOST_TURNS, theta, solution)
        if not settled:
            raise ConvergenceError
        return theta, solution

    theta, solution = moment_shape(data(), link, first.point.parameters), first
    if math.isfinite(theta):
        # A few huge counts make the moments' estimate far too small.
        theta = best_shape(
            data(), link, first.point.parameters, theta if math.isinf(start) or theta > start / 10 else start
        )
    if math.isfinite(min(theta, start)):
        theta, solution = climb(theta, first)
    # One large count that is fitted closely makes a peak of its own, and hides the other rows' overdispersion.
    if not (others := [other for other in OTHER_SHAPES if other < theta / 5]):
        return solution
    height, *heights = likelihoods(solution, theta, *others)
    if max(heights) < height - GAIN_PER_TERM * data().basis.size:
        return solution
    with suppress(ConvergenceError):
        second, solution = climb(others[int(np.argmax(heights))], solution)
        if likelihoods(solution, second)[0] > height + STEP_TOLERANCE:
            return solution
    return replace(refit(theta, solution), iterations=solution.iterations)


def _log_likelihoods(link: Link, coefficients: Array, shapes: tuple[float, ...], block: Block) -> Array:
    """The log-likelihood for each shape, less the terms that no parameter changes."""
    mean, counts = link.inverse(block.predictor(coefficients)).value, block.response

    def own_part(theta: float) -> Array:
        if math.isinf(theta):
            return -mean
        return log_rising(theta, counts) - counts * math.log(theta) - (counts + theta) * np.log1p(mean / theta)

    return block.weighted_sum(counts * np.log(mean)) + np.array([block.weighted_sum(own_part(each)) for each in shapes])


def _moments(link: Link, coefficients: Array, block: Block) -> tuple[float, float, float]:
    mean = link.inverse(block.predictor(coefficients)).value
    excess = (block.response - mean) ** 2 - block.response
    return block.weighted_sum(mean**2), block.weighted_sum(excess), block.weighted_sum(mean)


def moment_shape(data: Data, link: Link, parameters: Array) -> float:
    """The moment estimate, sum(mu^2) / sum((y - mu)^2 - y). Infinite where counts vary no more than Poisson ones."""
    squares, excess, total = data.total(partial(_moments, link, data.basis.expand(parameters)))
    return squares / excess if excess * POISSON_LIMIT > total else math.inf


def _derivatives(link: Link, coefficients: Array, theta: float, block: Block) -> tuple[float, float, Largest]:
    mean, counts = link.inverse(block.predictor(coefficients)).value, block.response
    first, second = log_rising_derivatives(theta, counts)
    gap = (mean - counts) / (mean + theta)
    return (
        block.weighted_sum(first - np.log1p(mean / theta) + gap),
        block.weighted_sum(second + (mean / theta - gap) / (mean + theta)),
        Largest(float(mean.max())),
    )


def best_shape(data: Data, link: Link, parameters: Array, theta: float) -> float:
    """The shape's maximum likelihood at these parameters, by Newton's method on its logarithm, from `theta`."""
    coefficients, logarithm = data.basis.expand(parameters), math.log(theta)
    low, high = -math.inf, math.inf
    for _ in range(100):
        theta = math.exp(logarithm)
        first, second, largest = data.total(partial(_derivatives, link, coefficients, theta))
        if theta > POISSON_LIMIT * largest.value:
            return math.inf
        slope, curvature = theta * first, theta * first + theta**2 * second
        low, high = (logarithm, high) if slope > 0 else (low, logarithm)
        step = max(min(-slope / curvature if curvature < 0 else math.copysign(2, slope), 2), -2)
        if abs(step) < STEP_TOLERANCE or high - low < 1e-9:
            return math.exp(min(max(logarithm + step, low), high))
        logarithm = logarithm + step if low < logarithm + step < high else (low + high) / 2
    raise ConvergenceError
