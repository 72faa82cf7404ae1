"""`effects`: average slopes, contrasts and standardized means."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, Unpack, cast

from srb_cli.common.errors import listed, quoted
from srb_cli.common.notices import Notices
from srb_cli.common.options import require
from srb_cli.common.options.declaration import Names
from srb_cli.common.options.keywords import TableKeywords, all_arguments
from srb_cli.common.progress import Progress
from srb_cli.design.definitions import DefinedTable
from srb_cli.postfit.effects.finder import find_effects
from srb_cli.postfit.model_file import SavedModel
from srb_cli.report.formats.data_files import flattened
from srb_cli.report.formats.page import Page
from srb_cli.report.presentation import Presentable, plotted
from srb_cli.report.text.findings import write_effects
from srb_cli.results.findings import EffectsDocument
from srb_cli.results.fit import to_plain
from srb_cli.runs.applying import AnyModel, open_table, saved_model, several

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Effects(EffectsDocument, Presentable):
    def _write(self, page: Page) -> None:
        write_effects(page, self)

    def _draw(self, figure: Figure) -> None:
        from srb_cli.report.pictures.findings import draw_effects

        draw_effects(figure, self)

    def _rows(self) -> list[dict[str, Any]]:
        rows = [flattened(row) for row in to_plain([*self.means, *self.effects, *self.differences])]
        kinds = ["effect"] * len(self.effects) + ["difference"] * len(self.differences)
        return [{"kind": kind} | row for kind, row in zip(kinds, rows, strict=True)] if self.differences else rows


def effects(
    model: AnyModel,
    data: object,
    *,
    of: Names = (),
    at: Names | Mapping[str, object] = (),
    by: Names = (),
    weights: str | None = None,
    ratio: bool = False,
    rate: bool = False,
    differences: bool = False,
    rows: str | None = None,
    level: float | None = None,
    plot: str | os.PathLike[str] | None = None,
    **keywords: Unpack[TableKeywords],
) -> Effects:
    """The predictors' effects on the mean, averaged over the rows of `data`; or with `at` alone, standardized means.

    `model` is a result of `fit` or `load`, or the path of a saved model. Each keyword is the flag of `srb effects`
    with that name, and `at` may also be a mapping such as `{"age": [30, 50], "region": None}`.
    """
    return plotted(partial(run_effects, model, data), all_arguments("effects", locals()))


def run_effects(
    model: AnyModel, data: object, arguments: Mapping[str, Any], progress: Progress, notices: Notices
) -> Effects:
    saved, of, at = saved_model(model), several(arguments["of"]), _as_flags(arguments["at"])
    by, weights, ratio, differences = (
        several(arguments["by"]),
        *map(arguments.__getitem__, ("weights", "ratio", "differences")),
    )
    for name in ("ratio", "differences"):
        require(
            not (at and not of and arguments[name]), f"--at alone gives means, and --{name} is for effects. Add --of."
        )
    require(bool(by or at or not differences), "--differences compares effects between groups. Add --by, or --at.")
    saved.require_details("srb effects")
    with open_table([saved], data, arguments, progress, notices, "effects") as context:
        found = find_effects(
            saved, context, of, at, by, weights, ratio=ratio, rate=arguments["rate"], differences=differences
        )
        _check_related(saved, cast(DefinedTable, context.table), found, notices)
    return Effects._of(found)


def _check_related(saved: SavedModel, table: DefinedTable, found: EffectsDocument, notices: Notices) -> None:
    """A defined column is a column like any other, so it does not follow when one that it is made from is changed."""
    used = {name for variable in saved.encoder.specification.predictors.variables for name in variable.expression.names}
    for changed in [{each.variable, *each.at} for each in found.effects] + [set(each.at) for each in found.means]:
        for name in sorted(changed):
            if held := sorted(table.related([name]) & used - changed):
                notices.warn(
                    "effects_of_defined",
                    f"--define ties {quoted(name)} to {listed(held)}, which is held fixed while it changes. For its "
                    "whole effect, write the expression in the formula, as in age + I(age^2).",
                )


def _as_flags(at: Names | Mapping[str, Any]) -> Sequence[str]:
    if not isinstance(at, Mapping):
        return several(at)
    return [
        name if value is None else f"{name}={value}"
        for name, values in at.items()
        for value in (values if hasattr(values, "__iter__") and not isinstance(values, str) else [values])
    ]
