"""Profile-likelihood intervals for estimands with sparse events, from a sample of the rows and with no refit."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.inference.small_sample.profile_search import LineSearches, SampledRows

# An estimand's sparsity is one over the square root of its effective number of events. Its interval's ends lean by a
# third of that, as a fraction of half its width. Between these two figures the likelihood takes over.
BARELY_SPARSE, SPARSE = 0.1, 0.15
TILE_VALUES = 2**19
# A line is rotated while the deviance's slope across it is over this fraction of that along it.
LEAST_SLOPE, MOST_ROTATIONS = 0.04, 20
# In standard errors.
SHORTEST_STEP = 0.02


def likelihood_weight(sparsity: Array) -> Array:
    """The likelihood's weight in each interval, from 0 to 1."""
    return np.asarray(((sparsity - BARELY_SPARSE) / (SPARSE - BARELY_SPARSE)).clip(0, 1))


class Profile(NamedTuple):
    """An entry for each estimand. All but the first field are 0 for one whose events are not sparse."""

    sparsity: Array
    # How many standard errors the interval reaches on each side.
    below: Array
    above: Array
    # The square root of the likelihood-ratio statistic for the estimand's being 0.
    statistics: Array


def profile(sampled: SampledRows, whitened: Array, lengths: Array, statistics: Array, criticals: Array) -> Profile:
    """The profiles of estimands with these whitened gradients, (estimands, whitened), and their lengths.

    `statistics` are the estimates over their standard errors, and `criticals` the quantiles that the ends must meet.
    """

    def profile_some(some: slice) -> Array:
        directions = whitened[some].T / lengths[some]
        shifted, found = sampled.shifted_by(directions), np.zeros((4, directions.shape[1]))
        step = max(TILE_VALUES // max(len(shifted.derivative_ratios), 1), 1)
        for tile in (slice(start, start + step) for start in range(0, directions.shape[1], step)):
            with np.errstate(all="ignore"):
                found[:, tile] = _profile(shifted, directions[:, tile], statistics[some][tile], criticals[some][tile])
        return found

    step = max(math.isqrt(len(whitened)), 32)
    groups = [slice(start, start + step) for start in range(0, len(whitened), step)]
    return Profile(*np.hstack(list(sampled.fit.data.engine.map_here(profile_some, groups))))


def _profile(sampled: SampledRows, estimands: Array, statistics: Array, criticals: Array) -> Array:
    shifts, found = sampled.shifts(estimands), np.zeros((4, len(statistics)))
    found[0] = np.sqrt((sampled.weights * sampled.derivative_ratios**2) @ np.square(np.square(shifts)))
    if (sparse := found[0] > BARELY_SPARSE).any():
        lines, ones = LineSearches(sampled, shifts[:, sparse]), np.ones(sparse.sum())
        follow = partial(_follow, lines, estimands[:, sparse])
        found[1:3, sparse] = [follow(sides, criticals[sparse], farthest=True) for sides in (-ones, ones)]
        found[3, sparse] = follow(np.copysign(1, -statistics[sparse]), np.abs(statistics[sparse]), farthest=False)
    return found


def _follow(lines: LineSearches, estimands: Array, sides: Array, targets: Array, *, farthest: bool) -> Array:
    """Each estimand's `farthest` change at a given root deviance, or else the least root deviance at a given change.

    An estimand's own direction gives that only where the deviance is quadratic in the other parameters, which it
    is not between two sparse levels. So each line is rotated toward a lower deviance for the same value, until none is.
    """
    best, active = np.full(len(targets), 0 if farthest else np.inf, float), np.arange(len(targets))
    sampled, lines, estimands = lines.sampled, lines.toward(sides), estimands * sides
    directions, distances = estimands, targets
    # Each line's best point so far, and Newton's step from there.
    points, steps = np.zeros((2, *estimands.shape))
    for _ in range(MOST_ROTATIONS):
        if farthest:
            distances, reached = lines.solve(targets[active], distances)
            values = distances * np.einsum("ij,ij->j", estimands, directions)
        else:
            values = (reached := lines.at(distances)).root_deviances
        better = values > best[active] if farthest else values < best[active]
        best[active[better]] = values[better]

        gradients = lines.excess_gradients(reached) + reached.distances * directions
        gradients -= estimands * np.einsum("ij,ij->j", estimands, gradients)
        slopes = np.linalg.norm(gradients, axis=0)
        going = better & np.isfinite(values + slopes) & (slopes > LEAST_SLOPE * reached.root_deviances)
        # A step that overshot is tried again, shorter.
        steps /= 4
        again = ~better & (np.linalg.norm(steps, axis=0) > SHORTEST_STEP)
        if not (kept := going | again).any():
            break
        curvatures = lines.curvatures(reached, going, sampled.shifts(gradients[:, going] / slopes[going]))
        steps[:, going] = -gradients[:, going] / curvatures
        points[:, going] = directions[:, going] * distances[going]
        active, estimands, points, steps = active[kept], estimands[:, kept], points[:, kept], steps[:, kept]
        distances = np.linalg.norm(points + steps, axis=0)
        lines = LineSearches(sampled, sampled.shifts(directions := (points + steps) / distances))
    return best
