"""The rows that an answer may rest on, gathered in the leverage pass. Their number does not grow with the table.

A row's share in the variance of any answer is at most its leverage, and the leverages add up to p. So a sample with
chances in proportion to them (Drineas, Mahoney and Muthukrishnan, 2006) holds `rate` rows' worth of every answer.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from srb_cli.bootstrap.draws import SAMPLE, stream
from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.design.blocks import Block
from srb_cli.glm.fit import Fit
from srb_cli.glm.model import Model, Rows
from srb_cli.linalg.matrix import Matrix

PURPOSE = "the rows of high leverage"
# With up to this many rows times terms, every row is taken.
SMALL_TABLE = 2_000_000
# The sample's usual size, and the rows' worth of each answer: the least that is wanted, and that a budget may leave.
USUAL_ROWS, LEAST_RATE, STARVED_RATE = 30_000, 100, 25
# From this many degrees of freedom on, Student's quantile is within 0.6% of the normal one.
MANY_DEGREES = 200
# A row whose weight changes by less than this share, over a standard error of its predictor, counts as quadratic.
LEAST_CHANGE = 0.05
# In standard errors.
NEGLIGIBLE_BIAS = 0.2


class Sample(NamedTuple):
    block: Block
    predictor: Array
    chances: Array

    @classmethod
    def joined(cls, parts: Sequence["Sample"]) -> "Sample":
        def join(values: Sequence[Any]) -> Any:
            if isinstance(values[0], Matrix):
                return Matrix.stacked(values)
            return np.concatenate(values, axis=-1) if isinstance(values[0], np.ndarray) else values[0]

        blocks, *others = zip(*parts, strict=True)
        return cls(Block(*map(join, zip(*blocks, strict=True))), *map(join, others))


@structure
class Sampling:
    errors: str
    # Infinite for a small table.
    rate: float
    dispersion: float
    rows: int

    def take(
        self, model: Model, block: Block, rows: Rows, predictor: Array, leverages: Array
    ) -> tuple[list[Sample] | None, Array | None]:
        """The block's part of the sample, and of X' (h mu'' / mu') / 2 unless that is sure to be negligible."""
        whole, change, bias_scores = leverages if block.counts is None else leverages * block.counts, 0.0, None
        if not model.linear:
            variances = whole / rows.weights
            # These links' skews are at most 1, which mostly settles it.
            changes = (
                variances if model.canonical else variances * model.third_derivative_ratios(predictor, rows.mean) ** 2
            )
            change = math.sqrt(self.dispersion * float(changes.max()))
            # By Cauchy's inequality, a bound on the bias if all blocks were like this one.
            if math.sqrt(self.dispersion * float(whole @ changes) * self.rows / len(whole)) / 2 > NEGLIGIBLE_BIAS:
                bias_scores = (
                    block.matrix.transposed_times(whole * model.link.second_derivative_ratio(predictor, rows.mean)) / 2
                )

        if self.errors == "pooled" and (model.linear or (change < LEAST_CHANGE and math.isfinite(self.rate))):
            return None, bias_scores
        if math.isinf(self.rate):
            chances = np.ones(len(whole))
        elif self.errors == "robust":
            chances = (leverages > 1 / min(self.rate, MANY_DEGREES)).astype(np.float64)
        else:
            chances = self.rate * whole
            if self.errors == "pooled" and not model.canonical:
                # The likelihood's curvature then depends on the response.
                chances *= 0.5 + 0.5 * rows.scores**2 / (rows.weights * self.dispersion)
        if not chances.any():
            return None, bias_scores
        # No seed of the user's: degrees of freedom should not depend on one.
        taken = np.flatnonzero(stream((0,), SAMPLE, block.first_row).random(len(chances)) < chances)
        if self.errors == "pooled" and math.isfinite(self.rate):
            skews = model.third_derivative_ratios(predictor[taken], model.link.inverse(predictor[taken]))
            taken = taken[variances[taken] * skews**2 > LEAST_CHANGE**2 / self.dispersion]
        return [Sample(block.select(taken), predictor[taken], np.minimum(chances[taken], 1))], bias_scores


def choose_sampling(fit: Fit, errors: str) -> Sampling:
    data, basis, model = fit.data, fit.data.basis, fit.model
    dispersion = 1.0 if model.binary and not fit.responses.weighted_rows else fit.pearson_dispersion or 1.0
    if data.rows * basis.size <= SMALL_TABLE:
        return Sampling(errors, math.inf, dispersion, data.rows)
    rate = max(USUAL_ROWS / basis.size, LEAST_RATE * (2 if errors != "pooled" else 1 if model.canonical else 4))
    # Its parts and the whole are alive at once.
    per_rate = 2 * 8 * basis.size * (basis.dense_width + len(basis.sizes) + 6)
    rate = max(min(rate, data.engine.room(PURPOSE) / 2 / per_rate), STARVED_RATE)
    return Sampling(errors, rate, dispersion, data.rows)
