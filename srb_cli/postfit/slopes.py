"""Probes for a number: the slope of the mean, and the mean with one unit more."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.design.blocks import Block
from srb_cli.design.variables import Variables
from srb_cli.formula.expressions import Expression
from srb_cli.glm.links import Link
from srb_cli.linalg.matrix import Matrix
from srb_cli.postfit.probes import Evaluator, Probe, Scenarios, View, predictors
from srb_cli.tables.columns import Batch

# The step of a difference, as a share of the value; and the least value, as a share of the column's range.
STEP, LEAST_VALUE = 1e-5, 1e-4


def numbers_in(batch: Batch, column: str) -> Array:
    return np.asarray(Variables(batch).numbers(Expression.of_name(column)), np.float64)


@structure
class PlainSlopes(Probe):
    """Of columns that are terms and nothing else. Each is its coefficient times one sum that all share."""

    places: list[int]
    means = False

    @property
    def size(self) -> int:
        return len(self.places)

    def cost(self, link: Link) -> int:
        return 1

    def sums(self, view: View) -> Array:
        slopes, bends = view.mean.slope, view.link.second_derivative_ratio(view.predictor, view.mean)
        shared = np.column_stack([view.total(slopes), view.gradient(view.block.matrix, slopes * bends)])
        sums = view.applied.estimates[self.places, None, None] * shared
        sums[np.arange(self.size), :, np.add(self.places, 1)] += shared[:, 0]
        return sums

    def evaluator(self, view: View) -> Evaluator:
        return lambda coefficients: (
            coefficients[self.places, None] * view.totals(view.link.inverse(predictors(view.block, coefficients)).slope)
        )


@structure
class Slope(Probe):
    """Through any transform, by central differences of the design. The jumps of a step function do not count."""

    column: str
    spread: float
    # The block's columns that move with it.
    moving: Array
    stepped: bool
    means = False

    @property
    def size(self) -> int:
        return 1

    def _derivatives(self, view: View) -> Block:
        values = numbers_in(view.batch, self.column)
        step = np.maximum(STEP * np.abs(values).clip(LEAST_VALUE * self.spread, self.spread), 4 * np.spacing(values))
        above, below = values + step, values - step
        blocks = view.changed({self.column: above}), view.block, view.changed({self.column: below})
        offsets = [np.zeros(len(values)) if block.offset is None else block.offset for block in blocks]
        # NaN where that side cannot be encoded.
        ahead, behind = (0 * offsets[0] + above - values), (0 * offsets[2] + values - below)

        def difference(high: Array, middle: Array, low: Array) -> Array:
            forward, backward = (high - middle) / ahead, (middle - low) / behind
            if not self.stepped:
                return (forward + backward) / 2
            smooth = np.abs(forward - backward) <= np.abs(forward + backward) / 4
            gentler = np.where((np.abs(forward) < np.abs(backward)) | np.isnan(backward), forward, backward)
            return np.where(smooth, (forward + backward) / 2, gentler)

        matrix = view.block.matrix
        numbers, moving = np.zeros_like(matrix.numbers), self.moving[int(matrix.intercept) : matrix.dense_width]
        numbers[moving] = difference(*(block.matrix.numbers[moving] for block in blocks))
        parts = [
            own._replace(values=None if own.values is None else difference(high.values, own.values, low.values))
            for high, own, low in zip(*(block.matrix.coded for block in blocks), strict=True)
        ]
        return view.block._replace(matrix=Matrix(matrix.intercept, numbers, parts), offset=difference(*offsets))

    def sums(self, view: View) -> Array:
        derivatives, slopes = self._derivatives(view), view.mean.slope
        values = slopes * derivatives.predictor(view.applied.estimates * self.moving)
        gradient = view.gradient(
            view.block.matrix, values * view.link.second_derivative_ratio(view.predictor, view.mean)
        )
        gradient += view.gradient(derivatives.matrix, slopes) * self.moving
        return np.column_stack([view.total(values), gradient])[None]

    def evaluator(self, view: View) -> Evaluator:
        derivatives = self._derivatives(view)

        def evaluate(coefficients: Array) -> Array:
            slopes = view.link.inverse(predictors(view.block, coefficients)).slope
            return view.totals(slopes * predictors(derivatives, coefficients * self.moving[:, None]))[None]

        return evaluate


@structure
class OneMore(Scenarios):
    """The rows as they are, and with the column raised by 1."""

    column: str

    @property
    def size(self) -> int:
        return 2

    def blocks(self, view: View) -> Iterator[Block]:
        yield view.block
        yield view.changed({self.column: numbers_in(view.batch, self.column) + 1})
