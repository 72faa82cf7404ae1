"""The deviance over the dispersion, along straight lines from the estimates, as a sample of the rows gives it.

A direction is whitened and one standard error long. Its moves are the changes that it makes in the rows' predictors.
"""

from copy import copy
from typing import NamedTuple

import numpy as np

from srb_cli.bootstrap.leverage_sample import Sample
from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.design.blocks import Block
from srb_cli.glm.fit import Fit
from srb_cli.glm.model import Rows
from srb_cli.linalg.coded import CodedColumns
from srb_cli.linalg.matrix import Matrix

# A row whose weight changes by less than this share over a standard error counts as quadratic.
LEAST_CHANGE = 0.01
# In standard errors: the accuracy of an end, and how far one is looked for.
TOLERANCE, FARTHEST, MOST_STEPS = 1e-5, 1e4, 60


@structure
class SampledRows:
    fit: Fit
    sample: Sample
    dispersion: float
    skews: Array
    # Those of all the rows that each stands for, over the dispersion.
    weights: Array

    @classmethod
    def of(cls, fit: Fit, sample: Sample, dispersion: float) -> "SampledRows":
        rows = fit.model.rows(sample.block, sample.predictor)
        skews = np.broadcast_to(fit.model.third_derivative_ratios(sample.predictor, rows.mean), len(rows.weights))
        return cls(fit, sample, dispersion, skews, rows.weights / sample.chances / dispersion)

    def _coefficients(self, directions: Array) -> Array:
        return self.fit.data.basis.expand(self.fit.inverse_factor.transposed_times(directions)) * self.dispersion**0.5

    def moves(self, directions: Array) -> Array:
        """With a column for each direction."""
        return self.sample.block.matrix.times(self._coefficients(directions))

    def moved_by(self, directions: Array) -> "SampledRows":
        """The rows that may be other than quadratic along them. A level's direction moves few but its own."""
        block, predictor, chances = self.sample
        rows = np.flatnonzero(block.matrix.reach(self._coefficients(directions)) * self.skews > LEAST_CHANGE)
        if len(rows) == len(chances):
            return self
        sample = Sample(block.select(rows), predictor[rows], chances[rows])
        return SampledRows(self.fit, sample, self.dispersion, self.skews[rows], self.weights[rows])


class Ends(NamedTuple):
    """A point on each ray."""

    distances: Array
    # The root of the deviance's rise, and its slope along the ray.
    roots: Array
    slopes: Array
    rows: Rows


class Rays:
    """Held as a list of entries, one for each ray and each row that it moves."""

    def __init__(self, sampled: SampledRows, moves: Array) -> None:
        block, predictor, chances = sampled.sample
        self.sampled, self.model, self.count = sampled, sampled.fit.model, moves.shape[1]
        moved = np.abs(moves) > LEAST_CHANGE / sampled.skews[:, None]
        self.places, self.rays = np.divmod(np.flatnonzero(moved), self.count)
        self.moves, self.predictor = moves[self.places, self.rays], predictor[self.places]
        # The whole information along a ray is 1, so what these rows lack of it belongs to the quadratic ones.
        held = self._sum(sampled.weights[self.places] * self.moves**2)
        self.quadratic = (1 - held).clip(0)
        weights = block.weigh(1 / chances)[self.places] / (sampled.dispersion * np.maximum(held, 1)[self.rays])
        nothing = Matrix(False, np.empty((0, len(weights))), [])
        self.block = Block(nothing, block.response[self.places], weights, None, None, None, 0)
        self.deviances, self.start = self._evaluate(self.predictor)

    def toward(self, sides: Array) -> "Rays":
        """With those reversed whose side is -1."""
        rays = copy(self)
        rays.moves = self.moves * sides[self.rays]
        return rays

    def _sum(self, values: Array) -> Array:
        return np.bincount(self.rays, values, self.count)

    def _evaluate(self, predictor: Array) -> tuple[Array, Rows]:
        rows, (low, high) = self.model.rows(self.block, predictor), self.model.predictor_range
        deviances = self.block.weigh(self.model.family.deviance(rows.response, rows.mean))
        inside = (low < predictor) & (predictor < high) if self.model.bounded else True
        return np.where(inside, deviances, np.inf), rows

    def at(self, distances: Array) -> Ends:
        """Scores add up to 0, so each row's is left out."""
        changes = distances[self.rays] * self.moves
        deviances, rows = self._evaluate(self.predictor + changes)
        rise = self._sum(deviances - self.deviances + 2 * self.start.scores * changes) + self.quadratic * distances**2
        roots = np.sqrt(np.nan_to_num(rise, nan=np.inf, posinf=np.inf).clip(0))
        slopes = (self._sum((self.start.scores - rows.scores) * self.moves) + self.quadratic * distances) / roots
        return Ends(distances, roots, slopes, rows)

    def reach(self, criticals: Array, distances: Array) -> tuple[Array, Ends]:
        """The distances at which the roots are critical, and the last points tried. Newton's method, in a bracket."""
        low, high = np.zeros(self.count), np.full(self.count, np.inf)
        for _ in range(MOST_STEPS):
            ends = self.at(distances)
            short = ends.roots < criticals
            low, high = np.where(short, distances, low), np.where(short, high, distances)
            newton = distances + (criticals - ends.roots) / ends.slopes
            trusted = (low <= newton) & (newton <= np.minimum(high, 4 * distances))
            distances = np.where(trusted, newton, np.where(np.isinf(high), 4 * distances, (low + high) / 2))
            near = np.abs(distances - ends.distances) < np.where(trusted, TOLERANCE**0.5, TOLERANCE)
            if (near | (low > FARTHEST)).all():
                break
        return np.where(low > FARTHEST, np.inf, distances), ends

    def excess_gradients(self, ends: Ends) -> Array:
        """Half the deviance's whitened gradient, less what it would be if all rows were quadratic."""
        fit, matrix = self.sampled.fit, self.sampled.sample.block.matrix
        excess = self.start.scores - ends.rows.scores - self.start.weights * ends.distances[self.rays] * self.moves
        spread, rays = np.zeros((matrix.rows, self.count)), CodedColumns(self.rays, self.count, None)
        spread[self.places, self.rays] = excess
        cells = (part.select(self.places).cross(rays).sum(excess).reshape(-1, self.count) for part in matrix.coded)
        sums = np.vstack([*[self._sum(excess)] * matrix.intercept, matrix.numbers @ spread, *cells])
        return fit.inverse_factor.times(sums[fit.data.basis.indexes]) * self.sampled.dispersion**0.5

    def curvatures(self, ends: Ends, chosen: Array, moves: Array) -> Array:
        """Half the deviance's second derivative at the chosen ends, each along another direction."""
        entries = np.flatnonzero(chosen[self.rays])
        columns = (np.cumsum(chosen) - 1)[self.rays[entries]]
        squares = moves[self.places[entries], columns] ** 2
        before, after = (
            np.bincount(columns, rows.weights[entries] * squares, moves.shape[1]) for rows in (self.start, ends.rows)
        )
        return np.asarray((1 - before).clip(0) + after)
