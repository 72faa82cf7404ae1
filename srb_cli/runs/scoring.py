"""`predict`: a model applied to new rows."""

from __future__ import annotations

import os
import warnings
from collections.abc import Generator, Mapping, Sequence
from typing import Any

from srb_cli.common.deferred import pl
from srb_cli.common.notices import Notices
from srb_cli.common.options import ReadOptions, ResourceOptions, check_share, gather
from srb_cli.common.progress import Progress
from srb_cli.common.result import Result
from srb_cli.engine.opening import open_engine
from srb_cli.inference.model_file import SavedModel, read_model
from srb_cli.inference.prediction import Predictor
from srb_cli.tables.table import Table


def predict(
    model: Result | str | os.PathLike[str], data: object, *, level: float | None = None, keep: str | Sequence[str] = ()
) -> pl.DataFrame:
    """The columns in `keep`, then `prediction`, `ci_low` and `ci_high`, with a row for each row of `data`.

    `model` is a result of `fit` or the path of a saved model, and `level` is by default the fit's. Rows that get no
    prediction are counted in a UserWarning.
    """
    saved, notices = model._model if isinstance(model, Result) else read_model(model), Notices()
    arguments = {"level": level, "keep": [keep] if isinstance(keep, str) else keep}
    frame = pl.concat(
        stream_predictions(saved, data, arguments, Progress(), notices, typed=True), how="vertical_relaxed"
    )
    for notice in notices.warnings:
        warnings.warn(notice.message, stacklevel=2)
    return frame


def stream_predictions(
    saved: SavedModel, data: object, arguments: Mapping[str, Any], progress: Progress, notices: Notices, *, typed: bool
) -> Generator[pl.DataFrame, None, None]:
    level = saved.level if arguments["level"] is None else arguments["level"]
    check_share("--level", level)
    reading = gather(ReadOptions, arguments)
    with open_engine(gather(ResourceOptions, arguments), progress) as engine, progress.phase("predict"):
        table = Table(data, reading, engine, notices)
        yield from Predictor(saved, level, engine, notices).frames(table, arguments["keep"] or (), typed=typed)
