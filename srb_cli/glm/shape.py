"""The negative binomial's shape, by maximum likelihood at given means."""

import math
from functools import partial

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.design.blocks import Block
from srb_cli.design.data import Data
from srb_cli.glm.convergence import ConvergenceError
from srb_cli.glm.links import Link
from srb_cli.glm.special import log_rising_derivatives

# Past this many times the mean, the shape adds nothing to the Poisson variance that data could show.
POISSON_LIMIT = 1e7


def _moments(link: Link, coefficients: Array, block: Block) -> tuple[float, float, float]:
    mean = link.inverse(block.predictor(coefficients)).value
    excess = (block.response - mean) ** 2 - block.response
    return block.weighted_sum(mean**2), block.weighted_sum(excess), block.weighted_sum(mean)


def moment_shape(data: Data, link: Link, parameters: Array) -> float:
    """Infinite where the counts vary no more than Poisson ones: the likelihood then rises toward that limit."""
    squares, excess, total = data.total(partial(_moments, link, data.basis.expand(parameters)))
    return squares / excess if excess * POISSON_LIMIT > total else math.inf


def _derivatives(link: Link, coefficients: Array, theta: float, block: Block) -> tuple[float, float]:
    mean, counts = link.inverse(block.predictor(coefficients)).value, block.response
    first, second = log_rising_derivatives(theta, counts)
    gap = (mean - counts) / (mean + theta)
    return (
        block.weighted_sum(first - np.log1p(mean / theta) + gap),
        block.weighted_sum(second + (mean / theta - gap) / (mean + theta)),
    )


def best_shape(data: Data, link: Link, parameters: Array, theta: float) -> float:
    """Newton's method on the shape's logarithm, kept inside a bracket."""
    coefficients, place = data.basis.expand(parameters), math.log(theta)
    low, high = -math.inf, math.inf
    for _ in range(100):
        theta = math.exp(place)
        first, second = data.total(partial(_derivatives, link, coefficients, theta))
        slope, bend = theta * first, theta * first + theta**2 * second
        low, high = (place, high) if slope > 0 else (low, place)
        step = max(min(-slope / bend if bend < 0 else math.copysign(2, slope), 2), -2)
        if abs(step) < 1e-5 or high - low < 1e-9:
            return math.exp(min(max(place + step, low), high))
        place = place + step if low < place + step < high else (low + high) / 2
    raise ConvergenceError
