"""The coefficient table: standard errors, intervals and p-values."""

import math

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.notices import Notices
from srb_cli.common.options import QuestionOptions
from srb_cli.common.result import Coefficient
from srb_cli.glm.fitting import Fit
from srb_cli.inference.roots import Sampled, quantiles, share_below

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


def coefficient_table(
    fit: Fit, sampled: Sampled, dispersion: float, questions: QuestionOptions, pruned_terms: list[int], paper: bool
) -> list[Coefficient]:
    basis, estimates, errors = fit.data.basis, sampled.estimates, sampled.analytic_errors
    scores = np.divide(np.abs(estimates), errors, out=np.where(estimates == 0, 0, np.inf), where=errors > 0)
    if questions.simultaneous:
        largest = sampled.root("max-t")
        margins = quantiles(largest, [questions.level])[0] * errors
        low, high, beyond = estimates - margins, estimates + margins, 1 - share_below(largest, scores)
    else:
        low, high = quantiles(estimates[:, None] - sampled.deviations, tails(questions.level))
        # Both ways round, so that ties count for neither side.
        beyond = 2 * (1 - np.maximum(*(share_below(sign * sampled.deviations, sign * estimates) for sign in (1, -1))))
    columns = {
        "estimate": estimates,
        "std_error": sampled.deviations.std(axis=1, ddof=1),
        "ci_low": low,
        "ci_high": high,
        "p_value": p_value(beyond, np.abs(sampled.deviations), np.abs(estimates)[:, None], questions.level, paper),
        "analytic_std_error": errors,
        "model_std_error": math.sqrt(dispersion) * np.linalg.norm(fit.covariance_factor[fit.finite], axis=1),
        "analytic_p_value": np.array([math.erfc(score / math.sqrt(2)) for score in scores]),
    }
    if questions.exp:
        with np.errstate(over="ignore"):
            columns |= {f"exp_{name}": np.exp(columns[name]) for name in ("estimate", "ci_low", "ci_high")}
    rows = np.array(list(columns.values())).T.tolist()
    numbers = dict(zip(basis.columns[fit.finite].tolist(), rows, strict=True))
    aliased = set(fit.aliased)
    return [
        Coefficient(name, "ok", **dict(zip(columns, numbers[column], strict=True)))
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
