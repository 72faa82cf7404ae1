"""`tariff`: a model as a base rate and tables of relativities."""

from __future__ import annotations

import os
from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, Unpack

from srb_cli.common.deferred import require_extra
from srb_cli.common.notices import Notices
from srb_cli.common.options import choose
from srb_cli.common.options.keywords import TableKeywords, all_arguments
from srb_cli.common.outputs import Outputs
from srb_cli.common.progress import Progress
from srb_cli.postfit.tariff.relativities import find_tariff
from srb_cli.report.formats.page import Page
from srb_cli.report.presentation import Presentable, plotted
from srb_cli.report.text.tariff import to_workbook, write_tariff
from srb_cli.results.findings import Relativity, TariffDocument
from srb_cli.runs.applying import AnyModel, open_table, product_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Tariff(TariffDocument, Presentable):
    def to_excel(self, path: str | os.PathLike[str]) -> None:
        """Write the workbook, whole or not at all."""
        require_extra("xlsxwriter", "excel", "A workbook")
        with Outputs({"--output": path}, self.data.files) as outputs, outputs.open("--output") as file:
            file.write(to_workbook(self))

    def _write(self, page: Page) -> None:
        write_tariff(page, self)

    def _draw(self, figure: Figure) -> None:
        from srb_cli.report.pictures.tariff import draw_tariff

        draw_tariff(figure, self)

    def _rows(self) -> list[dict[str, Any]]:
        """The base rate, and then the relativities."""
        base = Relativity("(Base)", "", self.exposure, self.base, self.base_ci_low, self.base_ci_high, {})
        return [
            {key: value for key, value in vars(row).items() if key != "levels"} for row in [base, *self.relativities]
        ]


def tariff(
    model: AnyModel,
    data: object,
    *,
    times: AnyModel | None = None,
    base: str = "reference",
    rows: str | None = None,
    level: float | None = None,
    plot: str | os.PathLike[str] | None = None,
    **keywords: Unpack[TableKeywords],
) -> Tariff:
    """The base rate and each factor's relativities of a model with a log link, with the exposures in `data`.

    `model` and `times` are results of `fit` or `load`, or the paths of saved models. Each keyword is the flag of
    `srb tariff` with that name.
    """
    return plotted(partial(run_tariff, model, data), all_arguments("tariff", locals()))


def run_tariff(
    model: AnyModel, data: object, arguments: Mapping[str, Any], progress: Progress, notices: Notices
) -> Tariff:
    largest = choose("--base", arguments["base"], ("reference", "largest")) == "largest"
    models = product_of(model, arguments["times"], notices)
    with open_table(models, data, arguments, progress, notices, "tariff") as context:
        return Tariff._of(find_tariff(models, context, largest=largest))
