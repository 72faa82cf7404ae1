"""`validate`: a model's predictions against a table's responses."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from srb_cli.common.deferred import pl
from srb_cli.common.notices import Notices
from srb_cli.common.options import require
from srb_cli.common.options.declaration import Names
from srb_cli.common.progress import Progress
from srb_cli.postfit.validate.validation import validate_table
from srb_cli.report.finding_pages import write_validation
from srb_cli.report.page import Page
from srb_cli.report.presentation import Presentable
from srb_cli.results.findings import ValidationDocument
from srb_cli.results.fit import to_plain
from srb_cli.runs.applying import AnyModel, open_table, saved_model

if TYPE_CHECKING:
    from matplotlib.figure import Figure

BINS, THRESHOLD, MOST_BINS = 10, 0.5, 1000


class Validation(ValidationDocument, Presentable):
    def to_frame(self) -> Any:
        """The metrics, as a polars frame."""
        return pl.DataFrame(self._rows())

    def _write(self, page: Page) -> None:
        write_validation(page, self)

    def _draw(self, figure: Figure) -> None:
        from srb_cli.report.finding_plots import draw_validation

        draw_validation(figure, self)

    def _rows(self) -> list[dict[str, Any]]:
        return list(to_plain(self.metrics))


def validate(
    model: AnyModel,
    data: object,
    *,
    bins: int = BINS,
    threshold: float = THRESHOLD,
    define: Names | Mapping[str, str] = (),
    where: Names = (),
    level: float | None = None,
    allow: Names = (),
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    skip_rows: int | None = None,
    header: bool | None = None,
    na: Names = (),
    not_na: Names = (),
    sheet: str | int | None = None,
    labels: bool | None = None,
    threads: int | None = None,
    memory: str | int | None = None,
    scratch: str | os.PathLike[str] | None = None,
    scheduler: str | None = None,
) -> Validation:
    """How well the model predicts the responses in `data`: metrics, calibration and a confusion table.

    `model` is a result of `fit` or `load`, or the path of a saved model. Each keyword is the flag of `srb validate`
    with that name.
    """
    return run_validation(model, data, dict(locals()), Progress(), Notices(allow or ()))


def run_validation(
    model: AnyModel, data: object, arguments: Mapping[str, Any], progress: Progress, notices: Notices
) -> Validation:
    saved, bins, threshold = saved_model(model), arguments["bins"], arguments["threshold"]
    require(bins in range(1, MOST_BINS + 1), f"--bins must be a whole number from 1 to {MOST_BINS:,}. Try 10.")
    require(math.isfinite(threshold) and 0 <= threshold <= 1, "--threshold is a chance, from 0 to 1. Write 20% as 0.2.")
    saved.require_details("srb validate")
    with open_table(saved, data, arguments, progress, notices, "validate") as context:
        validation = validate_table(saved, context, int(bins), threshold)
    if threshold != THRESHOLD and validation.confusion is None:
        notices.warn("unused_option", "--threshold applies to a response of 0 and 1, and this one has other values.")
    return Validation(**vars(validation))
