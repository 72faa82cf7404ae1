"""Average slopes: the derivative of the mean with respect to a number column."""

from __future__ import annotations

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.design.blocks import Block
from srb_cli.glm.links import Link
from srb_cli.linalg.matrix import Matrix
from srb_cli.postfit.estimands import Estimand, EvaluationRows, predictors
from srb_cli.postfit.new_rows import numbers_in

# The step of a difference, as a fraction of the value; and the least value, as a fraction of the column's range.
STEP, LEAST_VALUE = 1e-5, 1e-4


@structure
class PlainSlopes(Estimand):
    """The slopes of block columns that enter no other term: each coefficient times the average of dmu / deta."""

    columns: list[int]
    is_mean = False

    def __len__(self) -> int:
        return len(self.columns)

    def cost(self, link: Link) -> int:
        return 1

    def sums(self, rows: EvaluationRows) -> Array:
        slopes, ratios = rows.mean.slope, rows.link.second_derivative_ratio(rows.predictor, rows.mean)
        shared = np.column_stack([rows.total(slopes), rows.gradient(rows.block.matrix, slopes * ratios)])
        sums = rows.applied.estimates[self.columns, None, None] * shared
        sums[np.arange(len(self)), :, np.add(self.columns, 1)] += shared[:, 0]
        return sums

    def sums_at(self, rows: EvaluationRows, coefficients: Array) -> Array:
        shared = rows.totals_at(lambda tile: rows.link.inverse(predictors(rows.block, tile)).slope, coefficients)
        return coefficients[self.columns, None] * shared


@structure
class Slope(Estimand):
    """A slope through any transform, by central differences of the design. Jumps do not count."""

    column: str
    spread: float
    # Which block columns depend on it, and whether some jump.
    moving: Array
    stepped: bool
    is_mean = False

    def __len__(self) -> int:
        return 1

    def _derivatives(self, rows: EvaluationRows) -> Block:
        """The derivatives of the design and of the offset with respect to the column."""
        values = numbers_in(rows.batch, self.column)
        step = np.maximum(STEP * np.abs(values).clip(LEAST_VALUE * self.spread, self.spread), 4 * np.spacing(values))
        above, below = values + step, values - step
        blocks = rows.changed({self.column: above}), rows.block, rows.changed({self.column: below})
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

        matrix = rows.block.matrix
        numbers, moving = np.zeros_like(matrix.numbers), self.moving[int(matrix.intercept) : matrix.dense_width]
        numbers[moving] = difference(*(block.matrix.numbers[moving] for block in blocks))
        parts = [
            own._replace(values=None if own.values is None else difference(high.values, own.values, low.values))
            for high, own, low in zip(*(block.matrix.coded for block in blocks), strict=True)
        ]
        return rows.block._replace(matrix=Matrix(matrix.intercept, numbers, parts), offset=difference(*offsets))

    def sums(self, rows: EvaluationRows) -> Array:
        derivatives, slopes = self._derivatives(rows), rows.mean.slope
        values = slopes * derivatives.predictor(rows.applied.estimates * self.moving)
        gradient = rows.gradient(
            rows.block.matrix, values * rows.link.second_derivative_ratio(rows.predictor, rows.mean)
        )
        gradient += rows.gradient(derivatives.matrix, slopes) * self.moving
        return np.column_stack([rows.total(values), gradient])[None]

    def sums_at(self, rows: EvaluationRows, coefficients: Array) -> Array:
        derivatives = self._derivatives(rows)

        def slopes(tile: Array) -> Array:
            of_predictor = predictors(derivatives, tile * self.moving[:, None])
            return rows.link.inverse(predictors(rows.block, tile)).slope * of_predictor

        return rows.totals_at(slopes, coefficients)[None]
