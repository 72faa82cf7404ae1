"""Intervals for thin answers: the likelihood ratio, inverted along the line on which the estimates vary with them."""

import math
from typing import NamedTuple

import numpy as np

from srb_cli.bootstrap.leverage_sample import Sample
from srb_cli.common.arrays import Array
from srb_cli.design.blocks import Block
from srb_cli.glm.fit import Fit
from srb_cli.linalg.matrix import Matrix

# Thinness is one over the root of an answer's effective events. A third of it is how far an interval's ends lean,
# as a share of half its width. Below the first figure that is within the bootstrap's Monte Carlo error.
BARELY_THIN, THIN = 0.1, 0.15
# A row whose weight changes by less than this share over a standard error counts as quadratic.
LEAST_CHANGE = 0.01
TILE_VALUES = 2**19
# In standard errors: the accuracy of an end, and how far one is looked for.
TOLERANCE, FARTHEST, MOST_STEPS = 1e-5, 1e4, 60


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


class Likelihood:
    def __init__(self, fit: Fit, sample: Sample, dispersion: float) -> None:
        self.fit, self.sample, self.dispersion = fit, sample, dispersion
        rows = fit.model.rows(sample.block, sample.predictor)
        self.skews = np.broadcast_to(fit.model.skews(sample.predictor, rows.mean), len(rows.weights))
        self.weights = rows.weights / sample.chances / dispersion

    def profile(self, directions: Array, lengths: Array, statistics: Array, criticals: Array) -> Profile:
        """`directions` are whitened, and `statistics` are the answers over their errors."""
        fit, matrix = self.fit, self.sample.block.matrix

        def profile_some(some: slice) -> Array:
            lines = (
                fit.data.basis.expand(fit.inverse_factor.transposed_times(directions[some].T / lengths[some]))
                * self.dispersion**0.5
            )
            # A level's line moves few rows but its own.
            rows = np.flatnonzero(matrix.reach(lines) * self.skews > LEAST_CHANGE)
            moved = matrix if len(rows) == matrix.rows else matrix.select(rows)
            step, found = max(TILE_VALUES // max(len(rows), 1), 1), np.zeros((4, lines.shape[1]))
            for tile in (slice(start, start + step) for start in range(0, lines.shape[1], step)):
                with np.errstate(all="ignore"):
                    moves = moved.times(np.ascontiguousarray(lines[:, tile]))
                    found[:, tile] = self._profile(rows, moves, statistics[some][tile], criticals[some][tile])
            return found

        step = max(math.isqrt(len(directions)), 32)
        groups = [slice(start, start + step) for start in range(0, len(directions), step)]
        return Profile(*np.hstack(list(fit.data.engine.map_here(profile_some, groups))))

    def _profile(self, rows: Array, moves: Array, statistics: Array, criticals: Array) -> Array:
        skews, powers, found = self.skews[rows], np.square(moves), np.zeros((4, len(statistics)))
        moved = powers > (LEAST_CHANGE / skews[:, None]) ** 2
        found[0] = np.sqrt((self.weights[rows] * skews**2) @ np.square(powers, out=powers))
        if (thin := found[0] > BARELY_THIN).any():
            places, columns = np.divmod(np.flatnonzero(moved & thin), len(thin))
            line = _Lines(self, rows[places], (np.cumsum(thin) - 1)[columns], moves[places, columns], int(thin.sum()))
            found[1:3, thin] = [line.reach(side, criticals[thin]) for side in (-1, 1)]
            found[3, thin] = line.root(-statistics[thin])[0]
        return found


class _Lines:
    """The deviance over the dispersion along several lines, as a list of the rows that each line moves."""

    def __init__(self, likelihood: Likelihood, rows: Array, lines: Array, moves: Array, count: int) -> None:
        (block, predictor, chances), self.model = likelihood.sample, likelihood.fit.model
        self.lines, self.moves, self.predictor, self.count = lines, moves, predictor[rows], count
        # The whole information along a line is 1, so what these rows lack of it belongs to the quadratic ones.
        held = self._sum(likelihood.weights[rows] * self.moves**2)
        self.quadratic = (1 - held).clip(0)
        weights = block.weigh(1 / chances)[rows] / (likelihood.dispersion * np.maximum(held, 1)[self.lines])
        self.block = Block(
            Matrix(False, np.empty((0, len(rows))), []), block.response[rows], weights, None, None, None, 0
        )
        self.deviances, self.scores = self._at(self.predictor)

    def _sum(self, values: Array) -> Array:
        return np.bincount(self.lines, values, self.count)

    def _at(self, predictor: Array) -> tuple[Array, Array]:
        rows, (low, high) = self.model.rows(self.block, predictor), self.model.predictor_range
        deviances = self.block.weigh(self.model.family.deviance(rows.response, rows.mean))
        inside = (low < predictor) & (predictor < high) if self.model.bounded else True
        return np.where(inside, deviances, np.inf), rows.scores

    def root(self, distances: Array) -> tuple[Array, Array]:
        """The root of the deviance's rise, and its slope. Scores add up to 0, so each row's is left out."""
        changes = distances[self.lines] * self.moves
        deviances, scores = self._at(self.predictor + changes)
        rise = self._sum(deviances - self.deviances + 2 * self.scores * changes) + self.quadratic * distances**2
        root = np.sqrt(np.nan_to_num(rise, nan=np.inf, posinf=np.inf).clip(0))
        return root, (self._sum((self.scores - scores) * self.moves) + self.quadratic * distances) / root

    def reach(self, side: int, criticals: Array) -> Array:
        """Newton's method, kept inside a bracket."""
        distances, low, high = criticals.copy(), np.zeros(self.count), np.full(self.count, np.inf)
        for _ in range(MOST_STEPS):
            roots, slopes = self.root(side * distances)
            low, high = np.where(roots < criticals, distances, low), np.where(roots < criticals, high, distances)
            newton = distances + (criticals - roots) / (side * slopes)
            trusted = (low <= newton) & (newton <= np.minimum(high, 4 * distances))
            following = np.where(trusted, newton, np.where(np.isinf(high), 4 * distances, (low + high) / 2))
            done, distances = (
                (np.abs(following - distances) < TOLERANCE**0.5 * np.where(trusted, 1, TOLERANCE**0.5))
                | (low > FARTHEST),
                following,
            )
            if done.all():
                break
        return np.where(low > FARTHEST, np.inf, distances)
