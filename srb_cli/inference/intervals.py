"""The coefficient table: standard errors, intervals and p-values."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from srb_cli.bootstrap.draws import NORMALS, Seed, stream
from srb_cli.common.arrays import Array, row_lengths
from srb_cli.common.classes import structure
from srb_cli.common.notices import Notices
from srb_cli.common.options import QuestionOptions
from srb_cli.glm.fit import Fit
from srb_cli.inference.roots import Sampled, fraction_below, quantiles, share_beyond
from srb_cli.inference.small_sample.profile_search import FARTHEST
from srb_cli.inference.small_sample.student import critical_score, two_sided
from srb_cli.inference.small_sample.support import Judgement, Support
from srb_cli.results.fit import Coefficient

# With fewer replicates than this beyond a quantile, it is mostly noise.
FEWEST_IN_TAIL = 5


def tails(level: float) -> list[float]:
    return [(1 - level) / 2, (1 + level) / 2]


def p_value(beyond: Array, null: Array, observed: Array | float, level: float, paper: bool) -> Array:
    """`beyond` is the level at which the interval or the critical value would just reject.

    Under the paper's fold, the plain share of the resamples that are as extreme stands wherever it agrees with that.
    """
    resamples = null.shape[-1]
    exact = np.clip(beyond, 1 / (resamples + 1), 1)
    if not paper:
        return exact
    plain = (1 + (null >= observed).sum(axis=-1)) / (resamples + 1)
    return np.where((plain < 1 - level) == (beyond < 1 - level), plain, exact)


def agreeing(chances: Array, rejected: Array, level: float) -> Array:
    """Where kinds of interval are mixed, a borderline p-value is moved to the interval's side of the level."""
    edge = (1 - level) * np.where(rejected, 1 - 1e-3, 1 + 1e-3)
    return np.where((chances < 1 - level) == rejected, chances, np.where(np.isnan(chances), np.nan, edge))


def stretches(along: Array, judgement: Judgement, level: float) -> Array:
    """For each replicate of some answers, the factor that gives their quantiles the intervals that hold."""
    plain = quantiles(-along, tails(level))
    wanted = judgement.ends(np.zeros(len(along)), *plain)
    with np.errstate(all="ignore"):
        low, high = (
            np.where(side * end > 0, goal / end, 1) for side, end, goal in zip((-1, 1), plain, wanted, strict=True)
        )
    return np.where(along > 0, low[:, None], high[:, None]).clip(max=FARTHEST)


@structure
class Intervals:
    judgement: Judgement
    low: Array
    high: Array
    p_values: Array


def separate_intervals(
    estimates: Array, deviations: Array, judgement: Judgement, level: float, plain: bool
) -> Intervals:
    low, high = quantiles(estimates[:, None] - deviations, tails(level))
    beyond = share_beyond(deviations, estimates)
    chances = p_value(beyond, np.abs(deviations), np.abs(estimates)[:, None], level, plain)
    if (mixed := judgement.bootstrap_share < 1).any():
        low, high = judgement.ends(estimates, low, high)
        scores = judgement.bootstrap_share * [critical_score(1 - chance) for chance in chances] + judgement.scores
        chances = np.where(mixed, agreeing(two_sided(scores), (low > 0) | (high < 0), level), chances)
    return Intervals(judgement, low, high, chances)


def _simultaneous(
    sampled: Sampled, judge: Callable[[float], Judgement], level: float, plain: bool, seed: Seed
) -> Intervals:
    """The largest of the terms' normal scores sets one critical score for all."""
    estimates, errors, judgement = sampled.estimates, sampled.analytic_errors, judge(critical_score(level))
    largest, seen = np.sort(sampled.root("max-t")), ~np.isnan(judgement.degrees) & (errors > 0)
    if (share := judgement.bootstrap_share.min()) < 1 and seen.any():
        # Replicates that rest on few rows or clusters have tails that are too short.
        factor = sampled.covariance_factor[seen] / errors[seen, None]
        normal = np.abs(factor @ stream(seed, NORMALS).standard_normal((factor.shape[1], sampled.resamples)))
        largest = share * largest + (1 - share) * np.sort(normal.max(axis=0))
    judgement = judge(critical := float(quantiles(largest, [level])[0]))
    low, high = judgement.ends(estimates, estimates - critical * errors, estimates + critical * errors)
    scores = np.divide(np.abs(estimates), errors, out=np.where(estimates == 0, 0, np.inf), where=errors > 0)
    scores = np.where(judgement.bootstrap_share > 0, scores, 0) * judgement.bootstrap_share + judgement.scores
    chances = p_value(1 - fraction_below(largest, scores), largest, scores[:, None], level, plain)
    chances = np.where(judgement.bootstrap_share < 1, agreeing(chances, (low > 0) | (high < 0), level), chances)
    return Intervals(judgement, low, high, chances)


def coefficient_intervals(sampled: Sampled, support: Support, questions: QuestionOptions, seed: Seed) -> Intervals:
    whitened = support.fit.whitened_terms
    judge = partial(support.judge, whitened, sampled.estimates, sampled.analytic_errors)
    if questions.simultaneous:
        return _simultaneous(sampled, judge, questions.level, support.plain, seed)
    judgement = judge(critical_score(questions.level))
    return separate_intervals(sampled.estimates, sampled.deviations, judgement, questions.level, support.plain)


def coefficient_table(
    fit: Fit, sampled: Sampled, intervals: Intervals, dispersion: float, exp: bool, pruned_terms: list[int]
) -> list[Coefficient]:
    basis, judgement = fit.data.basis, intervals.judgement
    seen = np.where(np.isnan(judgement.degrees), np.nan, 1)
    columns = {
        "estimate": sampled.estimates,
        "std_error": seen * sampled.deviations.std(axis=1, ddof=1),
        "ci_low": intervals.low,
        "ci_high": intervals.high,
        "p_value": seen * intervals.p_values,
        "analytic_std_error": sampled.analytic_errors,
        "model_std_error": math.sqrt(dispersion) * row_lengths(fit.whitened_terms),
        "analytic_p_value": two_sided(judgement.wald_scores),
        "df": np.where(np.isinf(judgement.degrees), np.nan, judgement.degrees),
    }
    if exp:
        with np.errstate(over="ignore"):
            columns |= {f"exp_{name}": np.exp(columns[name]) for name in ("estimate", "ci_low", "ci_high")}
    rows: list[dict[str, Any]] = [
        {name: None if math.isnan(value) else value for name, value in zip(columns, row, strict=True)}
        | {"interval": kind}
        for row, kind in zip(np.array(list(columns.values())).T.tolist(), judgement.kinds, strict=True)
    ]
    numbers = dict(zip(basis.columns[fit.finite].tolist(), rows, strict=True))
    aliased = set(fit.aliased)
    return [
        Coefficient(name, "ok", **numbers[column])
        if column in numbers
        else Coefficient(name, "aliased" if column in aliased else "separated")
        for column, name in enumerate(basis.layout.names)
        if basis.layout.terms[column] not in pruned_terms and (column or not basis.projected)
    ]


def check_resamples(resamples: int, shares_beyond: dict[str, float], notices: Notices) -> None:
    """`shares_beyond` has, for each thing asked, the share of replicates in its thinnest tail."""
    asked = min(shares_beyond, key=shares_beyond.__getitem__)
    enough = math.ceil(round(FEWEST_IN_TAIL / shares_beyond[asked], 6))
    if resamples < enough:
        notices.warn(
            "few_resamples",
            f"{resamples:,} resamples are too few for {asked}: under {FEWEST_IN_TAIL} fall beyond it. "
            f"Pass -R {enough} or more.",
        )


def thinnest_tails(questions: QuestionOptions) -> dict[str, float]:
    shares = {f"--quantile {level:.10g}": min(level, 1 - level) for level in questions.quantiles}
    return shares | {f"--level {questions.level:.10g}": (1 - questions.level) / 2}
