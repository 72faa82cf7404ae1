"""How well a model predicts a table's responses. The intervals hold the model fixed, and let the rows vary."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import closing
from functools import partial
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from srb_cli.bootstrap.draws import SAMPLE, stream
from srb_cli.common.arrays import Array
from srb_cli.common.errors import counted
from srb_cli.common.notices import Notices
from srb_cli.engine.base import Chunk
from srb_cli.engine.summaries import Summary
from srb_cli.glm.model import Model
from srb_cli.postfit.applied import Applied, exposure_offsets, with_roles
from srb_cli.postfit.model_file import SavedModel
from srb_cli.postfit.new_rows import Context, Reader, RowCounts
from srb_cli.postfit.validate.influence import Influences, Sampling
from srb_cli.postfit.validate.ranking import EDGES, Histogram, cells_of, scores_of
from srb_cli.postfit.validate.scored_rows import Scorer, check_responses
from srb_cli.results.findings import Confusion, Metric, ValidationDocument
from srb_cli.results.fit import existing

WORKING_COLUMNS = 32
RANK_TOLERANCE = 1e-4
FEW_CLUSTERS, FEW_EFFECTIVE_UNITS = 20, 4
LOSSES = [0, 3]
# The ratios of sums that the metrics are, or are functions of.
RATIOS = (
    ("deviance", "weight"),
    ("deviance", "null_deviance"),
    ("actual", "expected"),
    ("squares", "weight"),
    ("brier", "weight"),
)


class Sums(NamedTuple):
    """Weighted, over all rows; or each row's part in that."""

    weight: Array
    actual: Array
    expected: Array
    deviance: Array
    null_deviance: Array
    squares: Array
    # As if each trial were a row.
    brier: Array


class Passes:
    """The functions that run on each chunk."""

    def __init__(self, model: Model, events: bool) -> None:
        self.model, self.events, self.null = model, events, math.nan

    def _ranked(self, chunk: Chunk) -> tuple[Array, Array]:
        """What the rows are ranked by, and how much each then weighs. Events are ranked by their chances."""
        exposure = 1 if self.events else chunk.get("exposure", 1)
        return scores_of(self.model.link.inverse(chunk["predictor"]).value / exposure), _weights(chunk) * exposure

    def sample(self, share: float, chunk: Chunk, first_row: int) -> Array:
        return self._ranked(chunk)[0][stream((0,), SAMPLE, first_row).random(len(chunk["response"])) < share]

    def null_step(self, intercept: float, chunk: Chunk) -> Array:
        """The null model's score, information and deviance."""
        family, response = self.model.family, chunk["response"]
        mean = self.model.link.inverse(intercept + chunk.get("offset", 0 * response))
        ratio = mean.slope / family.variance(mean)
        return np.array(
            [ratio * (response - mean.value), ratio * mean.slope, family.deviance(response, mean)]
        ) @ _weights(chunk)

    def parts(self, chunk: Chunk) -> Sums:
        link, response, weights = self.model.link, chunk["response"], _weights(chunk)
        mean, null = link.inverse(chunk["predictor"]), link.inverse(self.null + chunk.get("offset", 0 * response))
        deviances = (self.model.family.deviance(response, each) for each in (mean, null))
        squares = (response - mean.value) ** 2
        parts = response, mean.value, *deviances, squares, squares + response * (1 - response)
        return Sums(weights, *(weights * each for each in parts))

    def tally(self, edges: Array, threshold: float, chunk: Chunk) -> tuple[Array, Histogram, Array]:
        parts, (scores, weights) = self.parts(chunk), self._ranked(chunk)
        cells, positive = cells_of(edges, scores).astype(np.intp), scores >= scores_of(np.array(threshold))
        columns = chunk.get("counts", np.ones(len(cells))), weights, parts.actual, parts.expected
        histogram = Histogram(*(np.bincount(cells, each, 2 * len(edges) + 1) for each in columns))
        confusion = [
            each[side].sum() for side in (positive, ~positive) for each in (parts.actual, weights - parts.actual)
        ]
        return np.array([each.sum() for each in parts]), histogram, np.array(confusion)

    def spread(self, edges: Array, sums: Sums, ranks: tuple[Array, Array], ranked: Array, chunk: Chunk) -> Influences:
        """Each metric is a ratio of sums but the concordance, whose influences are those of DeLong et al. (1988)."""
        parts, (scores, weights) = self.parts(chunk), self._ranked(chunk)
        cells, (concordance, against) = cells_of(edges, scores), ranked

        def ratio(top: str, bottom: str) -> Array:
            above, below = getattr(sums, top), getattr(sums, bottom)
            return np.asarray((getattr(parts, top) - above / below * getattr(parts, bottom)) / below)

        others = weights - parts.actual * self.events
        ranking = (
            parts.actual * (ranks[0][cells] - concordance) / sums.actual
            + others * (ranks[1][cells] - concordance) / against
        )
        influences = np.array([*(ratio(*pair) for pair in RATIOS), ranking])
        return Influences.of(influences, chunk.get("counts"), chunk.get("clusters"))


def _weights(chunk: Chunk) -> Array:
    return chunk["weights"] if "weights" in chunk else np.ones(len(chunk["response"]))


def _quietly(function: Callable[[Chunk], Summary], chunk: Chunk, _: None) -> Summary:
    with np.errstate(all="ignore"):
        return function(chunk)


def _null_sums(chunk: Chunk) -> Array:
    return np.array(
        [0 * chunk["response"] + 1, chunk["response"], chunk.get("offset", 0 * chunk["response"])]
    ) @ _weights(chunk)


def _fit_null(passes: Passes, total: Callable[[Callable[[Chunk], Array]], Array], has_offset: bool) -> float:
    """The intercept that suits these rows best beside their offsets, by Fisher scoring. NaN if there is none."""
    weight, response, offset = total(_null_sums)
    intercept, step, least = passes.model.link.at(response / weight) - offset / weight, 0.0, math.inf
    if not has_offset or not math.isfinite(intercept):
        return float(intercept) if math.isfinite(intercept) else math.nan
    for _ in range(100):
        score, information, deviance = total(partial(passes.null_step, intercept + step))
        if not deviance <= least:
            step /= 2
        elif score**2 / information <= 1e-12 * deviance:
            return float(intercept + step)
        else:
            intercept, step, least = intercept + step, score / information, deviance
        if not step:
            break
    return math.nan


def _metrics(sums: Sums, concordance: float, sampling: Sampling, level: float, events: bool) -> list[Metric]:
    """The metrics with their intervals."""
    estimates = np.array([*(getattr(sums, top) / getattr(sums, bottom) for top, bottom in RATIOS), concordance])

    low, high = estimates + sampling.margins(level)
    # The largest errors are what a sample most often lacks, so a mean loss has its upper end on the log scale.
    high[LOSSES] = (estimates * np.exp(high / estimates - 1))[LOSSES]
    low, high[-1] = np.where(estimates > 0, low.clip(0), low), min(high[-1], 1)

    def metric(name: str, place: int, change: Callable[[Array], Array] = np.asarray, slope: float = 1) -> Metric:
        error = sampling.errors[place]
        ends = np.sort(change(np.array([low[place], high[place]]))) * (1 if error else np.nan)
        return Metric(name, *map(existing, (float(change(estimates[place])), slope * error, *ends)))

    metrics = [
        metric("mean_deviance", 0),
        metric("deviance_explained", 1, lambda share: 1 - share),
        metric("actual_over_expected", 2),
        metric("rmse", 3, np.sqrt, 0.5 / np.sqrt(estimates[3])),
        metric("gini", 5, lambda share: 2 * share - 1, 2),
    ]
    return [*metrics, metric("auc", 5), metric("brier", 4)] if events else metrics


def validate_table(saved: SavedModel, context: Context, bins: int, threshold: float) -> ValidationDocument:
    table, engine, _, level, notices = context
    encoder = with_roles(saved, context, ["weights", "counts", "clusters"], ["response", "trials"])
    applied, family = Applied.of(saved, encoder), saved.model.family
    reader = Reader.of(context, applied.columns(table))
    exposures = [offset.names[0] for offset in exposure_offsets(encoder) if saved.model.link.name == "log"]
    pieces = reader.pieces(table, WORKING_COLUMNS + encoder.specification.predictors.stored_numbers)
    engine.expect(48 * sum(piece.rows for piece in pieces), False)
    with closing(engine.new_store()) as store, np.errstate(all="ignore"):
        parts, counts = store.load(Scorer(applied, reader, saved.event, exposures).load, pieces), RowCounts()
        for part in parts:
            counts += part.counts
        counts.require_rows(notices, "validation")
        check_responses(parts, saved.response, saved.event, family.name, notices)
        whole = not any(part.between for part in parts)
        events = bool(encoder.specification.trials) or (
            whole and (family.has_trials or family.constant_variance or saved.event is not None)
        )
        # The new responses need not be 0 or 1 because the fit's were.
        passes = Passes(saved.model.with_barrier(0), events)
        starts = list(accumulate((part.counts.used for part in parts), initial=0))
        tasks = [(place, start) for place, start in enumerate(starts[:-1]) if parts[place].counts.used]

        def total(function: Callable[[Chunk], Summary]) -> Summary:
            return store.total(partial(_quietly, function), [(place, None) for place, _ in tasks])

        passes.null = _fit_null(passes, total, bool(encoder.specification.predictors.offsets))
        edges = np.unique(np.concatenate(list(store.each(partial(passes.sample, EDGES / counts.used), tasks))))
        totals, histogram, confusion = total(partial(passes.tally, edges, threshold))
        sums = Sums(*totals)
        # A Lorenz curve needs responses that are not negative.
        concordance = histogram.concordance(events) if not any(part.negative for part in parts) else math.nan
        ranked = np.array([concordance, histogram.against(events).sum()])
        spread = total(partial(passes.spread, edges, sums, histogram.placements(events), ranked))
        sampling = spread.sampling()
        metrics = _metrics(sums, concordance, sampling, level, events)
        doubt, curve = histogram.doubt(events), histogram.curve() if math.isfinite(concordance) else []
    _question(
        metrics, doubt * bool(curve), sampling.units.min() - 1 if encoder.specification.clusters else math.inf, notices
    )
    return ValidationDocument(
        counts.summary(context),
        applied.summary,
        level,
        list(encoder.specification.clusters),
        metrics,
        histogram.bins(bins),
        Confusion(threshold, *confusion.tolist()) if events else None,
        notices.warnings,
        notices.notes,
        curve,
    )


def _question(metrics: list[Metric], doubt: float, degrees: float, notices: Notices) -> None:
    if undefined := [each.metric for each in metrics if each.estimate is None]:
        notices.note(
            "undefined_metric",
            f"These rows give no {', '.join(undefined)}. Ranking needs responses that vary and are not negative, and a "
            "deviance needs means within the family's range.",
        )
    if doubt > RANK_TOLERANCE:
        notices.warn(
            "coarse_ranking", f"A few rows hold so much weight that the Gini and AUC may be off by {doubt:.1g}."
        )
    if degrees + 1 < FEW_CLUSTERS:
        notices.warn(
            "few_validation_clusters",
            f"The metrics rest on {counted(int(degrees) + 1, 'cluster')}, so their intervals are rough.",
        )
