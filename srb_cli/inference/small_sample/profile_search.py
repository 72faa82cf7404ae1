"""The deviance over the dispersion, along straight lines from the estimates, as a sample of the rows gives it.

This is the one-dimensional search inside a profile likelihood. A direction is whitened and one standard error long.
Its shifts are the changes that it makes in the rows' linear predictors.
"""

from copy import copy
from typing import NamedTuple

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.design.blocks import Block
from srb_cli.glm.fit import Fit
from srb_cli.glm.model import Rows
from srb_cli.inference.small_sample.sample import Sample
from srb_cli.linalg.coded import CodedColumns
from srb_cli.linalg.matrix import Matrix

# A row whose weight changes by less than this fraction over a standard error counts as quadratic.
LEAST_CHANGE = 0.01
# In standard errors: the accuracy of an end, and how far one is looked for.
TOLERANCE, FARTHEST, MOST_STEPS = 1e-5, 1e4, 60


@structure
class SampledRows:
    """A sample of the rows at the estimates, with how fast each row's weight changes along its predictor."""

    fit: Fit
    sample: Sample
    dispersion: float
    derivative_ratios: Array
    # The working weights of all the rows that each stands for, over the dispersion.
    weights: Array

    @classmethod
    def of(cls, fit: Fit, sample: Sample, dispersion: float) -> "SampledRows":
        """The sample's rows under a fit with this dispersion."""
        rows = fit.model.rows(sample.block, sample.predictor)
        derivative_ratios = np.broadcast_to(
            fit.model.third_derivative_ratios(sample.predictor, rows.mean), len(rows.weights)
        )
        return cls(fit, sample, dispersion, derivative_ratios, rows.weights / sample.probabilities / dispersion)

    def _coefficients(self, directions: Array) -> Array:
        return self.fit.data.basis.expand(self.fit.inverse_factor.transposed_times(directions)) * self.dispersion**0.5

    def shifts(self, directions: Array) -> Array:
        """The change in each row's predictor along each direction: (rows, directions)."""
        return self.sample.block.matrix.times(self._coefficients(directions))

    def shifted_by(self, directions: Array) -> "SampledRows":
        """The rows whose deviance may be other than quadratic along the directions. A level shifts few but its own."""
        block = self.sample.block
        rows = np.flatnonzero(
            block.matrix.product_bounds(self._coefficients(directions)) * self.derivative_ratios > LEAST_CHANGE
        )
        if len(rows) == block.matrix.rows:
            return self
        sample = Sample(block.select(rows), *(each[rows] for each in self.sample[1:]))
        return SampledRows(self.fit, sample, self.dispersion, self.derivative_ratios[rows], self.weights[rows])


class Points(NamedTuple):
    """A point on each line, at a distance in standard errors."""

    distances: Array
    # The square root of the deviance's rise, and its slope along the line.
    root_deviances: Array
    slopes: Array
    rows: Rows


class LineSearches:
    """Several lines at once, held as a list of entries: one for each line and each row that it shifts."""

    def __init__(self, sampled: SampledRows, shifts: Array) -> None:
        block, predictor, probabilities, *_ = sampled.sample
        self.sampled, self.model, self.count = sampled, sampled.fit.model, shifts.shape[1]
        moved = np.abs(shifts) > LEAST_CHANGE / sampled.derivative_ratios[:, None]
        self.indexes, self.lines = np.divmod(np.flatnonzero(moved), self.count)
        self.shifts, self.predictor = shifts[self.indexes, self.lines], predictor[self.indexes]
        # The whole information along a line is 1, so what these rows lack of it belongs to the quadratic ones.
        held = self._sum(sampled.weights[self.indexes] * self.shifts**2)
        self.quadratic = (1 - held).clip(0)
        weights = block.weigh(1 / probabilities)[self.indexes] / (sampled.dispersion * np.maximum(held, 1)[self.lines])
        nothing = Matrix(False, np.empty((0, len(weights))), [])
        self.block = Block(nothing, block.response[self.indexes], weights, None, None, None, 0)
        self.deviances, self.start = self._evaluate(self.predictor)

    def toward(self, sides: Array) -> "LineSearches":
        """The same lines, with those reversed whose side is -1."""
        lines = copy(self)
        lines.shifts = self.shifts * sides[self.lines]
        return lines

    def _sum(self, values: Array) -> Array:
        return np.bincount(self.lines, values, self.count)

    def _evaluate(self, predictor: Array) -> tuple[Array, Rows]:
        rows, (low, high) = self.model.rows(self.block, predictor), self.model.predictor_range
        deviances = self.block.weigh(self.model.family.deviance(rows.response, rows.mean))
        inside = (low < predictor) & (predictor < high) if self.model.bounded else True
        return np.where(inside, deviances, np.inf), rows

    def at(self, distances: Array) -> Points:
        """The points at these distances. The scores add up to 0, so each row's linear term is left out of its rise."""
        changes = distances[self.lines] * self.shifts
        deviances, rows = self._evaluate(self.predictor + changes)
        rise = self._sum(deviances - self.deviances + 2 * self.start.scores * changes) + self.quadratic * distances**2
        root_deviances = np.sqrt(np.nan_to_num(rise, nan=np.inf, posinf=np.inf).clip(0))
        slopes = (
            self._sum((self.start.scores - rows.scores) * self.shifts) + self.quadratic * distances
        ) / root_deviances
        return Points(distances, root_deviances, slopes, rows)

    def solve(self, criticals: Array, distances: Array) -> tuple[Array, Points]:
        """The distances at which the deviance's root rise is critical, and the last points tried.

        It is Newton's method, kept in a bracket. A distance is infinite where the deviance never rises that far.
        """
        low, high = np.zeros(self.count), np.full(self.count, np.inf)
        for _ in range(MOST_STEPS):
            points = self.at(distances)
            short = points.root_deviances < criticals
            low, high = np.where(short, distances, low), np.where(short, high, distances)
            newton = distances + (criticals - points.root_deviances) / points.slopes
            trusted = (low <= newton) & (newton <= np.minimum(high, 4 * distances))
            distances = np.where(trusted, newton, np.where(np.isinf(high), 4 * distances, (low + high) / 2))
            near = np.abs(distances - points.distances) < np.where(trusted, TOLERANCE**0.5, TOLERANCE)
            if (near | (low > FARTHEST)).all():
                break
        return np.where(low > FARTHEST, np.inf, distances), points

    def excess_gradients(self, points: Points) -> Array:
        """Half the deviance's gradient, less what it would be if all rows were quadratic: (whitened, lines)."""
        fit, matrix = self.sampled.fit, self.sampled.sample.block.matrix
        excess = (
            self.start.scores - points.rows.scores - self.start.weights * points.distances[self.lines] * self.shifts
        )
        spread, lines = np.zeros((matrix.rows, self.count)), CodedColumns(self.lines, self.count, None)
        spread[self.indexes, self.lines] = excess
        cells = (part.select(self.indexes).cross(lines).sum(excess).reshape(-1, self.count) for part in matrix.coded)
        sums = np.vstack([*[self._sum(excess)] * matrix.intercept, matrix.numbers @ spread, *cells])
        return fit.inverse_factor.times(sums[fit.data.basis.indexes]) * self.sampled.dispersion**0.5

    def curvatures(self, points: Points, chosen: Array, shifts: Array) -> Array:
        """Half the deviance's second derivative at the chosen points, along the directions with these shifts."""
        entries = np.flatnonzero(chosen[self.lines])
        columns = (np.cumsum(chosen) - 1)[self.lines[entries]]
        squares = shifts[self.indexes[entries], columns] ** 2
        before, after = (
            np.bincount(columns, rows.weights[entries] * squares, shifts.shape[1]) for rows in (self.start, points.rows)
        )
        return np.asarray((1 - before).clip(0) + after)
