"""Intervals and p-values for estimands: linear ones, all coefficients at once, and nonlinear ones."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from srb_cli.bootstrap.draws import NORMALS, Seed, stream
from srb_cli.common.arrays import Array
from srb_cli.common.notices import Notices
from srb_cli.common.options import QuestionOptions
from srb_cli.covariance.sandwich import Gradients, as_gradients
from srb_cli.inference.roots import Sampled, fraction_below, fraction_beyond, quantiles
from srb_cli.inference.small_sample.likelihood import likelihood_weight
from srb_cli.inference.small_sample.profile_search import FARTHEST
from srb_cli.inference.small_sample.student import MANY_DF, critical_score, student_weight, two_sided
from srb_cli.inference.uncertainty import Margins, Uncertainty

# With fewer replicates than this beyond a quantile, it is mostly noise.
FEWEST_IN_TAIL = 5
# Stands in for an infinite replicate, which no quantile can be interpolated toward.
HUGE = 1e300
# In standard errors, the curvature of an estimand that is only rounding.
NEGLIGIBLE_CURVATURE = 1e-6


class Intervals(NamedTuple):
    """An entry for each estimand, which is NaN where no interval can hold."""

    margins: Margins
    errors: Array
    low: Array
    high: Array
    p_values: Array


def tails(level: float) -> list[float]:
    """The two quantile levels of a central interval."""
    return [(1 - level) / 2, (1 + level) / 2]


def bootstrap_p_values(beyond: Array, null: Array, observed: Array | float, level: float, paper: bool) -> Array:
    """P-values from replicates. `beyond` is the level at which the interval or the critical value would just reject.

    Under the paper's fold, the plain fraction of the `null` replicates that are as extreme as the `observed` value
    stands wherever it agrees with that.
    """
    resamples = null.shape[-1]
    exact = np.clip(beyond, 1 / (resamples + 1), 1)
    if not paper:
        return exact
    plain = (1 + (null >= observed).sum(axis=-1)) / (resamples + 1)
    return np.where((plain < 1 - level) == (beyond < 1 - level), plain, exact)


def agreeing(p_values: Array, rejected: Array, level: float) -> Array:
    """The p-values, with a borderline one moved to its interval's side of the level, for where the two are mixtures."""
    edge = (1 - level) * np.where(rejected, 1 - 1e-3, 1 + 1e-3)
    return np.where((p_values < 1 - level) == rejected, p_values, np.where(np.isnan(p_values), np.nan, edge))


def linear_intervals(
    uncertainty: Uncertainty, estimates: Array, gradients: Gradients, deviations: Array, level: float, paper: bool
) -> Intervals:
    """For linear estimands, whose replicates' deviations, (estimands, resamples), count only if they are literal."""
    margins = uncertainty.margins(estimates, gradients, critical_score(level))
    if not uncertainty.literal:
        low, high = margins.ends(estimates)
        p_values = agreeing(two_sided(margins.scores(estimates)), (low > 0) | (high < 0), level)
        return Intervals(margins, margins.errors, low, high, p_values)
    low, high = margins.ends(estimates, *quantiles(estimates[:, None] - deviations, tails(level)))
    beyond = fraction_beyond(deviations, estimates)
    p_values = bootstrap_p_values(beyond, np.abs(deviations), np.abs(estimates)[:, None], level, paper)
    mixed = two_sided(margins.scores(estimates, np.array([critical_score(1 - each) for each in p_values])))
    p_values = np.where(margins.replicate_weight < 1, agreeing(mixed, (low > 0) | (high < 0), level), p_values)
    return Intervals(margins, _spread(deviations, margins), low, high, p_values)


def _spread(replicates: Array, margins: Margins) -> Array:
    return np.where(np.isnan(margins.errors), np.nan, replicates.std(axis=1, ddof=1))


def simultaneous_intervals(
    uncertainty: Uncertainty, sampled: Sampled, level: float, paper: bool, seed: Seed
) -> Intervals:
    """For all coefficients at once. The largest of their normal scores sets one critical score for all."""
    estimates, errors, largest = sampled.estimates, sampled.analytic_errors, np.sort(sampled.root("max-t"))
    margins = uncertainty.margins(estimates, None, critical_score(level))
    varying = ~np.isnan(margins.df) & (errors > 0)
    weight = ((1 - likelihood_weight(margins.sparsity)) * (1 - student_weight(margins.df))).min(initial=1)
    if weight < 1 and varying.any():
        # Replicates that few rows or clusters decide have tails that are too short.
        factor = sampled.covariance_factor[varying] / errors[varying, None]
        normal = np.abs(factor @ stream(seed, NORMALS).standard_normal((factor.shape[1], sampled.resamples)))
        largest = weight * largest + (1 - weight) * np.sort(normal.max(axis=0))
    margins = uncertainty.margins(estimates, None, critical := float(quantiles(largest, [level])[0]))
    low, high = margins.ends(estimates, estimates - critical * errors, estimates + critical * errors)
    scores = margins.scores(estimates, np.abs(estimates) / np.where(errors > 0, errors, np.nan))
    p_values = bootstrap_p_values(1 - fraction_below(largest, scores), largest, scores[:, None], level, paper)
    p_values = np.where(margins.replicate_weight < 1, agreeing(p_values, (low > 0) | (high < 0), level), p_values)
    errors = _spread(sampled.deviations, margins) if uncertainty.literal else margins.errors
    return Intervals(margins, errors, low, high, np.where(np.isnan(errors), np.nan, p_values))


def nonlinear_intervals(
    uncertainty: Uncertainty,
    estimates: Array,
    gradients: Array,
    deviations: Array,
    replicates: Callable[[Array | float], Array],
    level: float,
    null: float = 0.0,
) -> tuple[Intervals, Array]:
    """For any estimands, with their replicates as stretched, (estimands, resamples). `null` is 0, or 1 for ratios.

    `replicates` evaluates them at beta_hat - stretch * `deviations`. Each side is stretched until the linear part has
    its own exact interval. That part is thus a control variate, and only the curvature is left to the seed.
    """
    with np.errstate(all="ignore"):
        # A ratio is tested on the scale of its logarithm.
        distances = np.where(estimates > 0, estimates * np.log(estimates), estimates - 1) if null else estimates
        margins, linear = (
            uncertainty.margins(distances, as_gradients(gradients), critical_score(level)),
            -gradients @ deviations,
        )
        drawn = quantiles(linear, tails(level))
        wanted = margins.ends(np.zeros(len(estimates)), *drawn)
        below, above = (
            np.where(side * end > 0, goal / end, 1) for side, end, goal in zip((-1, 1), drawn, wanted, strict=True)
        )
        stretch = np.where(linear < 0, below[:, None], above[:, None]).clip(max=FARTHEST)
        values = replicates(stretch)
        ends = np.array(quantiles(values.clip(-HUGE, HUGE), tails(level)))
        ends = np.where(np.abs(ends) < HUGE, ends, ends * np.inf)
        p_values, errors = two_sided(margins.scores(distances)), margins.errors
        if uncertainty.literal:
            drawn_p_values = fraction_beyond(values, null).clip(1 / (values.shape[1] + 1), 1)
            p_values, errors = (
                np.where(margins.df < MANY_DF, two_sided(margins.wald_scores(distances)), drawn_p_values),
                _spread(replicates(1.0), margins),
            )
        else:
            curvature = np.abs(values - estimates[:, None] - stretch * linear).max(axis=1)
            ends = np.where(curvature <= NEGLIGIBLE_CURVATURE * errors, estimates + wanted, ends)
    low, high = ends
    return Intervals(margins, errors, low, high, agreeing(p_values, (low > null) | (high < null), level)), values


def check_resamples(resamples: int, tail_fractions: dict[str, float], notices: Notices) -> None:
    """Warns of too few resamples. `tail_fractions` has, for each thing asked, the size of its smallest tail."""
    asked = min(tail_fractions, key=tail_fractions.__getitem__)
    enough = math.ceil(round(FEWEST_IN_TAIL / tail_fractions[asked], 6))
    if resamples < enough:
        notices.warn(
            "few_resamples",
            f"{resamples:,} resamples are too few for {asked}: under {FEWEST_IN_TAIL} fall beyond it. "
            f"Pass -R {enough} or more.",
        )


def smallest_tails(questions: QuestionOptions) -> dict[str, float]:
    """The tail fractions of a fit's quantiles and level, for `check_resamples`."""
    fractions = {f"--quantile {level:.10g}": min(level, 1 - level) for level in questions.quantiles}
    return fractions | {f"--level {questions.level:.10g}": (1 - questions.level) / 2}
