"""How well a model predicts a table's responses. The intervals hold the model fixed, and let the rows vary."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from functools import partial
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from srb_cli.common.errors import counted, quoted
from srb_cli.common.notices import Notices
from srb_cli.engine.base import Chunk, Store
from srb_cli.engine.summaries import Summary
from srb_cli.glm.model import Model
from srb_cli.postfit.model_file import SavedModel
from srb_cli.postfit.new_rows import Context, RowCounts
from srb_cli.postfit.responses import check_responses
from srb_cli.postfit.validate.influence import Sampling
from srb_cli.postfit.validate.metrics import METRICS, Metrics, Sums, as_metrics
from srb_cli.postfit.validate.passes import LIFT, Passes
from srb_cli.postfit.validate.ranking import EDGES
from srb_cli.postfit.validate.scored_rows import Challenger, Loaded, Scorer
from srb_cli.postfit.validate.segments import GroupTotals, Segmenting, as_groups, equal_exposure_edges
from srb_cli.results.findings import Confusion, LiftBin, Metric, ModelUsed, RowsUsed, ValidationDocument

BINS, THRESHOLD = 10, 0.5
WORKING_COLUMNS = 32
RANK_TOLERANCE = 1e-4
FEW_CLUSTERS, FEW_EFFECTIVE_UNITS = 20, 4
# A challenger whose total is further than this factor from the model's is likely to be in other units, or loaded.
UNLIKE_TOTALS = 1.1


class Questions(NamedTuple):
    """The flags of `srb validate`."""

    bins: int = BINS
    threshold: float = THRESHOLD
    by: Sequence[str] = ()
    against: Challenger | None = None
    response: str | None = None


class Scored(NamedTuple):
    """Rows beside their predictions, in chunks such as `Scorer.load` gives, with what describes them."""

    store: Store
    parts: Sequence[Loaded]
    # The family and link that judge the predictions.
    model: Model
    summary: ModelUsed
    rows: RowsUsed
    clusters: tuple[str, ...]
    events: bool
    has_offset: bool
    by: Sequence[Segmenting] = ()


def validate_table(models: Sequence[SavedModel], context: Context, asked: Questions) -> ValidationDocument:
    """The validation of one model, or of the product of two."""
    scorer = Scorer.of(models, context, asked.response, asked.against, asked.by, asked.bins)
    specification, notices = scorer.applied.encoder.specification, context.notices
    pieces = scorer.reader.pieces(context.table, WORKING_COLUMNS + specification.predictors.stored_numbers)
    context.engine.expect((48 + 8 * len(scorer.by)) * sum(piece.rows for piece in pieces), False)
    with closing(context.engine.new_store()) as store, np.errstate(all="ignore"):
        counts = RowCounts()
        for part in (parts := store.load(scorer.load, pieces)):
            counts += part.counts
        counts.require_rows(notices, "validation")
        check_responses(responses := [part.responses for part in parts], scorer.summary, notices)
        described = scorer.model, scorer.summary, counts.summary(context), specification.clusters
        scored = Scored(store, parts, *described, scorer.are_events(responses), scorer.has_offset, scorer.by)
        return validate_scored(scored, asked, context.level, notices)


def validate_scored(scored: Scored, asked: Questions, level: float, notices: Notices) -> ValidationDocument:
    """The validation of predictions that are already made. It empties their store."""
    store, parts, events = scored.store, scored.parts, scored.events
    with ExitStack() as stores, np.errstate(all="ignore"):
        rankable = not any(part.responses.negative for part in parts)
        passes = Passes(scored.model, list(scored.by), asked.threshold, events=events, compared=bool(asked.against))
        tasks = [(index, None) for index, part in enumerate(parts) if part.counts.used]

        def total(function: Callable[[Chunk], Summary]) -> Summary:
            return store.total(partial(_quietly, function), tasks)

        passes.fit_null(total, scored.has_offset)
        store, cells, labels = _classify(store, passes, parts, asked.bins)
        stores.enter_context(closing(store))
        sizes = {key: len(own) for key, own in labels.items()} | ({LIFT: asked.bins} if asked.against else {})
        sums, histograms, totals, squares = total(partial(passes.tally, cells, sizes))
        sides = [Metrics(*each, events=events, rankable=rankable) for each in zip(sums, histograms, strict=True)]
        samplings = [each.sampling() for each in total(partial(passes.influences, sides, totals))]
        metrics = [side.with_intervals(own, level) for side, own in zip(sides, samplings, strict=False)]

        claim_size = squares / sums[0].actual if rankable and 0 in scored.model.family.edges else 0
        columns = zip(scored.by, labels.values(), totals, samplings[2 * len(sides) - 1 :], strict=False)
        groups = [
            group
            for each, names, own, sampling in columns
            for group in as_groups(each.name, names, own, sampling, float(claim_size), level)
        ]
        comparison, lift = list[Metric](), list[LiftBin]()
        if asked.against:
            gaps = sides[0].values - sides[1].values
            comparison = as_metrics(sides[0].names, gaps, samplings[2].errors, gaps + samplings[2].margins(level))
            lift = _double_lift(totals[-1])
            _question_scale(asked.against.name, float(sums[1].expected / sums[0].expected), notices)
        curves = [each.curve() for each in histograms] if metrics[0][METRICS.index("gini")].estimate is not None else []
        doubt = histograms[0].doubt(events) if curves else 0
    _question([each for own in metrics for each in own], doubt, samplings[0], bool(scored.clusters), notices)
    return ValidationDocument(
        scored.rows,
        scored.summary,
        level,
        list(scored.clusters),
        metrics[0],
        histograms[0].bins(asked.bins),
        _confusion(sums[0], asked.threshold) if events else None,
        notices.warnings,
        notices.notes,
        curves,
        groups=groups,
        against=asked.against.name if asked.against else None,
        against_metrics=metrics[1] if asked.against else [],
        comparison=comparison,
        double_lift=lift,
    )


def _quietly(function: Callable[..., Summary], chunk: Chunk, argument: object) -> Summary:
    with np.errstate(all="ignore"):
        return function(chunk) if argument is None else function(chunk, argument)


def _classify(
    store: Store, passes: Passes, parts: Sequence[Loaded], bins: int
) -> tuple[Store, list[int], dict[str, list[str | None]]]:
    """Sort the rows into cells and groups, whose edges come from a sample.

    Returns the new store, the number of cells of each side, and the labels of each column of --by.
    """
    starts = list(accumulate((part.counts.used for part in parts), initial=0))
    sample = partial(_quietly, partial(passes.sample, EDGES / starts[-1]))
    exposure, *rows = np.hstack(list(store.each(sample, list(enumerate(starts[:-1])))))
    labels, settled = {}, []
    for index, each in enumerate(passes.by):
        labels[each.key], by_piece = each.settle([part.seen[index] for part in parts], rows.pop(0), exposure)
        settled.append(by_piece)
    lift = [equal_exposure_edges(rows.pop(), exposure, bins)] if passes.compared else []
    edges = [np.unique(scores) for scores in rows]
    arguments = [[each[index] for each in settled] for index in range(len(parts))]
    store = store.derive(partial(passes.classify, edges + lift), arguments, consume=True)[0]
    return store, [2 * len(each) + 1 for each in edges], labels


def _confusion(sums: Sums, threshold: float) -> Confusion:
    hits = float(sums.true_positives)
    return Confusion(threshold, hits, *(float(each - hits) for each in (sums.positives, sums.actual, sums.correct)))


def _double_lift(totals: GroupTotals) -> list[LiftBin]:
    return [
        LiftBin(round(rows), weight, *(each / weight for each in amounts))
        for rows, weight, *amounts in np.column_stack(totals).tolist()
        if rows
    ]


def _question_scale(name: str, ratio: float, notices: Notices) -> None:
    if not 1 / UNLIKE_TOTALS < ratio < UNLIKE_TOTALS:
        notices.warn(
            "challenger_scale",
            f"{quoted(name)} adds up to {ratio:.3g} times the model's total, which the deviance and the RMSE hold "
            "against it. It should be what srb predict gives for a row, exposure included and with no loading. A "
            "constant factor leaves the Gini and the double lift chart as they are.",
        )


def _question(metrics: list[Metric], doubt: float, sampling: Sampling, clustered: bool, notices: Notices) -> None:
    # No row may reach the threshold, and the confusion table shows that.
    if undefined := {each.metric: None for each in metrics if each.estimate is None and each.metric != "precision"}:
        notices.note(
            "undefined_metric",
            f"These rows give no {', '.join(undefined)}. Ranking needs responses that vary and are not negative, and a "
            "deviance needs means within the family's range.",
        )
    if doubt > RANK_TOLERANCE:
        notices.warn(
            "coarse_ranking", f"A few rows hold so much weight that the Gini and AUC may be off by {doubt:.1g}."
        )
    effective = zip(METRICS, sampling.effective_units, strict=False)
    if clustered and (clusters := int(sampling.units[0])) < FEW_CLUSTERS:
        notices.warn(
            "few_validation_clusters",
            f"The metrics rest on {counted(clusters, 'cluster')}, so their intervals are rough.",
        )
    elif dominated := [name for name, units in effective if units < FEW_EFFECTIVE_UNITS]:
        notices.warn(
            "dominated_metric",
            f"A few {'clusters' if clustered else 'rows'} decide {', '.join(dominated)}. Other data may hold larger "
            "errors than these, which no interval can allow for. Go by the other metrics, or validate on more rows.",
        )
