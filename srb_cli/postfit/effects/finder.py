"""Average effects and standardized means, with the rows held fixed."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.errors import InputError, listed
from srb_cli.postfit import uncertainty
from srb_cli.postfit.applied import Applied, for_unit_exposure, role_columns, with_roles
from srb_cli.postfit.averaging import GROUP, Averaging, GroupSums
from srb_cli.postfit.effects.figures import Figures, Row
from srb_cli.postfit.effects.grid import Grid
from srb_cli.postfit.effects.plan import Plan
from srb_cli.postfit.effects.predictors import PredictorColumns
from srb_cli.postfit.estimands import EvaluationRows
from srb_cli.postfit.groups import Grouping
from srb_cli.postfit.model_file import SavedModel
from srb_cli.postfit.new_rows import Context, has_columns
from srb_cli.postfit.uncertainty import IntervalMaker
from srb_cli.results.findings import Effect, EffectsDocument, StandardizedMean


def find_effects(
    saved: SavedModel, context: Context, of: Sequence[str], at: Sequence[str], by: Sequence[str], weights: str | None,
    *, ratio: bool, rate: bool, differences: bool,
) -> EffectsDocument:  # fmt: skip
    """The effects of the columns `of`, or without those the means, `at` some values and within each group of `by`."""
    table, notices = context.table, context.notices
    encoder = with_roles(saved, context, ["counts"])
    encoder = for_unit_exposure(encoder) if rate else encoder
    columns = PredictorColumns(encoder, context)
    plan, grid = Plan(columns), Grid(columns, at)
    plan.add_means(grid.settings) if at and not of else plan.compare(of, ratio, grid)
    # A column that --at sets need not be in the table.
    constants = {name: value for name, value in grid.settings[0].items() if not has_columns(table, [name])}
    grouping, inference = Grouping.of(table, by, encoder), IntervalMaker(saved, context.level)
    applied, weights = Applied.of(saved, encoder, constants), weights or _default_weights(saved, context)
    averaging = Averaging(applied, plan.estimands, grouping, weights, inference.deviations, context, _no_extras)
    whole = averaging.run(context, "averages")
    if differences and len(whole.keys if by else grid.settings) < 2:
        raise InputError("--differences needs two groups of --by, or two values of --at, and there is one. Check it.")

    figures, comparisons = Figures(saved, encoder, inference, grid, plan.comparisons, ratio), plan.comparisons
    found, less_first = defaultdict[int, list[Row]](list), defaultdict[int, list[Row]](list)
    with np.errstate(all="ignore"):
        if differences and by:
            firsts = figures.estimates(next(averaging.estimates(_first_group(whole), inference.deviations)))
        for averages in averaging.estimates(whole, inference.deviations):
            wanted = figures.estimates(averages)
            for index, estimates in enumerate(wanted):
                # Less itself, the first has nothing to tell.
                if differences and (by or comparisons[index].setting):
                    first = firsts[index] if by else wanted[index - comparisons[index].setting]
                    skipped = int(bool(by) and not found[index])
                    less_first[index] += figures.of(index, uncertainty.difference(estimates, first), skipped)
                found[index] += figures.of(index, estimates)
    figures.report(notices)

    groups = [dict(zip(grouping.spellings, key, strict=True)) for key in whole.keys]

    def as_effects(rows: Mapping[int, list[Row]]) -> list[Effect]:
        return [
            Effect(each.variable, each.level, each.reference, grid.shown[each.setting], group, *row)
            for index, each in enumerate(comparisons)
            for group, row in zip(groups[len(groups) - len(rows[index]) :], rows[index], strict=True)
        ]

    means = [
        StandardizedMean(shown, group, *row[:4])
        for index, shown in enumerate(() if comparisons else grid.shown)
        for group, row in zip(groups, found[index], strict=True)
    ]
    about = whole.counts.summary(context), applied.summary, context.level, saved.deviations.shape[1], ratio, rate
    return EffectsDocument(
        *about, as_effects(found), means, notices.warnings, notices.notes, grid.bands,
        differences=as_effects(less_first), weights=weights,
    )  # fmt: skip


def _default_weights(saved: SavedModel, context: Context) -> str | None:
    """A survey's averages are those of its population."""
    if saved.encoder.specification.sampled:
        present = with_roles(saved, context, ["weights"]).specification.weights
        return present.names[0] if present else None
    if unused := role_columns(saved.encoder, "weights") + role_columns(saved.encoder, "trials"):
        context.notices.note(
            "unweighted_average", f"The rows count alike, whatever their {listed(unused)}. --weights weighs them."
        )
    return None


def _no_extras(_: EvaluationRows) -> list[Array]:
    return []


def _first_group(whole: GroupSums) -> GroupSums:
    sample = whole.sample.filter(whole.sample[GROUP] == 0)
    return GroupSums(whole.counts, whole.keys[:1], whole.tallies[:1], whole.sums[:1], sample)
