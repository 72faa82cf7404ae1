"""Sums of predictions by group, with an interval for their mean or for the responses to come."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from srb_cli.bootstrap.draws import NORMALS, stream
from srb_cli.common.arrays import Array
from srb_cli.common.deferred import pl
from srb_cli.common.errors import InputError, counted, listed, quoted
from srb_cli.inference.intervals import tails
from srb_cli.inference.roots import quantiles
from srb_cli.inference.small_sample.student import critical_score, to_student
from srb_cli.postfit.applied import Applied, exposure_columns, role_columns, with_roles
from srb_cli.postfit.averaging import Averaging
from srb_cli.postfit.estimands import EvaluationRows, SetColumns
from srb_cli.postfit.groups import Grouping
from srb_cli.postfit.model_file import SavedModel
from srb_cli.postfit.new_rows import Context, numbers_in
from srb_cli.postfit.predict.predictive import PredictiveDistribution
from srb_cli.postfit.uncertainty import LONG_TAIL, NEAR_POLE, Intervals, Uncertainty

OUTPUTS = ("rows", "prediction", "std_error", "ci_low", "ci_high")
DRAWS = 20_000


def find_totals(
    saved: SavedModel,
    context: Context,
    by: Sequence[str],
    weights: str | None,
    predictive: PredictiveDistribution | None,
    rate: bool,
) -> pl.DataFrame:
    """A row for each group: its labels, and then OUTPUTS."""
    saved.require_details("--total")
    notices, level = context.notices, context.level
    encoder = with_roles(saved, context, ["counts", "trials", *["weights"] * bool(predictive)])
    grouping, inference = Grouping.of(context.table, by, encoder), Uncertainty(saved, level)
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
    applied, extras = (
        Applied.of(saved, encoder),
        partial(_extras, predictive, exposure_columns(encoder) if rate else []),
    )
    averaging = Averaging(applied, [SetColumns([{}])], grouping, weights, inference.deviations, context, extras)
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
                    counts = weights is None and not (encoder.specification.weights and predictive.shape.counts)
                    own[1:] = _for_responses(
                        predictive, found, index, sizes[group], variances[group], counts, level, group
                    )
                figures.append(own / exposures[group] if rate else own)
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
    labels = [
        pl.Series(name, [key[index] for key in whole.keys], pl.String) for index, name in enumerate(grouping.spellings)
    ]
    numbers = map(partial(pl.Series, nan_to_null=True), OUTPUTS[1:], results)
    return pl.DataFrame([*map(_typed, labels), pl.Series(OUTPUTS[0], np.rint(rows).astype(np.int64)), *numbers])


def _typed(labels: pl.Series) -> pl.Series:
    """Whole numbers where that loses nothing, so that codes such as 007 stay text."""
    whole = labels.cast(pl.Int64, strict=False)
    return whole if whole.cast(pl.String).equals(labels) else labels


def _extras(predictive: PredictiveDistribution | None, exposures: Sequence[str], rows: EvaluationRows) -> list[Array]:
    """For each group, its exposure if that is asked for, and the variance of its responses' sum."""
    exposure, variance = np.zeros((2, rows.groups))
    if exposures:
        exposure = rows.total(np.prod([numbers_in(rows.batch, name) for name in exposures], axis=0))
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
        margin = to_student(critical_score(level), np.array([predictive.degrees]))[0] * np.sqrt(variance)
        return error, total - np.hypot(total - low, margin), total + np.hypot(high - total, margin)
    random = stream((0, group), NORMALS)
    means = np.tile(size * found.replicates[index], -(-DRAWS // found.replicates.shape[1]))
    family, link = predictive.model.family, predictive.model.link
    unit, centre = (
        family.variance(link.inverse(link.forward(each / size))).clip(0) for each in (means, np.array([total]))
    )
    variances = variance * np.nan_to_num(unit / centre)
    if np.isfinite(predictive.degrees):
        variances *= predictive.degrees / random.chisquare(predictive.degrees, len(means))
    low, high = quantiles(
        predictive.shape.draw_totals(random, means.clip(1e-100), variances.clip(1e-200), size, whole), tails(level)
    )
    return error, float(low), float(high)
