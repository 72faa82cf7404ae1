"""Average effects and standardized means, with the rows held fixed."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from functools import partial

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.errors import listed
from srb_cli.design.encoder import Encoder
from srb_cli.linalg.matrix import Matrix
from srb_cli.postfit import uncertainty
from srb_cli.postfit.applied import Applied, for_unit_exposure, role_columns, with_roles
from srb_cli.postfit.averaging import Averaging
from srb_cli.postfit.effects.plan import Comparison, Plan
from srb_cli.postfit.estimands import EvaluationRows
from srb_cli.postfit.groups import Grouping
from srb_cli.postfit.model_file import SavedModel
from srb_cli.postfit.new_rows import Context, has_columns, not_estimable, numbers_in, take
from srb_cli.postfit.uncertainty import LONG_TAIL, NEAR_POLE, Estimates, Intervals, Uncertainty
from srb_cli.results.findings import Effect, EffectsDocument, StandardizedMean
from srb_cli.results.fit import existing

DOUBTS = {
    "undetermined": "No estimate exists for {}: in some rows that takes a separated or aliased term, a combination of "
    "levels that the fit did not see, or a transform that is undefined. --where or --by can set those rows apart.",
    "aliased": "Aliased columns decide {}. As in R, those left out of the fit count for nothing.",
    "no_interval": "There is no interval for {}, which rests on a single row or cluster.",
    "unbounded": "There is no interval for {}: its denominator cannot be told from 0. Leave out --ratio.",
    "absorbed": "There is no interval for {}, which depends on the absorbed effects. They have no replicates.",
    "near_pole": NEAR_POLE,
}


def find_effects(
    saved: SavedModel, context: Context, of: Sequence[str], at: Sequence[str], by: Sequence[str], weights: str | None,
    *, ratio: bool, rate: bool,
) -> EffectsDocument:  # fmt: skip
    """The effects of the columns `of`, or the means `at` some values, averaged within each group of `by`."""
    table, notices, link = context.table, context.notices, saved.model.link.name
    encoder = with_roles(saved, context, ["counts"])
    encoder = for_unit_exposure(encoder) if rate else encoder
    plan = Plan(encoder, context)
    plan.standardize(at) if at else plan.compare(of, ratio)
    # A column that --at sets need not be in the table.
    constants = {name: each[name] for each in plan.settings[:1] for name in each if not has_columns(table, [name])}
    grouping, inference = Grouping.of(table, by, encoder), Uncertainty(saved, context.level)
    if weights is None and (unused := role_columns(saved.encoder, "weights") + role_columns(saved.encoder, "trials")):
        notices.note(
            "unweighted_average", f"The rows count alike, whatever their {listed(unused)}. --weights weighs them."
        )
    # Under the identity link, a slope is the change from 0 to 1 anyway.
    slopes = [each.variable for each in plan.comparisons if each.second is None and link != "identity"]
    applied, extras = Applied.of(saved, encoder, constants), partial(_has_other_values, slopes)
    averaging = Averaging(applied, plan.estimands, grouping, weights, inference.deviations, context, extras)
    whole = averaging.run(context, "averages")
    if switches := [name for name, others in zip(slopes, whole.tallies[:, 2:].T, strict=True) if not others.any()]:
        notices.note(
            "slope_of_switch",
            f"The effect of a number column is a slope, even if it holds only 0 and 1: {listed(switches)}. For the "
            f"change from 0 to 1, fit with --categorical. --at {switches[0]}=0,1 gives the two means.",
        )

    names = [each.name for each in plan.comparisons]
    names += [", ".join(f"{key}={value}" for key, value in each.items()) for each in plan.shown]
    # Absorbed effects cancel from a linear model's differences and a log link's ratios, unless they are changed.
    absorbed = {name for parts in encoder.specification.predictors.absorbed for part in parts for name in part.names}
    cancelling = {
        each.name
        for each in plan.comparisons
        if link == ("log" if ratio else "identity") and each.variable not in absorbed
    }
    variables = _absorbed_variables(encoder, applied.estimates)
    changed = [{each.variable} for each in plan.comparisons] + [set(each) for each in plan.settings]
    absorbed_terms = {name for name, own in zip(names, changed, strict=True) if own & variables}
    figures: list[list[list[float | None]]] = [[] for _ in names]
    doubted = defaultdict[str, dict[str, None]](dict)
    with np.errstate(all="ignore"):
        for averages in averaging.estimates(whole, inference.deviations):
            wanted = averages if at else [_compared(averages, each, ratio, inference) for each in plan.comparisons]
            for name, rows, estimates in zip(names, figures, wanted, strict=True):
                if name in absorbed_terms:
                    estimates = _without_absorbed(estimates, encoder.null_slopes, name in cancelling)
                own, doubts = _figures(inference.intervals(estimates), saved.means_have_intervals or name in cancelling)
                rows += own
                for code in doubts:
                    doubted[code][name] = None
    if long_tailed := doubted.pop("long_tail", None):
        notices.note("long_tail", LONG_TAIL.format(listed(long_tailed, 5)))
    for code, subjects in doubted.items():
        notices.warn(f"effects_{code}", DOUBTS[code].format(listed(subjects, 5)))

    groups = [dict(zip(grouping.spellings, key, strict=True)) for key in whole.keys]
    effects = [
        Effect(each.variable, each.level, each.reference, group, *row)
        for each, rows in zip(plan.comparisons, figures, strict=False)
        for group, row in zip(groups, rows, strict=True)
    ]
    means = [
        StandardizedMean(shown, group, *row[:4])
        for shown, rows in zip(plan.shown, figures, strict=False)
        for group, row in zip(groups, rows, strict=True)
    ]
    about = whole.counts.summary(context), applied.summary, context.level, saved.deviations.shape[1]
    return EffectsDocument(*about, ratio, rate, effects, means, notices.warnings, notices.notes, plan.bands)


def _absorbed_variables(encoder: Encoder, estimates: Array) -> set[str]:
    """The variables, and their columns, of the terms that the effects absorb, alone or in some combination."""
    layout = encoder.layout
    # Format 2 has no null slopes, but gives an aliased column an estimate of exactly 0.
    absorbed = ((encoder.null_slopes != 0) | (estimates == 0))[layout.stored] & (encoder.effects is not None)
    variables = [each for number in set(layout.terms[absorbed]) for each in layout.predictors.terms[number].variables]
    return {name for each in variables for name in (each.name, *each.expression.names)}


def _without_absorbed(estimates: Estimates, null_slopes: Array, cancelling: bool) -> Estimates:
    """For a change of such a variable: NaN, unless the effects cancel and the null direction leaves it as it is."""
    lost = not_estimable(Matrix(False, estimates.gradients.T, []), null_slopes[:, None], uncertainty.GRADIENT_TOLERANCE)
    return estimates._replace(
        values=np.where(lost | (not (cancelling and null_slopes.any())), np.nan, estimates.values)
    )


def _compared(averages: list[Estimates], comparison: Comparison, ratio: bool, inference: Uncertainty) -> Estimates:
    if comparison.second is None:
        return averages[comparison.first]
    pair = averages[comparison.first], averages[comparison.second]
    return uncertainty.ratio(*pair, inference.deviations, inference.level) if ratio else uncertainty.difference(*pair)


def _figures(intervals: Intervals, have_replicates: bool) -> tuple[list[list[float | None]], list[str]]:
    """Each group's estimate, error, ends and p-value; and the codes of the doubts that hold for some group."""
    figures, known = np.column_stack(intervals[:5]), ~np.isnan(intervals.estimates)
    doubts = {"undetermined": ~known, "aliased": intervals.aliased, "no_interval": intervals.unit_leverage}
    doubts["unbounded"] = known & np.isnan(intervals.low) & ~intervals.unit_leverage
    if not have_replicates:
        figures[:, 1:], doubts["absorbed"] = np.nan, known
    doubts["near_pole"] = intervals.near_pole & ~np.isnan(figures[:, 2])
    doubts["long_tail"] = intervals.long_tailed & ~np.isnan(figures[:, 1])
    return [list(map(existing, row)) for row in figures.tolist()], [code for code in doubts if doubts[code].any()]


def _has_other_values(columns: Sequence[str], rows: EvaluationRows) -> list[Array]:
    """For each column, 1 in every group if it has values other than 0 and 1. The first rows mostly settle it."""
    first, found = take(rows.batch, np.arange(min(rows.batch.height, 64))), []
    for column in columns:
        others = any(((values := numbers_in(batch, column)) * (values - 1)).any() for batch in (first, rows.batch))
        found.append(np.full(rows.groups, float(others)))
    return found
