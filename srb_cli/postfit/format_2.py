"""The uncertainty of a model of format 1 or 2, which has only replicates and each term's degrees of freedom."""

import math
from collections.abc import Callable
from dataclasses import field, replace

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.covariance.sandwich import Covariance, Gradients
from srb_cli.inference.uncertainty import MOST_UNIT_LEVERAGE, Uncertainty
from srb_cli.linalg.matrix import Matrix
from srb_cli.linalg.symmetric import spans


@structure
class Format2Uncertainty(Uncertainty):
    # For each coefficient: its variance, one over its degrees of freedom, the fraction by which the variance that goes
    # with them exceeds the replicates', and 1 if it has no interval. All are 0 in format 1.
    table: Array = field(kw_only=True)

    @classmethod
    def of(cls, deviations: Array, table: Array) -> "Format2Uncertainty":
        """From the stored arrays, which have a row for each layout column."""
        factor = (deviations - deviations.mean(axis=1, keepdims=True)) / math.sqrt(deviations.shape[1] - 1)
        return cls((Covariance(factor),), math.inf, True, table=table)

    def mapped(self, to_rows: Callable[[Array], Array]) -> Uncertainty:
        return replace(self, covariances=super().mapped(to_rows).covariances, table=to_rows(self.table))

    def assess(self, gradients: Gradients) -> tuple[Array, Array]:
        """Each coefficient counts by its fraction of the variance, and by more where they cancel.

        That errs on the wide side. At worst an estimand has one degree fewer than the worst coefficient in it, as the
        mean of the treated has beside their difference from the others.
        """
        assert gradients is not None
        variances, (own, reciprocals, excesses, lacking) = self.covariances[0].variances(gradients), self.table.T
        if (
            not lacking.any()
            and np.abs(self.table[own > 0, 1:3] - (first := self.table[own.argmax(), 1:3])).max(initial=0) < 1e-9
        ):
            # Pooled errors, whose degrees of freedom are the same in every direction.
            return np.sqrt(variances * (1 + first[1])), np.full(len(variances), 1 / first[0] if first[0] else np.inf)
        coded = [part if part.values is None else part._replace(values=part.values**2) for part in gradients.coded]
        columns = np.column_stack([np.ones(len(own)), reciprocals, excesses, lacking]) * own[:, None]
        total, *sums, hidden = Matrix(gradients.intercept, gradients.numbers**2, coded).times(columns).T
        variances += hidden
        with np.errstate(all="ignore"):
            means = [
                np.nan_to_num(each / np.minimum(total, variances) * np.maximum(total / variances, 1)) for each in sums
            ]
            worst = self._largest(gradients, reciprocals).clip(0)
            fewer = np.maximum(worst / (1 - worst.clip(max=0.5)), worst)
            largest = (1 + self._largest(gradients, excesses)) * (1 + fewer) / (1 + worst) - 1
            excess = np.minimum(np.maximum(means[1], np.nan_to_num(sums[1] / total)), largest)
            lost = np.where(hidden > MOST_UNIT_LEVERAGE * variances, np.nan, 1)
            return lost * np.sqrt(variances * (1 + excess.clip(-1))), lost / np.minimum(means[0], fewer).clip(0)

    def _largest(self, gradients: Matrix, values: Array) -> Array:
        """For each estimand, the largest value among the coefficients that it depends on, or -1."""
        values = np.where(self.table[:, 0] + self.table[:, 3] > 0, values, -1)
        dense = np.where(gradients.dense().T != 0, values[: gradients.dense_width], -1.0).max(axis=1, initial=-1.0)
        for part, span in zip(gradients.coded, spans(gradients.dense_width, gradients.sizes), strict=True):
            np.maximum(dense, values[span][part.codes], out=dense, where=part.values is None or part.values != 0)
        return np.asarray(dense)
