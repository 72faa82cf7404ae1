"""The one account of uncertainty: from an estimand's gradient to its standard error, degrees of freedom and margins.

An estimand is any figure that gets an interval: a coefficient, a contrast, a prediction, an average effect or a total.
A fit and its saved model hold the same `Uncertainty`, so all commands agree.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.covariance.sandwich import Covariance, Gradients
from srb_cli.inference.small_sample.likelihood import Profile, likelihood_weight, profile
from srb_cli.inference.small_sample.profile_search import SampledRows
from srb_cli.inference.small_sample.student import MANY_DF, student_weight, to_normal, to_student

# An estimand gets no interval if more than this fraction of its variance lies in directions of unit leverage. One row
# or cluster alone determines those, so no residual can show their error.
MOST_UNIT_LEVERAGE = 0.1


class DegreesOfFreedom(Protocol):
    def df(self, covariance: Covariance, gradients: Gradients, lengths: Array, variances: Array) -> Array:
        """For estimands with these whitened lengths and these variances, as if none had a part of unit leverage."""


class Margins(NamedTuple):
    """How each estimand's interval is made. Where none can hold, the error and the degrees of freedom are NaN."""

    errors: Array
    df: Array
    # One over the square root of the effective number of events, and 0 where that is not looked at.
    sparsity: Array
    # The weight of the replicates' own quantiles, and what Student's t and the likelihood add on each side.
    replicate_weight: Array
    below: Array
    above: Array
    # The square root of the likelihood-ratio statistic for a value of 0, where events are sparse.
    likelihood_statistics: Array

    @property
    def methods(self) -> list[str | None]:
        """The `interval` field of each estimand."""
        return [
            None if math.isnan(df) else "likelihood" if sparse else "student" if df < MANY_DF else "bootstrap"
            for df, sparse in zip(self.df, likelihood_weight(self.sparsity), strict=True)
        ]

    def ends(self, estimates: Array, low: Array | float = 0.0, high: Array | float = 0.0) -> tuple[Array, Array]:
        """The intervals. `low` and `high` are the replicates' quantiles, which count only under the paper's method."""
        weight, rest = self.replicate_weight, (1 - self.replicate_weight) * estimates
        return weight * low + rest - self.below, weight * high + rest + self.above

    def wald_scores(self, estimates: Array) -> Array:
        """The normal scores that have the p-values of Wald's tests for a value of 0."""
        return to_normal(np.abs(estimates / self.errors), self.df)

    def scores(self, estimates: Array, replicate_scores: Array | float = 0.0) -> Array:
        """The normal scores of the tests for a value of 0, mixed as the intervals are."""
        likelihood, replicates = likelihood_weight(self.sparsity), self.replicate_weight
        wald = np.where(likelihood + replicates < 1, self.wald_scores(estimates), 0)
        return np.asarray(
            likelihood * to_normal(self.likelihood_statistics, self.df)
            + (1 - likelihood - replicates) * wald
            + replicates * np.where(replicates > 0, replicate_scores, 0)
        )


@structure
class Uncertainty:
    # An estimand's variance is the largest that these give it. The first belongs to the replicates' own fit.
    covariances: tuple[Covariance, ...]
    # The most degrees of freedom that any estimand has.
    df: float
    # Whether intervals are the replicates' own quantiles, as in the paper, and not their limit as R grows.
    literal: bool
    # A variance of at most this, for each unit of squared whitened length, is rounding error.
    negligible: float = 0.0
    # The part of the inverse information that lies in directions of unit leverage.
    unit_leverage: Covariance | None = None
    small_sample: DegreesOfFreedom | None = None
    # For profile likelihoods. Only a fit has these rows, as a saved model keeps none.
    sampled_rows: SampledRows | None = None

    def mapped(self, to_rows: Callable[[Array], Array]) -> "Uncertainty":
        """The same over other coefficients. `to_rows` picks or spreads out the rows of an array."""
        factors = {id(each.factor): each.factor for each in self.covariances}
        factors = {key: to_rows(factor) for key, factor in factors.items()}
        covariances = tuple(Covariance(factors[id(each.factor)], each.meat, each.scale) for each in self.covariances)
        unit_leverage = self.unit_leverage and Covariance(to_rows(self.unit_leverage.factor))
        return replace(self, covariances=covariances, unit_leverage=unit_leverage)

    def assess(self, gradients: Gradients) -> tuple[Array, Array]:
        """Each estimand's standard error and degrees of freedom. Both are NaN where no interval can hold."""
        first = self.covariances[0]
        squares = first.bread.variances(gradients)
        variances = squares * first.scale if first.meat is None else first.variances(gradients)
        for covariance in self.covariances[1:]:
            variances = np.maximum(variances, covariance.variances(gradients))
        df = np.full(len(squares), float(self.df))
        # An estimand that no coefficient moves is known exactly, which is no fault.
        varies = squares > 0
        lost, squares = varies & ~(variances > self.negligible * squares), np.where(varies, squares, 1)
        seen = 1 - (self.unit_leverage.variances(gradients) / squares if self.unit_leverage else 0 * squares)
        if self.small_sample:
            with np.errstate(all="ignore"):
                df = np.fmin(
                    df, (self.small_sample.df(first, gradients, np.sqrt(squares), variances) * seen**2).clip(1)
                )
        lost |= seen < 1 - MOST_UNIT_LEVERAGE
        # What the residuals cannot show is taken to be like the rest.
        errors = np.sqrt(variances.clip(0) / seen.clip(1 - MOST_UNIT_LEVERAGE))
        return np.where(lost, np.nan, errors), np.where(lost, np.nan, df)

    def margins(self, estimates: Array, gradients: Gradients, score: float) -> Margins:
        """How the intervals are made, at the level whose normal quantile is `score`."""
        errors, df = self.assess(gradients)
        criticals, found = to_student(score, df), Profile(*np.zeros((4, len(errors))))
        if self.sampled_rows is not None and len(errors):
            found = self._profile(self.sampled_rows, estimates, gradients, errors, criticals)
        likelihood = likelihood_weight(found.sparsity)
        replicates = (1 - likelihood) * (1 - student_weight(df)) * self.literal
        student = (1 - likelihood - replicates) * criticals
        below, above = (errors * (student + likelihood * side) for side in (found.below, found.above))
        return Margins(errors, df, found.sparsity, replicates, below, above, found.statistics)

    def _profile(
        self, rows: SampledRows, estimates: Array, gradients: Gradients, errors: Array, criticals: Array
    ) -> Profile:
        """The search counts in pooled errors. A larger error means a larger variance to divide the deviance by."""
        whitened = self.covariances[0].whiten(gradients)
        lengths = np.sqrt(np.einsum("ij,ij->i", whitened, whitened))
        varies = (lengths > 0) & (errors > 0)
        lengths = np.where(varies, lengths, 1)
        pooled = lengths * math.sqrt(rows.dispersion)
        ratios = np.where(varies, errors / pooled, 1)
        found = profile(rows, whitened, lengths, estimates / pooled, criticals * ratios)
        return Profile(found.sparsity, *np.divide(found[1:], ratios))
