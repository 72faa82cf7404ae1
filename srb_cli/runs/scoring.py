"""`predict`: a model applied to new rows."""

from __future__ import annotations

import warnings
from collections.abc import Generator, Mapping, Sequence
from typing import Any, Unpack

from srb_cli.common.deferred import pl, require_pandas
from srb_cli.common.notices import Notices
from srb_cli.common.options import choose, require
from srb_cli.common.options.bootstrap import POOLED_ERRORS
from srb_cli.common.options.declaration import Names
from srb_cli.common.options.keywords import TableKeywords, all_arguments
from srb_cli.common.progress import Progress
from srb_cli.postfit.model_file import SavedModel
from srb_cli.postfit.predict.absorbed import list_effects
from srb_cli.postfit.predict.prediction import POSITION, predict_rows
from srb_cli.postfit.predict.predictive import PredictiveDistribution
from srb_cli.postfit.predict.residuals import KINDS, Residuals
from srb_cli.postfit.predict.totals import Totals, find_totals
from srb_cli.runs.applying import AnyModel, open_table, product_of, several


def predict(
    model: AnyModel,
    data: object,
    *,
    keep: Names = (),
    times: AnyModel | None = None,
    residuals: str | None = None,
    total: bool = False,
    by: Names = (),
    grand_total: bool = False,
    weights: str | None = None,
    interval: str = "mean",
    rate: bool = False,
    absorbed: bool = False,
    pandas: bool = False,
    rows: str | None = None,
    level: float | None = None,
    **keywords: Unpack[TableKeywords],
) -> Any:
    """The columns in `keep`, then `prediction`, `ci_low` and `ci_high`, for each row of `data` or each total.

    `model` is a result of `fit` or `load`, or the path of a saved model. Each keyword is the flag of `srb predict`
    with that name. The frame is polars', or with `pandas` one of pandas that has the index of `data`. Rows that get
    no prediction are counted in a UserWarning. With `absorbed`, the frame lists the absorbed effects instead.
    """
    arguments, notices = all_arguments("predict", locals()), Notices(keywords.get("allow") or ())
    if pandas:
        require_pandas()
    frames = stream_predictions(product_of(model, times, notices), data, arguments, Progress(), notices, typed=True)
    frame = pl.concat(frames, how="vertical_relaxed")
    for notice in notices.warnings:
        warnings.warn(notice.message, stacklevel=2)
    if not pandas:
        return frame.drop(POSITION, strict=False)
    converted = frame.drop(POSITION, strict=False).to_pandas()
    if POSITION in frame.columns:
        positions = frame[POSITION].to_numpy()
        converted.index = data.index[positions] if hasattr(data, "iloc") else positions  # type: ignore[attr-defined]
    return converted


def stream_predictions(
    models: Sequence[SavedModel],
    data: object,
    arguments: Mapping[str, Any],
    progress: Progress,
    notices: Notices,
    *,
    typed: bool,
) -> Generator[pl.DataFrame, None, None]:
    """Unless they hold totals or absorbed effects, the frames have a last column POSITION."""
    keep, by = several(arguments["keep"]), several(arguments["by"])
    saved, weights, rate, kind = models[0], arguments["weights"], arguments["rate"], arguments["residuals"]
    for_response = choose("--interval", arguments["interval"], ("mean", "response")) == "response"
    if arguments["total"]:
        require(not keep, "--keep copies a column to each row, and --total gives groups. Name their columns with --by.")
    else:
        require(not by and weights is None, "--by and --weights apply to totals. Add --total.")
        require(not arguments["grand_total"], "--grand-total applies to totals. Add --total and --by.")
    require(
        kind is None or not (arguments["total"] or rate),
        "--residuals sets each row's response against its own prediction. Leave out --total and --rate.",
    )
    require(
        not models[1:] or not (for_response or kind),
        "A product of two models has no distribution of its own, so --times allows neither --residuals nor "
        "--interval response. Use them on each model, or fit the losses with --family tweedie.",
    )
    require(
        not (arguments["absorbed"] and (arguments["total"] or keep or rate or kind or for_response or models[1:])),
        "--absorbed lists one model's effects, not predictions. Leave out the other questions, --keep and --times.",
    )
    predictive = PredictiveDistribution.of(saved) if for_response else None
    with open_table(models, data, arguments, progress, notices, "predict") as context:
        if arguments["absorbed"]:
            yield list_effects(saved.encoder, context)
            return
        for each in models:
            _question(each, predictive, arguments["total"], notices)
        if arguments["total"]:
            yield find_totals(models, context, Totals(by, weights, predictive, rate, arguments["grand_total"]))
        else:
            residuals = None if kind is None else Residuals.of(saved, choose("--residuals", kind, KINDS), context)
            yield from predict_rows(models, context, keep, predictive, residuals, rate=rate, typed=typed)


def _question(saved: SavedModel, predictive: PredictiveDistribution | None, total: bool, notices: Notices) -> None:
    if saved.selected:
        return
    if not saved.means_have_intervals:
        notices.note(
            "absorbed_no_interval", "The absorbed effects have no replicates, so predictions have no intervals."
        )
    elif predictive and predictive.bands and not (total and saved.encoder.specification.clusters):
        notices.warn(
            "response_noise",
            "The fit found that the responses do not have the family's variance. --interval response follows how it "
            "changes with the prediction, and is too narrow for some rows if it depends on more than that.",
        )
    elif (
        predictive and saved.details and (saved.details.unequal_variances or saved.details.errors not in POOLED_ERRORS)
    ):
        together = total and bool(saved.encoder.specification.clusters)
        if together or not saved.model.binary:
            notices.warn(
                "response_noise",
                "--interval response takes the responses to be independent, with the family's variance. The fit "
                "found or allowed otherwise, so the interval may be too narrow for some.",
            )
