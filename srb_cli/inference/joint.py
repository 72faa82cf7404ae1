"""Joint tests of linear hypotheses, by Wald's statistic."""

import math

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.errors import InputError, quoted
from srb_cli.common.notices import Notices
from srb_cli.inference.intervals import agreeing, p_value, separate_intervals
from srb_cli.inference.roots import Sampled, fraction_below, quantiles
from srb_cli.inference.small_sample.student import critical_score, student_share
from srb_cli.inference.small_sample.support import Support
from srb_cli.results.fit import Hypothesis

# Of constraints scaled to unit length, what is only rounding.
NEGLIGIBLE = 1e-10


def joint_test(
    text: str, rows: Array, constants: Array, sampled: Sampled, support: Support, level: float, notices: Notices
) -> Hypothesis:
    """Of rows @ beta + constants = 0. The statistic has the closed-form covariance, and the replicates are its null."""
    whitened = support.fit.whitened_terms
    sizes = np.linalg.norm(scaled := rows * np.linalg.norm(whitened, axis=1), axis=1)
    if not (np.isfinite(sizes).all() and np.isfinite(constants).all() and sizes.all()):
        raise InputError(f"--test {quoted(text)} has a part that does not vary or is undefined. Remove it.")
    rows, constants, scaled = rows / sizes[:, None], constants / sizes, scaled / sizes[:, None]
    rank = int(np.linalg.matrix_rank(scaled, tol=NEGLIGIBLE))
    if np.linalg.matrix_rank(np.column_stack([scaled, constants / max(1, *np.abs(constants))]), tol=NEGLIGIBLE) > rank:
        raise InputError(f"The parts of --test {quoted(text)} contradict each other. Remove one.")

    # As many constraints as count, with whitened rows that are orthonormal.
    axes, lengths, directions = np.linalg.svd(rows @ whitened, full_matrices=False)
    mixing = (axes[:, :rank] / lengths[:rank]).T
    values, factor = mixing @ (rows @ sampled.estimates + constants), mixing @ rows @ sampled.covariance_factor
    axes, lengths, _ = np.linalg.svd(factor, full_matrices=False)
    change, degrees, hotelling, unseen = support.judge_jointly(directions[:rank], factor @ factor.T)
    denominator = degrees - rank + 1 if hotelling else degrees
    if (lengths > NEGLIGIBLE * lengths.max(initial=0)).sum() < rank or unseen or denominator < 1:
        notices.warn(
            "test_undefined",
            f"The test {quoted(text)} has more constraints than the rows or clusters behind it can bear, so it has no "
            "answer. Test fewer terms at once.",
        )
        return Hypothesis(text, None, None, None, rank)

    standardize = (axes / lengths).T
    statistic = float(np.sum((standardize @ values) ** 2))
    deviations = mixing @ rows @ sampled.deviations
    if rank == 1:
        judgement = support.judge(directions[:1], values, lengths, critical_score(level))
        if judgement.kinds == ["likelihood"]:
            # The test rejects where the answer's interval, which leans, leaves out 0.
            found = separate_intervals(values, deviations, judgement, level, support.plain)
            reach = (values - (found.low if values[0] > 0 else found.high)) / lengths
            return Hypothesis(text, statistic, float(reach[0] ** 2), float(found.p_values[0]), rank)

    null = np.sum((standardize @ deviations) ** 2, axis=0)
    critical = float(quantiles(null, [level])[0])
    chance = float(p_value(1 - fraction_below(null, statistic), null, statistic, level, support.plain))
    if not (share := float(student_share(np.array(degrees / (rank if hotelling else math.sqrt(rank)))))):
        return Hypothesis(text, statistic, critical, chance, rank)

    from scipy.special import fdtrc, fdtri

    ratio = float(values @ np.linalg.solve(factor @ factor.T + change, values)) * denominator / (degrees * rank)
    # The critical value is given on the statistic's own scale.
    per_ratio = statistic / ratio if ratio > 0 else degrees * rank / denominator
    critical += share * (per_ratio * float(fdtri(rank, denominator, level)) - critical)
    chance += share * (float(fdtrc(rank, denominator, ratio)) - chance)
    chance = float(agreeing(np.array(chance), np.array(statistic > critical), level))
    return Hypothesis(text, statistic, critical, chance, rank, denominator, ratio)
