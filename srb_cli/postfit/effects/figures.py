"""From averages to each effect's estimate and interval, and to the warnings about those that lack one."""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.errors import listed
from srb_cli.common.notices import Notices
from srb_cli.design.encoder import Encoder
from srb_cli.linalg.matrix import Matrix
from srb_cli.postfit import uncertainty
from srb_cli.postfit.effects.grid import Grid
from srb_cli.postfit.effects.plan import Comparison
from srb_cli.postfit.model_file import SavedModel
from srb_cli.postfit.new_rows import not_estimable
from srb_cli.postfit.uncertainty import LONG_TAIL, NEAR_POLE, Estimates, IntervalMaker, Intervals
from srb_cli.results.fit import existing

# An estimate, its standard error, the ends of its interval and its p-value.
Row = list[float | None]
DOUBTS = {
    "undetermined": "No estimate exists for {}: in some rows that takes a separated or aliased term, a combination of "
    "levels that the fit did not see, or a transform that is undefined. --where or --by can set those rows apart.",
    "aliased": "Aliased columns decide {}. As in R, those left out of the fit count for nothing.",
    "no_interval": "There is no interval for {}, which rests on a single row or cluster.",
    "unbounded": "There is no interval for {}: its denominator cannot be told from 0. Leave out --ratio.",
    "absorbed": "There is no interval for {}, which depends on the absorbed effects. They have no replicates.",
    "near_pole": NEAR_POLE,
}


class Figures:
    """The figures of each comparison or, with none, of the mean at each setting. Doubts are kept for `report`."""

    def __init__(
        self, saved: SavedModel, encoder: Encoder, inference: IntervalMaker, grid: Grid, comparisons: list[Comparison],
        ratio: bool,
    ) -> None:  # fmt: skip
        self._saved, self._encoder, self._inference = saved, encoder, inference
        self._comparisons, self._ratio = comparisons, ratio
        self._names = [each.name for each in comparisons] or [
            ", ".join(f"{key}={value}" for key, value in each.items()) for each in grid.shown
        ]
        # Absorbed effects cancel from a linear model's differences and a log link's ratios, unless they are changed.
        absorbed = {
            name for parts in encoder.specification.predictors.absorbed for part in parts for name in part.names
        }
        cancels = saved.model.link.name == ("log" if ratio else "identity")
        self._cancelling = {each.name for each in comparisons if cancels and each.variable not in absorbed}
        variables = _absorbed_variables(encoder, saved.by_cell(saved.estimates))
        changed = [{each.variable} for each in comparisons] or [set[str]()] * len(self._names)
        self._changes_absorbed = [not variables.isdisjoint({*each, *grid.settings[0]}) for each in changed]
        self._doubted = defaultdict[str, dict[str, None]](dict)

    def estimates(self, averages: list[Estimates]) -> list[Estimates]:
        wanted = [_compared(averages, each, self._ratio, self._inference) for each in self._comparisons] or averages
        return [
            _without_absorbed(each, self._encoder.null_slopes, name in self._cancelling) if absorbed else each
            for each, name, absorbed in zip(wanted, self._names, self._changes_absorbed, strict=True)
        ]

    def of(self, index: int, estimates: Estimates, skipped: int = 0) -> list[Row]:
        """A row for each group after the first `skipped`."""
        name, intervals = self._names[index], self._inference.intervals(estimates)
        have_replicates = self._saved.means_have_intervals or name in self._cancelling
        rows, doubts = _figures(Intervals(*(each[skipped:] for each in intervals)), have_replicates)
        for code in doubts:
            self._doubted[code][name] = None
        return rows

    def report(self, notices: Notices) -> None:
        # A lasso's one note says why it has no intervals.
        for code in ("no_interval", "absorbed", "unbounded") if self._saved.selected else ():
            self._doubted.pop(code, None)
        if long_tailed := self._doubted.pop("long_tail", None):
            notices.note("long_tail", LONG_TAIL.format(listed(long_tailed, 5)))
        for code, subjects in self._doubted.items():
            notices.warn(f"effects_{code}", DOUBTS[code].format(listed(subjects, 5)))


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


def _compared(averages: list[Estimates], comparison: Comparison, ratio: bool, inference: IntervalMaker) -> Estimates:
    if comparison.second is None:
        return averages[comparison.first]
    pair = averages[comparison.first], averages[comparison.second]
    return uncertainty.ratio(*pair, inference.deviations, inference.level) if ratio else uncertainty.difference(*pair)


def _figures(intervals: Intervals, have_replicates: bool) -> tuple[list[Row], list[str]]:
    """Each group's estimate, error, ends and p-value; and the codes of the doubts that hold for some group."""
    figures, known = np.column_stack(intervals[:5]), ~np.isnan(intervals.estimates)
    doubts = {"undetermined": ~known, "aliased": intervals.aliased, "no_interval": intervals.unit_leverage}
    doubts["unbounded"] = known & np.isnan(intervals.low) & ~intervals.unit_leverage
    if not have_replicates:
        figures[:, 1:], doubts["absorbed"] = np.nan, known
    doubts["near_pole"] = intervals.near_pole & ~np.isnan(figures[:, 2])
    doubts["long_tail"] = intervals.long_tailed & ~np.isnan(figures[:, 1])
    return [list(map(existing, row)) for row in figures.tolist()], [code for code in doubts if doubts[code].any()]
