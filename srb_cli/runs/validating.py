"""`validate`: a model's predictions against a table's responses."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, Unpack

from srb_cli.common.errors import quoted
from srb_cli.common.notices import Notices
from srb_cli.common.options import require
from srb_cli.common.options.declaration import Names
from srb_cli.common.options.keywords import TableKeywords, all_arguments
from srb_cli.common.progress import Progress
from srb_cli.postfit.validate.scored_rows import Challenger
from srb_cli.postfit.validate.validation import BINS, THRESHOLD, Questions, validate_table
from srb_cli.report.formats.page import Page
from srb_cli.report.presentation import Presentable, plotted
from srb_cli.report.text.findings import write_validation
from srb_cli.results.findings import ValidationDocument
from srb_cli.results.fit import to_plain
from srb_cli.runs.applying import AnyModel, open_table, product_of, several

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_BINS = 1000


class Validation(ValidationDocument, Presentable):
    def _write(self, page: Page) -> None:
        write_validation(page, self)

    def _draw(self, figure: Figure) -> None:
        from srb_cli.report.pictures.validation import draw_validation

        draw_validation(figure, self)

    def _rows(self) -> list[dict[str, Any]]:
        return list(to_plain(self.groups or self.comparison or self.metrics))


def validate(
    model: AnyModel,
    data: object,
    *,
    by: Names = (),
    against: AnyModel | None = None,
    against_times: AnyModel | None = None,
    times: AnyModel | None = None,
    response: str | None = None,
    bins: int = BINS,
    threshold: float = THRESHOLD,
    rows: str | None = None,
    level: float | None = None,
    plot: str | os.PathLike[str] | None = None,
    **keywords: Unpack[TableKeywords],
) -> Validation:
    """How well the model predicts the responses in `data`: metrics, calibration and a confusion table.

    `model` is a result of `fit` or `load`, or the path of a saved model. Each keyword is the flag of `srb validate`
    with that name. `against` is a model too, or the name of a column of predictions.
    """
    return plotted(partial(run_validation, model, data), all_arguments("validate", locals()))


def run_validation(
    model: AnyModel, data: object, arguments: Mapping[str, Any], progress: Progress, notices: Notices
) -> Validation:
    models, bins, threshold = product_of(model, arguments["times"], notices), arguments["bins"], arguments["threshold"]
    require(bins in range(1, MOST_BINS + 1), f"--bins must be a whole number from 1 to {MOST_BINS:,}. Try 10.")
    require(
        math.isfinite(threshold) and 0 <= threshold <= 1, "--threshold is a probability, from 0 to 1. Write 20% as 0.2."
    )
    saved, response, against = models[0], arguments["response"], _challenger(arguments, notices)
    saved.require_details("srb validate")
    require(response is not None or not models[1:], "With --times, name the column of actual losses with -y.")
    others = against.models if against else ()
    if len(others) == 1 == len(models) and others[0].response not in (saved.response, response):
        notices.warn(
            "challenger_response",
            f"The model is of {quoted(saved.response)}, and the challenger of {quoted(others[0].response)}. The "
            "comparison holds only if these are the same thing.",
        )
    with open_table([*models, *others], data, arguments, progress, notices, "validate") as context:
        if against and not others:
            against = Challenger(context.table.resolve(against.name, "--against, which names no model file either"))
        asked = Questions(int(bins), threshold, several(arguments["by"]), against, response)
        validation = validate_table(models, context, asked)
    if saved.holdout and arguments["rows"] is None and validation.data.rows_read == saved.holdout.rows:
        notices.warn(
            "training_rows",
            "This looks like the table that fit --holdout split, so the rows that the model was fitted to are among "
            "these, and flatter it. Pass --rows held for the others, or --rows all to confirm.",
        )
    if threshold != THRESHOLD and validation.confusion is None:
        notices.warn("unused_option", "--threshold applies to a response of 0 and 1, and this one has other values.")
    return Validation._of(validation)


def _challenger(arguments: Mapping[str, Any], notices: Notices) -> Challenger | None:
    """Text is a model's path if there is such a file or it ends in .srb, and otherwise a column's name."""
    against, times = arguments["against"], arguments["against_times"]
    if against is None or (isinstance(against, str) and not (os.path.isfile(against) or against.endswith(".srb"))):
        require(times is None, "--against-times multiplies a model. Name that with --against.")
        return None if against is None else Challenger(against)
    paths = [str(each) for each in (against, times) if isinstance(each, str | os.PathLike)]
    return Challenger(" x ".join(paths) or "the other model", product_of(against, times, notices))
