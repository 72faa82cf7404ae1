"""Intervals for thin answers: the profile likelihood, from a sample of the rows and with no refit."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.inference.small_sample.rays import Rays, SampledRows

# Thinness is one over the root of an answer's effective events. A third of it is how far an interval's ends lean,
# as a share of half its width. Below the first figure that is within the bootstrap's Monte Carlo error.
BARELY_THIN, THIN = 0.1, 0.15
TILE_VALUES = 2**19
# A ray is turned while the deviance's slope across it is over this share of that along it.
LEAST_SLOPE, MOST_TURNS = 0.04, 20
# In standard errors.
SHORTEST_STEP = 0.02


def likelihood_share(thinness: Array) -> Array:
    return np.asarray(((thinness - BARELY_THIN) / (THIN - BARELY_THIN)).clip(0, 1))


class Profile(NamedTuple):
    """For each answer. All but the first are 0 for one that is not thin."""

    thinness: Array
    # How many standard errors the interval reaches on each side.
    below: Array
    above: Array
    # The root of the likelihood-ratio statistic for the answer's being 0.
    statistics: Array


def profile(sampled: SampledRows, whitened: Array, lengths: Array, statistics: Array, criticals: Array) -> Profile:
    """For answers with these whitened rows. `statistics` are the answers over their errors."""

    def profile_some(some: slice) -> Array:
        directions = whitened[some].T / lengths[some]
        moved, found = sampled.moved_by(directions), np.zeros((4, directions.shape[1]))
        step = max(TILE_VALUES // max(len(moved.skews), 1), 1)
        for tile in (slice(start, start + step) for start in range(0, directions.shape[1], step)):
            with np.errstate(all="ignore"):
                found[:, tile] = _profile(moved, directions[:, tile], statistics[some][tile], criticals[some][tile])
        return found

    step = max(math.isqrt(len(whitened)), 32)
    groups = [slice(start, start + step) for start in range(0, len(whitened), step)]
    return Profile(*np.hstack(list(sampled.fit.data.engine.map_here(profile_some, groups))))


def _profile(sampled: SampledRows, answers: Array, statistics: Array, criticals: Array) -> Array:
    moves, found = sampled.moves(answers), np.zeros((4, len(statistics)))
    found[0] = np.sqrt((sampled.weights * sampled.skews**2) @ np.square(np.square(moves)))
    if (thin := found[0] > BARELY_THIN).any():
        rays, ones = Rays(sampled, moves[:, thin]), np.ones(thin.sum())
        follow = partial(_follow, rays, answers[:, thin])
        found[1:3, thin] = [follow(sides, criticals[thin], farthest=True) for sides in (-ones, ones)]
        found[3, thin] = follow(np.copysign(1, -statistics[thin]), np.abs(statistics[thin]), farthest=False)
    return found


def _follow(rays: Rays, answers: Array, sides: Array, targets: Array, *, farthest: bool) -> Array:
    """Each answer's `farthest` change at a given root of the deviance's rise, or else the least root at a given change.

    An answer's own direction gives that only where the deviance is quadratic in the other parameters, which it is not
    between two thin levels. So each ray is turned to where the deviance is lower for the same answer, until none is.
    """
    best, active = np.full(len(targets), 0 if farthest else np.inf, float), np.arange(len(targets))
    sampled, rays, answers = rays.sampled, rays.toward(sides), answers * sides
    directions, distances = answers, targets
    # Each ray's best point so far, and Newton's step from there.
    points, steps = np.zeros((2, *answers.shape))
    for _ in range(MOST_TURNS):
        if farthest:
            distances, ends = rays.reach(targets[active], distances)
            values = distances * np.einsum("ij,ij->j", answers, directions)
        else:
            values = (ends := rays.at(distances)).roots
        better = values > best[active] if farthest else values < best[active]
        best[active[better]] = values[better]

        gradients = rays.excess_gradients(ends) + ends.distances * directions
        gradients -= answers * np.einsum("ij,ij->j", answers, gradients)
        slopes = np.linalg.norm(gradients, axis=0)
        going = better & np.isfinite(values + slopes) & (slopes > LEAST_SLOPE * ends.roots)
        # A step that overshot is tried again, shorter.
        steps /= 4
        again = ~better & (np.linalg.norm(steps, axis=0) > SHORTEST_STEP)
        if not (kept := going | again).any():
            break
        curvatures = rays.curvatures(ends, going, sampled.moves(gradients[:, going] / slopes[going]))
        steps[:, going] = -gradients[:, going] / curvatures
        points[:, going] = directions[:, going] * distances[going]
        active, answers, points, steps = active[kept], answers[:, kept], points[:, kept], steps[:, kept]
        distances = np.linalg.norm(points + steps, axis=0)
        rays = Rays(sampled, sampled.moves(directions := (points + steps) / distances))
    return best
