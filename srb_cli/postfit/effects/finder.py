"""Average effects and standardized means, with the rows held fixed."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.errors import listed, quoted
from srb_cli.common.notices import Notices
from srb_cli.design.encoder import Encoder
from srb_cli.engine.base import Engine
from srb_cli.postfit.applied import Applied, for_unit_exposure, role_columns, with_roles
from srb_cli.postfit.averages import LONG_TAIL, NEAR_POLE, Answers, Average, Judge, resample
from srb_cli.postfit.averaging import SCOUTS, WEIGHT, Averaging
from srb_cli.postfit.effects.column_summaries import Extent, survey
from srb_cli.postfit.effects.plan import Comparison, Plan
from srb_cli.postfit.groups import Grouping
from srb_cli.postfit.model_file import SavedModel
from srb_cli.postfit.new_rows import Census, Reader, has_columns, model_columns, take
from srb_cli.postfit.probes import View
from srb_cli.postfit.slopes import numbers_in
from srb_cli.results.findings import Effect, StandardizedMean
from srb_cli.results.fit import existing
from srb_cli.tables.columns import Batch, Kind
from srb_cli.tables.table import Table

DOUBTS = {
    "undetermined": "No estimate exists for {}: in some rows that takes a separated or aliased term, a combination of "
    "levels that the fit did not see, or a transform that is undefined. --where or --by can set those rows apart.",
    "aliased": "Aliased columns decide {}. As in R, those left out of the fit count for nothing.",
    "no_interval": "There is no interval for {}, which rests on a single row or cluster.",
    "unbounded": "There is no interval for {}: its denominator cannot be told from 0. Leave out --ratio.",
    "absorbed": "There is no interval for {}, which depends on the absorbed effects. They have no replicates.",
    "near_pole": NEAR_POLE,
}


class EffectFinder:
    def __init__(
        self, saved: SavedModel, table: Table, condition: str | None, engine: Engine, notices: Notices
    ) -> None:
        self._saved, self._table, self._condition, self._engine, self._notices = (
            saved,
            table,
            condition,
            engine,
            notices,
        )
        self._doubts = defaultdict[str, dict[str, None]](dict)
        self._long_tailed: dict[str, None] = {}

    def find(
        self,
        of: Sequence[str],
        at: Sequence[str],
        by: Sequence[str],
        weights: str | None,
        level: float,
        *,
        ratio: bool,
        rate: bool,
    ) -> tuple[list[Effect], list[StandardizedMean], Census]:
        saved, table, notices = self._saved, self._table, self._notices
        encoder = with_roles(saved, table, ["counts"], notices)
        encoder = for_unit_exposure(encoder) if rate else encoder
        plan = Plan(encoder, partial(self._survey, encoder), notices)
        plan.standardize(at) if at else plan.compare(of, ratio)
        # A column that --at sets need not be in the table.
        fixed = {
            name: value for each in plan.settings[:1] for name, value in each.items() if not has_columns(table, [name])
        }
        grouping, judge = Grouping.of(table, by, encoder), Judge(saved, level)
        columns = model_columns(table, encoder, list(fixed)) | grouping.columns
        if weights is not None:
            columns[WEIGHT] = table.resolve(weights, "--weights"), Kind.NUMBER
        elif unused := role_columns(saved.encoder, "weights") + role_columns(saved.encoder, "trials"):
            notices.note(
                "unweighted_average",
                f"The rows count alike, whatever their {listed(unused)}. --weights weighs them.",
            )
        # Under the identity link, a slope is the change from 0 to 1 anyway.
        slopes = [
            each.variable for each in plan.comparisons if each.second is None and saved.model.link.name != "identity"
        ]
        averaging = Averaging(
            Applied.of(saved, encoder), Reader.of(table, columns, self._condition), grouping, plan.probes,
            judge.deviations[:, :SCOUTS].copy(), fixed, self._engine.workplace.ceiling,
            self._engine.workplace.threads, extras=partial(_beyond_switches, slopes),
        )  # fmt: skip
        whole = averaging.run(table, self._engine, notices, "averages")
        self._note_extrapolation(encoder, Batch(1, whole.sample.head(1).to_dict()), plan)
        self._note_switches(
            [name for name, others in zip(slopes, whole.tallies[:, 2:].T, strict=True) if not others.any()]
        )

        names = [_name(each) for each in plan.comparisons] or [
            ", ".join(f"{key}={each[key]}" for key in each) for each in plan.shown
        ]
        figures: list[list[list[float | None]]] = [[] for _ in names]
        # Absorbed effects cancel from a linear model's differences and a log link's ratios, unless they are changed.
        cancels = not at and saved.model.link.name == ("log" if ratio else "identity")
        absorbed = {
            name for parts in encoder.specification.predictors.absorbed for part in parts for name in part.names
        }
        entangled = {_name(each) for each in plan.comparisons if each.variable in absorbed}
        with np.errstate(all="ignore"):
            for averages in resample(averaging, whole, judge.deviations):
                found = (
                    map(judge.mean, averages)
                    if at
                    else (_compare(judge, averages, each, ratio) for each in plan.comparisons)
                )
                for name, rows, answers in zip(names, figures, found, strict=True):
                    rows += self._figures(name, answers, cancels and name not in entangled)
        for code, doubted in self._doubts.items():
            notices.warn(f"effects_{code}", DOUBTS[code].format(listed(doubted, 5)))
        if self._long_tailed:
            notices.note("long_tail", LONG_TAIL.format(listed(self._long_tailed, 5)))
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
        return effects, means, whole.census

    def _survey(self, encoder: Encoder, names: Sequence[str]) -> Mapping[str, Extent]:
        others = [name for name in encoder.specification.wanted if name not in names]
        return survey(self._table, model_columns(self._table, encoder, others), self._condition, self._engine)

    def _figures(self, name: str, answers: Answers, absorbed_cancel: bool) -> list[list[float | None]]:
        figures, known = np.column_stack(answers[:5]), ~np.isnan(answers.estimates)
        doubts = {"undetermined": ~known, "aliased": answers.aliased, "no_interval": answers.unsupported}
        doubts["unbounded"] = known & np.isnan(answers.low) & ~answers.unsupported
        if not (self._saved.means_have_intervals or absorbed_cancel):
            figures[:, 1:], doubts["absorbed"] = np.nan, known
        doubts["near_pole"] = answers.near_pole & ~np.isnan(figures[:, 2])
        for code in [code for code, groups in doubts.items() if groups.any()]:
            self._doubts[code][name] = None
        if (answers.long_tailed & ~np.isnan(figures[:, 1])).any():
            self._long_tailed[name] = None
        return [list(map(existing, row)) for row in figures.tolist()]

    def _note_extrapolation(self, encoder: Encoder, row: Batch, plan: Plan) -> None:
        curves = [each for each in encoder.specification.predictors.variables if each.basis]
        for setting in plan.settings if curves else ():
            beyond = encoder.encode(row, setting).tally.beyond
            for curve in [each for each in curves if beyond[each.name] and setting.keys() >= {*each.expression.names}]:
                self._notices.note(
                    "beyond_knots", f"--at takes {quoted(curve.name)} beyond its boundary knots, as R would."
                )

    def _note_switches(self, switches: list[str]) -> None:
        if switches:
            self._notices.note(
                "slope_of_switch",
                f"The effect of a number column is a slope, even if it holds only 0 and 1: {listed(switches)}. For the "
                f"change from 0 to 1, fit with --categorical. --at {switches[0]}=0,1 gives the two means.",
            )


def _beyond_switches(columns: Sequence[str], view: View) -> list[Array]:
    """For each group, 1 if a column has values other than 0 and 1. The first rows mostly settle it."""
    first, found = take(view.batch, np.arange(min(view.batch.height, 64))), []
    for column in columns:
        others = any(((values := numbers_in(batch, column)) * (values - 1)).any() for batch in (first, view.batch))
        found.append(np.full(view.groups, float(others)))
    return found


def _name(comparison: Comparison) -> str:
    return comparison.variable if comparison.level is None else f"{comparison.variable}[{comparison.level}]"


def _compare(judge: Judge, averages: list[Average], comparison: Comparison, ratio: bool) -> Answers:
    if comparison.second is None:
        return judge.mean(averages[comparison.first])
    return (judge.ratio if ratio else judge.difference)(averages[comparison.first], averages[comparison.second])
