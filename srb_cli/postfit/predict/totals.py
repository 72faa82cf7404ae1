"""Sums of predictions by group, with an interval for their mean or for the responses to come."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from srb_cli.bootstrap.draws import NORMALS, stream
from srb_cli.common.arrays import Array
from srb_cli.common.deferred import pl
from srb_cli.common.errors import InputError, counted, listed, quoted
from srb_cli.common.notices import Notices
from srb_cli.design.variables import Variables
from srb_cli.formula.expressions import Expression
from srb_cli.inference.intervals import tails
from srb_cli.inference.roots import quantiles
from srb_cli.inference.small_sample.student import critical_score, to_student
from srb_cli.postfit.applied import Applied, exposure_offsets, noise_roles, role_columns, with_roles
from srb_cli.postfit.averaging import Averaging
from srb_cli.postfit.estimands import EvaluationRows, SetColumns
from srb_cli.postfit.groups import Grouping, Key
from srb_cli.postfit.model_file import SavedModel
from srb_cli.postfit.new_rows import Context, RowCounts
from srb_cli.postfit.predict.predictive import PredictiveDistribution
from srb_cli.postfit.products import SecondModel, product_interval
from srb_cli.postfit.uncertainty import LONG_TAIL, NEAR_POLE, IntervalMaker, Intervals

OUTPUTS = ("rows", "prediction", "std_error", "ci_low", "ci_high")
GRAND_TOTAL = "All"
DRAWS = 20_000


class Totals(NamedTuple):
    """The flags of `srb predict --total`."""

    by: Sequence[str]
    weights: str | None
    predictive: PredictiveDistribution | None
    rate: bool
    grand_total: bool


def find_totals(models: Sequence[SavedModel], context: Context, asked: Totals) -> pl.DataFrame:
    """A row for each group: its labels, and then OUTPUTS. Of one model, or of the product of two."""
    saved, notices, weights = models[0], context.notices, asked.weights
    saved.require_details("--total")
    encoder = with_roles(saved, context, ["counts", "trials", *noise_roles(saved) * bool(asked.predictive)])
    applied = [Applied.of(saved, encoder), *(Applied.of(each, each.encoder.narrowed()) for each in models[1:])]
    grouping = Grouping.of(context.table, asked.by, *(each.encoder for each in applied))
    if clash := [name for name in grouping.spellings if name in OUTPUTS]:
        raise InputError(f"--by names {listed(clash)}, which is a column of the output. Rename it in the table.")
    if weights is None and (unused := role_columns(saved.encoder, "weights")):
        notices.note(
            "unweighted_average",
            f"The predictions are added as they are. To multiply each by its {listed(unused)} first, pass --weights.",
        )
    if (response := saved.encoder.specification.response) and response.expression.tree[0].startswith(("log", "sqrt")):
        notices.warn(
            "transformed_total",
            f"The totals add up {quoted(saved.response)}, as that is what the model predicts. For the "
            "column's own total, fit it with a log link.",
        )
    keys, results = _of_product(models, applied, grouping, context, asked)
    if asked.grand_total and grouping.spellings:
        # Its interval is no sum of the groups', so it takes a pass of its own. That has no more to say of the rows.
        whole = _of_product(models, applied, Grouping({}), context._replace(notices=Notices()), asked)[1]
        keys, results = [*keys, (GRAND_TOTAL,) * len(grouping.spellings)], np.hstack([results, whole])
    labels = [pl.Series(name, [key[index] for key in keys], pl.String) for index, name in enumerate(grouping.spellings)]
    numbers = map(partial(pl.Series, nan_to_null=True), OUTPUTS[1:], results[1:])
    rows = pl.Series(OUTPUTS[0], np.rint(results[0]).astype(np.int64))
    return pl.DataFrame([*map(_typed, labels), rows, *numbers])


def _of_product(
    models: Sequence[SavedModel], applied: Sequence[Applied], grouping: Grouping, context: Context, asked: Totals
) -> tuple[list[Key], Array]:
    """The groups, and their OUTPUTS as rows. Each model of a product has a pass, in which the other is a weight."""
    others = [SecondModel(each, "times") for each in applied[::-1]] if models[1:] else [None]
    keys, results = _of_model(models[0], applied[0], others[0], grouping, context, asked)
    if models[1:]:
        again = context._replace(notices=Notices(context.notices.allowed))
        _, second = _of_model(models[1], applied[1], others[1], grouping, again, asked._replace(rate=False))
        results[2] = results[1] * np.hypot(results[2] / results[1], second[2] / second[1])
        results[3:] = product_interval([results[[1, 3, 4]], second[[1, 3, 4]] / second[1]])[1:]
        # Its account of the rows repeats the first pass's.
        doubts = [each for each in again.notices.warnings if each.code in ("predict_no_interval", "predict_near_pole")]
        context.notices.warnings += [each for each in doubts if each not in context.notices.warnings]
    return keys, results


def _of_model(
    saved: SavedModel, applied: Applied, times: SecondModel | None, grouping: Grouping, context: Context, asked: Totals
) -> tuple[list[Key], Array]:
    notices, level, predictive, inference = (
        context.notices,
        context.level,
        asked.predictive,
        IntervalMaker(saved, context.level),
    )
    extras = partial(_extras, predictive, exposure_offsets(applied.encoder) if asked.rate else [], times)
    averaging = Averaging(
        applied, [SetColumns([{}])], grouping, asked.weights, inference.deviations, context, extras, times
    )
    whole = averaging.run(context, "totals")
    rows, sizes, exposures, variances = whole.tallies.T
    figures: list[Sequence[float]] = []
    near_pole = long_tailed = 0
    with np.errstate(all="ignore"):
        for (average,) in averaging.estimates(whole, inference.deviations):
            found = inference.intervals(average)
            near_pole += int(found.near_pole.sum())
            long_tailed += int(found.long_tailed.sum())
            for index, own in enumerate(np.column_stack(found[:4])):
                group = len(figures)
                own *= sizes[group]
                if predictive and np.isfinite(own).all():
                    counts = asked.weights is None and not (
                        applied.encoder.specification.weights and predictive.shape.counts
                    )
                    own[1:] = _for_responses(
                        predictive, found, index, sizes[group], variances[group], counts, level, group
                    )
                figures.append(own / exposures[group] if asked.rate else own)
    results = np.where(np.isfinite(figures), figures, np.nan).T
    if not saved.means_have_intervals:
        results[1:] = np.nan
    elif lacking := int(np.isnan(results).any(axis=0).sum()):
        notices.warn(
            "predict_no_interval",
            f"No interval holds for {counted(lacking, 'total')}: a single row or cluster decides too much, "
            "or the means are too extreme.",
        )
    if near_pole and saved.means_have_intervals:
        notices.warn("predict_near_pole", NEAR_POLE.format(counted(near_pole, "total")))
    if long_tailed and saved.means_have_intervals:
        notices.note("long_tail", LONG_TAIL.format(counted(long_tailed, "total")))
    return whole.keys, np.vstack([rows, results])


def _typed(labels: pl.Series) -> pl.Series:
    """Whole numbers where that loses nothing, so that codes such as 007 stay text."""
    whole = labels.cast(pl.Int64, strict=False)
    return whole if whole.cast(pl.String).equals(labels) else labels


def _extras(
    predictive: PredictiveDistribution | None,
    exposures: Sequence[Expression],
    times: SecondModel | None,
    rows: EvaluationRows,
) -> list[Array]:
    """For each group, its exposure if that is asked for, and the variance of its responses' sum."""
    exposure, variance = np.zeros((2, rows.groups))
    if exposures:
        # In a product, the rows' weights hold the other model's means.
        others = times.means(rows.batch, RowCounts()) if times else 1
        exposure = rows.total(np.exp(Variables(rows.batch).offset(exposures)) / others)
    if predictive:
        # The copies that a count stands for vary apart from each other.
        variance = rows.total(
            rows.block.per_copy(rows.weights)
            * predictive.variances(rows.predictor, rows.mean, predictive.sizes(rows.block))
        )
    return [exposure, variance]


def _for_responses(
    predictive: PredictiveDistribution,
    found: Intervals,
    index: int,
    size: float,
    variance: float,
    whole: bool,
    level: float,
    group: int,
) -> tuple[float, float, float]:
    """The reserve bootstrap of England and Verrall (1999): each replicate of the mean, and a response about it."""
    total, error, low, high = (size * each[index] for each in found[:4])
    error = np.sqrt(error**2 + variance)
    if predictive.shape.normal:
        margin = to_student(critical_score(level), np.array([predictive.df]))[0] * np.sqrt(variance)
        return error, total - np.hypot(total - low, margin), total + np.hypot(high - total, margin)
    random = stream((0, group), NORMALS)
    means = np.tile(size * found.replicates[index], -(-DRAWS // found.replicates.shape[1]))
    family, link = predictive.model.family, predictive.model.link
    unit, centre = (
        family.variance(link.inverse(link.forward(each / size))).clip(0) for each in (means, np.array([total]))
    )
    variances = variance * np.nan_to_num(unit / centre)
    if np.isfinite(predictive.df):
        variances *= predictive.df / random.chisquare(predictive.df, len(means))
    low, high = quantiles(
        predictive.shape.draw_totals(random, means.clip(1e-100), variances.clip(1e-200), size, whole), tails(level)
    )
    return error, float(low), float(high)
