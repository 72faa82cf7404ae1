"""Sums of predictions by group, with an interval for their mean or for the responses to come."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from srb_cli.bootstrap.draws import NORMALS, stream
from srb_cli.common.arrays import Array
from srb_cli.common.deferred import pl
from srb_cli.common.errors import InputError, counted, listed, quoted
from srb_cli.common.notices import Notices
from srb_cli.engine.base import Engine
from srb_cli.inference.intervals import tails
from srb_cli.inference.roots import quantiles
from srb_cli.inference.small_sample.student import critical_score, to_student
from srb_cli.postfit.applied import Applied, exposure_columns, role_columns, with_roles
from srb_cli.postfit.averages import LONG_TAIL, NEAR_POLE, Answers, Judge, resample
from srb_cli.postfit.averaging import SCOUTS, WEIGHT, Averaging
from srb_cli.postfit.groups import Grouping
from srb_cli.postfit.model_file import SavedModel
from srb_cli.postfit.new_rows import Reader, model_columns
from srb_cli.postfit.predict.noise import Noise
from srb_cli.postfit.probes import SetColumns, View
from srb_cli.postfit.slopes import numbers_in
from srb_cli.tables.columns import Kind
from srb_cli.tables.table import Table

OUTPUTS = ("rows", "prediction", "std_error", "ci_low", "ci_high")
DRAWS = 20_000


def find_totals(
    saved: SavedModel, table: Table, by: Sequence[str], weights: str | None, condition: str | None, level: float,
    noise: Noise | None, rate: bool, engine: Engine, notices: Notices,
) -> pl.DataFrame:  # fmt: skip
    saved.require_details("--total")
    encoder = with_roles(saved, table, ["counts", "trials", *["weights"] * bool(noise)], notices)
    grouping, judge = Grouping.of(table, by, encoder), Judge(saved, level)
    if clash := [name for name in grouping.spellings if name in OUTPUTS]:
        raise InputError(f"--by names {listed(clash)}, which is a column of the output. Rename it in the table.")
    columns = model_columns(table, encoder) | grouping.columns
    if weights is not None:
        columns[WEIGHT] = table.resolve(weights, "--weights"), Kind.NUMBER
    elif unused := role_columns(saved.encoder, "weights"):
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
    averaging = Averaging(
        Applied.of(saved, encoder), Reader.of(table, columns, condition), grouping, [SetColumns([{}])],
        judge.deviations[:, :SCOUTS].copy(), {}, engine.workplace.ceiling, engine.workplace.threads,
        by_trials=True, extras=partial(_extras, noise, exposure_columns(encoder) if rate else []),
    )  # fmt: skip
    whole = averaging.run(table, engine, notices, "totals")
    rows, sizes, exposures, variances = whole.tallies.T
    figures: list[Sequence[float]] = []
    near_pole = long_tailed = 0
    with np.errstate(all="ignore"):
        for (average,) in resample(averaging, whole, judge.deviations):
            answers = judge.mean(average)
            near_pole += int(answers.near_pole.sum())
            long_tailed += int(answers.long_tailed.sum())
            for place, own in enumerate(np.column_stack(answers[:4])):
                group = len(figures)
                own *= sizes[group]
                if noise and np.isfinite(own).all():
                    counts = weights is None and not (encoder.specification.weights and noise.kind == "counts")
                    own[1:] = _with_noise(noise, answers, place, sizes[group], variances[group], counts, level, group)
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
        pl.Series(name, [key[place] for key in whole.keys], pl.String) for place, name in enumerate(grouping.spellings)
    ]
    numbers = map(partial(pl.Series, nan_to_null=True), OUTPUTS[1:], results)
    return pl.DataFrame([*map(_typed, labels), pl.Series(OUTPUTS[0], np.rint(rows).astype(np.int64)), *numbers])


def _typed(labels: pl.Series) -> pl.Series:
    """Whole numbers where that loses nothing, so that codes such as 007 stay text."""
    whole = labels.cast(pl.Int64, strict=False)
    return whole if whole.cast(pl.String).equals(labels) else labels


def _extras(noise: Noise | None, exposures: Sequence[str], view: View) -> list[Array]:
    """For each group, its exposure if that is asked for, and the variance of its responses' sum."""
    exposure, variance = np.zeros((2, view.groups))
    if exposures:
        exposure = view.total(np.prod([numbers_in(view.batch, name) for name in exposures], axis=0))
    if noise:
        # The copies that a count stands for vary apart from each other.
        variance = view.total(view.block.per_copy(view.weights) * noise.variances(view.mean, noise.sizes(view.block)))
    return [exposure, variance]


def _with_noise(
    noise: Noise, answers: Answers, place: int, size: float, variance: float, whole: bool, level: float, group: int
) -> tuple[float, float, float]:
    """The reserve bootstrap of England and Verrall (1999): each replicate of the mean, and a response about it."""
    total, error, low, high = (size * each[place] for each in answers[:4])
    error = np.sqrt(error**2 + variance)
    if noise.kind == "normal":
        reach = to_student(critical_score(level), np.array([noise.degrees]))[0] * np.sqrt(variance)
        return error, total - np.hypot(total - low, reach), total + np.hypot(high - total, reach)
    random = stream((0, group), NORMALS)
    means = np.tile(size * answers.replicates[place], -(-DRAWS // answers.replicates.shape[1]))
    family, link = noise.model.family, noise.model.link
    unit, centre = (
        family.variance(link.inverse(link.forward(each / size))).clip(0) for each in (means, np.array([total]))
    )
    variances = variance * np.nan_to_num(unit / centre)
    if np.isfinite(noise.degrees):
        variances *= noise.degrees / random.chisquare(noise.degrees, len(means))
    low, high = quantiles(noise.draw_totals(random, means, variances, size, whole), tails(level))
    return error, float(low), float(high)
