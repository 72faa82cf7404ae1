"""Student's intervals from a saved model, which knows the degrees of freedom of its coefficients alone."""

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.inference.small_sample.student import critical_score, student_share, to_student
from srb_cli.inference.small_sample.support import MOST_UNSEEN, Judgement
from srb_cli.linalg.coded import CodedColumns
from srb_cli.linalg.matrix import Matrix
from srb_cli.linalg.symmetric import spans


@structure
class StoredDegrees:
    """An entry for each of a block's columns."""

    variances: Array
    # One over the degrees of freedom, and how much the variance that goes with them exceeds the replicates'.
    reciprocals: Array
    excesses: Array
    # 1 for a coefficient that has no interval.
    unseen: Array

    @staticmethod
    def tabulate(errors: Array, judgement: Judgement) -> Array:
        """The fields as columns, for coefficients with these errors in closed form."""
        unseen = np.isnan(judgement.degrees)
        with np.errstate(all="ignore"):
            ratios = np.nan_to_num((judgement.errors / errors) ** 2, nan=1, posinf=1)
        return np.column_stack([errors**2, np.nan_to_num(1 / judgement.degrees), ratios - 1, unseen])

    @staticmethod
    def with_unseen_variances(table: Array, model_variances: Array) -> Array:
        """No residual shows these, so they are the model's, inflated as much as any that is seen."""
        table, unseen = table.copy(), table[:, 3] > 0
        seen = ~unseen & (model_variances > 0)
        inflation = (table[seen, 0] / model_variances[seen]).max(initial=1)
        table[unseen, 0] = np.maximum(table[unseen, 0], inflation * model_variances[unseen])
        return table

    @property
    def matter(self) -> bool:
        return bool(self.unseen.any() or student_share(np.array(1 / max(self.reciprocals.max(), 1e-300))))

    def judge_gradients(self, gradients: Array, variances: Array, level: float) -> Judgement:
        """An average leans a little on every coefficient, so one without an interval counts by its share alone."""
        hidden = gradients**2 @ (self.variances * self.unseen)
        unseen = hidden > MOST_UNSEEN * (variances + hidden)
        return self.judge(Matrix(False, gradients.T, []), variances + hidden, level, unseen)

    def judge(self, answers: Matrix, variances: Array, level: float, unseen: Array | None = None) -> Judgement:
        """For the answers X beta, whose replicates have these variances.

        Each coefficient counts by its share of the variance, as if their errors of estimation all went together, and
        by more where they cancel. At worst, an answer has one degree fewer than the worst coefficient in it, as the
        mean of the treated has beside their difference from the others.
        """
        live = self.variances > 0
        if (
            live.any()
            and not self.unseen.any()
            and np.ptp(self.reciprocals[live]) == 0
            and np.ptp(self.excesses[live]) < 1e-9
        ):
            # Pooled errors, whose degrees are the same in every direction.
            degrees = np.full(len(variances), 1 / max(self.reciprocals[live][0], 1e-300))
            return _judgement(variances, self.excesses[live][0], degrees, level)
        parts = [CodedColumns(codes, size, None if each is None else each**2) for codes, size, each in answers.coded]
        columns = np.column_stack([np.ones(len(self.variances)), self.reciprocals, self.excesses])
        total, *sums = Matrix(answers.intercept, answers.numbers**2, parts).times(columns * self.variances[:, None]).T
        with np.errstate(all="ignore"):
            means = [
                np.nan_to_num(each / np.minimum(total, variances) * np.maximum(total / variances, 1)) for each in sums
            ]
            worst = self._worst(answers, self.reciprocals).clip(0)
            fewer = np.maximum(worst / (1 - worst.clip(max=0.5)), worst)
            reciprocals = np.minimum(means[0], fewer)
            largest = (1 + self._worst(answers, self.excesses)) * (1 + fewer) / (1 + worst) - 1
            excesses = np.minimum(np.maximum(means[1], np.nan_to_num(sums[1] / total)), largest)
            unseen = self._worst(answers, self.unseen) > 0 if unseen is None else unseen
            degrees = np.where(unseen, np.nan, 1 / reciprocals.clip(0))
        return _judgement(variances, excesses, degrees, level)

    def _worst(self, answers: Matrix, values: Array) -> Array:
        values = np.where((self.variances > 0) | (self.unseen > 0), values, -1)
        worst = np.where(answers.numbers.T != 0, values[int(answers.intercept) : answers.dense_width], -1.0).max(
            axis=1, initial=values[0] if answers.intercept else -1.0
        )
        for part, span in zip(
            answers.coded, spans(answers.dense_width, [each.size for each in answers.coded]), strict=True
        ):
            np.maximum(
                worst, values[span][part.codes], out=worst, where=True if part.values is None else part.values != 0
            )
        return worst


def _judgement(variances: Array, excesses: Array, degrees: Array, level: float) -> Judgement:
    errors, share, nothing = np.sqrt(variances * (1 + excesses.clip(-1))), student_share(degrees), 0 * variances
    reach = share * errors * _quantiles(critical_score(level), degrees)
    return Judgement(errors, degrees, nothing, nothing, 1 - share, reach, reach, nothing)


def _quantiles(score: float, degrees: Array) -> Array:
    """Rows are many and Student's quantile is slow, so the degrees are rounded down, by a thousandth at most."""
    with np.errstate(invalid="ignore"):
        least = np.nanmin(degrees, initial=1e9)
        steps, places = np.unique(np.floor(1000 * np.log(degrees / least)), return_inverse=True)
    return to_student(score, least * np.exp(steps / 1000))[places]
