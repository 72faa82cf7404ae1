"""The coefficient table: standard errors, intervals and p-values."""

import math

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.notices import Notices
from srb_cli.common.options import QuestionOptions
from srb_cli.common.result import Coefficient
from srb_cli.glm.fitting import Fit
from srb_cli.inference.roots import Sampled, quantiles

# With fewer replicates than this beyond a quantile, it is mostly noise.
FEWEST_IN_TAIL = 5


def tails(level: float) -> list[float]:
    return [(1 - level) / 2, (1 + level) / 2]


def p_value(replicates: Array, observed: Array | float) -> Array:
    return (1 + (replicates >= observed).sum(axis=-1)) / (replicates.shape[-1] + 1)


def coefficient_table(
    fit: Fit, sampled: Sampled, dispersion: float, questions: QuestionOptions, pruned_terms: list[int]
) -> list[Coefficient]:
    basis, estimates = fit.data.basis, sampled.estimates
    if questions.simultaneous:
        margins = quantiles(sampled.root("max-t"), [questions.level])[0] * sampled.analytic_errors
        low, high = estimates - margins, estimates + margins
    else:
        low, high = quantiles(estimates[:, None] - sampled.deviations, tails(questions.level))
    columns = [
        estimates,
        sampled.deviations.std(axis=1, ddof=1),
        low,
        high,
        p_value(np.abs(sampled.deviations), np.abs(estimates)[:, None]),
        sampled.analytic_errors,
        math.sqrt(dispersion) * np.linalg.norm(fit.spread[fit.finite], axis=1),
    ]
    if questions.exp:
        with np.errstate(over="ignore"):
            columns += [np.exp(estimates), np.exp(low), np.exp(high)]
    numbers = dict(zip(basis.columns[fit.finite].tolist(), np.array(columns).T.tolist(), strict=True))
    aliased = set(fit.aliased)
    return [
        Coefficient(name, "ok", *numbers[column])
        if column in numbers
        else Coefficient(name, "aliased" if column in aliased else "separated")
        for column, name in enumerate(basis.layout.names)
        if basis.layout.terms[column] not in pruned_terms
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
