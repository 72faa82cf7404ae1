"""Joint tests of linear hypotheses, by Wald's statistic."""

import math
from typing import NamedTuple

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.errors import InputError, quoted
from srb_cli.common.notices import Notices
from srb_cli.covariance.sandwich import as_gradients
from srb_cli.inference.errors import Account
from srb_cli.inference.intervals import agreeing, bootstrap_p_values, linear_intervals
from srb_cli.inference.roots import Sampled, fraction_below, quantiles
from srb_cli.inference.small_sample.student import student_weight
from srb_cli.inference.uncertainty import MOST_UNIT_LEVERAGE
from srb_cli.results.fit import Hypothesis

# Of constraints scaled to unit length, what is only rounding.
NEGLIGIBLE = 1e-10


class Inference(NamedTuple):
    """All that a question about a fit's terms is answered from. The replicates are as drawn, and not stretched."""

    account: Account
    sampled: Sampled
    level: float
    # Whether the replicates come from the paper's fold.
    paper: bool
    notices: Notices


def joint_test(text: str, rows: Array, constants: Array, inference: Inference) -> Hypothesis:
    """The test that rows @ beta + constants = 0, for the terms beta. Of several p-values, the largest counts."""
    (uncertainty, units, hotelling), sampled, level, paper, notices = inference
    rows, constants = _orthonormal(text, rows, constants, uncertainty.covariances[0].factor)
    values, rank = rows @ sampled.estimates + constants, len(rows)
    covariances = [each.between(rows) for each in uncertainty.covariances]
    statistics = [
        float(values @ np.linalg.solve(each, values))
        for each in covariances
        if (spectrum := np.linalg.eigvalsh(each))[0] > max(NEGLIGIBLE * spectrum[-1], uncertainty.negligible)
    ]
    lost = uncertainty.unit_leverage.between(rows).trace() if uncertainty.unit_leverage else 0.0
    df = uncertainty.df
    if rank == 1:
        intervals = linear_intervals(uncertainty, values, as_gradients(rows), rows @ sampled.deviations, level, paper)
        df = float(intervals.margins.df[0])
    elif len(units) == 1:
        directions = rows @ uncertainty.covariances[0].factor
        df = min(df, max(units[0].joint_df(directions) * (1 - lost / rank) ** 2, 1))
    denominator = df - rank + 1 if hotelling else df
    if not (statistics and lost <= MOST_UNIT_LEVERAGE and denominator >= 1):
        notices.warn(
            "test_undefined",
            f"The test {quoted(text)} has more constraints than the rows or clusters behind it can bear, so it has no "
            "answer. Test fewer terms at once.",
        )
        return Hypothesis(text, None, None, None, rank)

    wald = float((values[0] / intervals.margins.errors[0]) ** 2) if rank == 1 else min(statistics)
    # The paper's method states the statistic in the replicates' own covariance, and takes its null from them.
    factor = rows @ sampled.covariance_factor
    standardize = np.linalg.pinv(factor) if uncertainty.literal else None
    statistic = wald if standardize is None else float(np.sum((standardize @ values) ** 2))
    if rank == 1 and intervals.margins.methods == ["likelihood"]:
        # The test rejects where the estimand's interval, which leans, leaves out 0.
        margin = float((values - (intervals.low if values[0] > 0 else intervals.high))[0])
        error = float(intervals.margins.errors[0] if standardize is None else np.linalg.norm(factor))
        return Hypothesis(text, statistic, (margin / error) ** 2, float(intervals.p_values[0]), rank)

    scale = denominator / (df * rank) if math.isfinite(df) else 1 / rank
    critical, p_value = _f_test(scale * wald, rank, denominator, level)
    critical *= (statistic / wald if wald > 0 else 1) / scale
    weight = float(student_weight(np.array(df / (rank if hotelling else math.sqrt(rank)))))
    if standardize is not None:
        null = np.sum((standardize @ rows @ sampled.deviations) ** 2, axis=0)
        drawn = bootstrap_p_values(1 - fraction_below(null, statistic), null, statistic, level, paper)
        critical = weight * critical + (1 - weight) * float(quantiles(null, [level])[0])
        p_value = weight * p_value + (1 - weight) * float(drawn)
        p_value = float(agreeing(np.array(p_value), np.array(statistic > critical), level)) if weight else p_value
    return Hypothesis(text, statistic, critical, p_value, rank, *((denominator, scale * wald) if weight else ()))


def _orthonormal(text: str, rows: Array, constants: Array, factor: Array) -> tuple[Array, Array]:
    """The same hypothesis in as many constraints as count, whose whitened gradients are orthonormal."""
    sizes = np.linalg.norm(scaled := rows * np.linalg.norm(factor, axis=1), axis=1)
    if not (np.isfinite(sizes).all() and np.isfinite(constants).all() and sizes.all()):
        raise InputError(f"--test {quoted(text)} has a part that does not vary or is undefined. Remove it.")
    rows, constants, scaled = rows / sizes[:, None], constants / sizes, scaled / sizes[:, None]
    rank = int(np.linalg.matrix_rank(scaled, tol=NEGLIGIBLE))
    if np.linalg.matrix_rank(np.column_stack([scaled, constants / max(1, *np.abs(constants))]), tol=NEGLIGIBLE) > rank:
        raise InputError(f"The parts of --test {quoted(text)} contradict each other. Remove one.")
    axes, lengths, _ = np.linalg.svd(rows @ factor, full_matrices=False)
    mixing = (axes[:, :rank] / lengths[:rank]).T
    return mixing @ rows, mixing @ constants


def _f_test(statistic: float, numerator: int, denominator: float, level: float) -> tuple[float, float]:
    """The critical value and the p-value. With an infinite denominator, F is a scaled chi-square."""
    from scipy.special import chdtrc, chdtri, fdtrc, fdtri

    if math.isinf(denominator):
        return float(chdtri(numerator, 1 - level)) / numerator, float(chdtrc(numerator, statistic * numerator))
    return float(fdtri(numerator, denominator, level)), float(fdtrc(numerator, denominator, statistic))
