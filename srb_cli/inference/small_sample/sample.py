"""A sample of the rows for the small-sample corrections, gathered in the leverage pass. Its size is bounded.

A row's fraction of any estimand's variance is at most its leverage, and the leverages add up to p. So a sample with
probabilities in proportion to them (Drineas, Mahoney and Muthukrishnan, 2006) holds `rate` rows' worth of each.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from srb_cli.bootstrap.draws import SAMPLE, stream
from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.covariance.bread import FittedBlock
from srb_cli.design.blocks import Block
from srb_cli.glm.fit import Fit
from srb_cli.glm.model import Model
from srb_cli.inference.small_sample.student import MANY_DF
from srb_cli.linalg.matrix import Matrix

PURPOSE = "the rows of high leverage"
# With up to this many rows times terms, every row is taken.
SMALL_TABLE = 2_000_000
# The sample's usual size, and the rows' worth of each estimand: the least that is wanted, and that a budget may leave.
USUAL_ROWS, LEAST_RATE, STARVED_RATE = 30_000, 100, 25
# Under --robust, so many ordinary rows join those of high leverage, so that a sum over the sample is never one row.
ORDINARY_ROWS = 300
# A row whose weight changes by less than this fraction, over a standard error of its predictor, counts as quadratic.
LEAST_CHANGE = 0.05


class Sample(NamedTuple):
    """Some rows, with their linear predictors and the probability that each had of being taken."""

    block: Block
    predictor: Array
    probabilities: Array
    # As in `FittedBlock`.
    own_leverages: Array
    leverage_factors: Array

    @classmethod
    def joined(cls, parts: Sequence["Sample"]) -> "Sample":
        """The blocks' parts as one sample."""

        def join(values: Sequence[Any]) -> Any:
            if isinstance(values[0], Matrix):
                return Matrix.stacked(values)
            return np.concatenate(values, axis=-1) if isinstance(values[0], np.ndarray) else values[0]

        blocks, *others = zip(*parts, strict=True)
        return cls(Block(*map(join, zip(*blocks, strict=True))), *map(join, others))


@structure
class Sampling:
    """Which rows to take. `errors` is "pooled", "robust" or "cluster", and `rate` is infinite for a small table."""

    model: Model
    errors: str
    rate: float
    dispersion: float
    # The distance between the ordinary rows that are taken.
    step: int = 1

    def take(self, fitted: FittedBlock) -> list[Sample] | None:
        """The block's part of the sample, or None if it has none."""
        model, (block, predictor, rows, leverages, _, factors, _) = self.model, fitted
        whole = leverages if block.counts is None else leverages * block.counts
        screened = self.errors == "pooled" and math.isfinite(self.rate)
        if self.errors == "pooled" and model.linear:
            return None
        if screened and self.dispersion * squared_weight_changes(model, fitted).max() < LEAST_CHANGE**2:
            return None
        if math.isinf(self.rate):
            probabilities = np.ones(len(whole))
        elif self.errors == "robust":
            # A row's fraction of a robust variance is about its leverage times its squared residual, at the most.
            squares = block.per_copy(rows.scores**2 / rows.weights) / self.dispersion
            large = leverages * np.maximum(squares, 1) > 1 / min(self.rate, MANY_DF)
            large[-block.first_row % self.step :: self.step] = True
            probabilities = large.astype(np.float64)
        else:
            probabilities = self.rate * whole
            if self.errors == "pooled" and not model.canonical:
                # The likelihood's curvature then depends on the response.
                probabilities *= 0.5 + 0.5 * rows.scores**2 / (rows.weights * self.dispersion)
        if not probabilities.any():
            return None
        # No seed of the user's: degrees of freedom should not depend on one.
        taken = np.flatnonzero(stream((0,), SAMPLE, block.first_row).random(len(whole)) < probabilities)
        if screened:
            ratios = model.third_derivative_ratios(predictor[taken], model.link.inverse(predictor[taken]))
            taken = taken[whole[taken] / rows.weights[taken] * ratios**2 > LEAST_CHANGE**2 / self.dispersion]
        return [
            Sample(
                block.select(taken),
                predictor[taken],
                np.minimum(probabilities[taken], 1),
                leverages[taken],
                factors[taken],
            )
        ]


def squared_weight_changes(model: Model, fitted: FittedBlock) -> Array:
    """For each row, the square of its weight's relative change over a standard error, at a dispersion of 1.

    Under a canonical link it is a bound, which is quicker.
    """
    variances = fitted.own_leverages / fitted.block.per_copy(fitted.rows.weights)
    if model.canonical:
        return variances
    return variances * model.third_derivative_ratios(fitted.predictor, fitted.rows.mean) ** 2


def choose_sampling(fit: Fit, errors: str) -> Sampling:
    """The sampling for a fit: every row of a small table, and otherwise as many as the budget allows."""
    data, basis, model = fit.data, fit.data.basis, fit.model
    dispersion = 1.0 if model.binary and not fit.responses.weighted_rows else fit.pearson_dispersion or 1.0
    if data.rows * basis.size <= SMALL_TABLE:
        return Sampling(model, errors, math.inf, dispersion)
    rate = max(USUAL_ROWS / basis.size, LEAST_RATE * (2 if errors != "pooled" else 1 if model.canonical else 4))
    # Its parts and the whole are alive at once.
    per_rate = 2 * 8 * basis.size * (basis.dense_width + len(basis.sizes) + 6)
    rate = max(min(rate, data.engine.room(PURPOSE) / 2 / per_rate), STARVED_RATE)
    return Sampling(model, errors, rate, dispersion, max(data.rows // ORDINARY_ROWS, 1))
