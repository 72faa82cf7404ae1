"""What the commands after the fit do first: find the models, and open the table as the fit opened its own."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import fields
from typing import Any

from srb_cli.common.errors import InputError, quoted
from srb_cli.common.notices import Notices
from srb_cli.common.options import ReadOptions, ResourceOptions, check_fraction, choose, gather, require
from srb_cli.common.options.declaration import Names
from srb_cli.common.options.model import all_of
from srb_cli.common.progress import Progress
from srb_cli.engine.opening import open_engine
from srb_cli.inference.intervals import check_resamples
from srb_cli.inference.small_sample.student import MANY_DF
from srb_cli.postfit.format_2 import Format2Uncertainty
from srb_cli.postfit.holdout import SplitTable
from srb_cli.postfit.model_file import NO_INTERVALS, SavedModel, Split, read_model
from srb_cli.postfit.new_rows import Context
from srb_cli.postfit.products import frequency_first
from srb_cli.runs.result import Result
from srb_cli.tables.words import marker_texts

AnyModel = Result | SavedModel | str | os.PathLike[str]
ROWS = ("all", "held", "fitted")
SAME_SPLIT, DEFINED = ("fraction", "seed", "cluster", "rows"), ("definitions", "source_kinds")


def load(path: str | os.PathLike[str]) -> SavedModel:
    """A saved model, read once for many calls of `predict`, `effects` and `validate`."""
    return read_model(path)


def saved_model(model: AnyModel) -> SavedModel:
    if isinstance(model, Result | SavedModel):
        return model._model if isinstance(model, Result) else model
    if not isinstance(model, str | os.PathLike):
        raise InputError("The model comes first: a result of fit, what load returns, or the path of a saved model.")
    return read_model(model)


def product_of(model: AnyModel, times: AnyModel | None, notices: Notices) -> list[SavedModel]:
    """The one model, or the two of --times."""
    return frequency_first(saved_model(model), None if times is None else saved_model(times), notices)


def several(names: Names | None) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(names or ())


@contextmanager
def open_table(
    models: Sequence[SavedModel], data: object, arguments: Mapping[str, Any], progress: Progress, notices: Notices,
    phase: str,
) -> Iterator[Context]:  # fmt: skip
    """The table, with the columns that any of the models defined. The first model gives the level and the holdout."""
    saved, rows = models[0], choose("--rows", arguments["rows"] or "all", ROWS)
    level = saved.level if arguments["level"] is None else arguments["level"]
    check_fraction("--level", level)
    if phase != "validate":
        for each in models:
            _recall_fit(each, notices)
        if any(each.selected for each in models):
            notices.note("no_intervals", NO_INTERVALS)
        else:
            check_resamples(saved.deviations.shape[1], {f"--level {level:.10g}": (1 - level) / 2}, notices)
    reading, condition = _reading(saved, arguments, notices), all_of(several(arguments["where"]))
    with open_engine(gather(ResourceOptions, arguments), progress) as engine, progress.phase(phase):
        table = SplitTable(data, reading, engine, notices, _definitions(models))
        if rows == "all":
            yield Context(table, engine, condition, level, notices)
            return
        table.mark_again(split := _shared_split(models, notices))
        condition = all_of([each for each in (split.where, condition) if each])
        yield Context(table, engine, condition, level, notices, rows == "held")


def _shared_split(models: Sequence[SavedModel], notices: Notices) -> Split:
    if (split := models[0].holdout) is None:
        raise InputError(
            "--rows needs a model that was fitted with --holdout. Fit it again, or choose rows with --where."
        )
    for other in models[1:]:
        if not other.holdout or any(vars(other.holdout)[key] != vars(split)[key] for key in SAME_SPLIT):
            notices.warn(
                "holdout_differs",
                f"The other model of {quoted(other.response)} held out other rows or none, so it may have seen these. "
                "Fit all the models to one table, with the same --holdout, --seed and --cluster.",
            )
    return split


def _definitions(models: Sequence[SavedModel]) -> dict[str, Any]:
    """All the models' --define, as one model would have saved them. A name must mean the same to each."""
    stored = [each.details.reading if each.details else {} for each in models]
    if len(models) == 1:
        return stored[0]
    merged = {key: {name: own[key][name] for own in stored for name in own.get(key, ())} for key in DEFINED}
    for saved, own in zip(models, stored, strict=True):
        used = {*saved.encoder.specification.wanted, *own.get("definitions", ()), *own.get("source_kinds", ())}
        for name in sorted(used & merged["definitions"].keys()):
            require(
                own.get("definitions", {}).get(name) == merged["definitions"][name],
                f"The models do not mean the same by {quoted(name)}. Fit them with one --define for it, or two names.",
            )
    return merged


def _recall_fit(saved: SavedModel, notices: Notices) -> None:
    """Tells what bears on the model's intervals. Validation judges the predictions alone, and needs none of it."""
    notices.recall(saved.details.warnings or {} if saved.details else {}, "From the fit: ")
    if (
        isinstance(old := saved.uncertainty, Format2Uncertainty)
        and saved.details
        and saved.details.errors != "pooled"
        and old.table[:, 1].max() > 1 / MANY_DF
    ):
        notices.note(
            "earlier_format",
            "An earlier srb saved this model, with the degrees of freedom of its coefficients alone, so some intervals "
            "may be far too wide. Fit it again with --save.",
        )


def _reading(saved: SavedModel, arguments: Mapping[str, Any], notices: Notices) -> ReadOptions:
    """The reading flags given here, or else to the fit. What the fit detected is detected afresh for this file."""
    given, stored = gather(ReadOptions, arguments), saved.details.reading if saved.details else {}
    names = [each.name for each in fields(ReadOptions) if each.name in stored.get("flagged", stored)]
    chosen = {each.name: getattr(given, each.name) for each in fields(ReadOptions)}
    try:
        taken = {name: stored[name] for name in names if stored[name] is not None and chosen[name] is None}
        overruled = {*marker_texts(given.na), *marker_texts(given.not_na)}
        markers = {
            name: [each for each in marker_texts(stored.get(name, ())) if each not in overruled]
            for name in ("na", "not_na")
        }
        options = gather(ReadOptions, chosen | taken | {name: (*markers[name], *chosen[name]) for name in markers})
    except (TypeError, AttributeError, LookupError):
        raise InputError("The model's reading choices are damaged. Fit it again with --save.") from None
    flags = [
        f"--{'no-' * (not value)}{name}" if isinstance(value, bool) else f"--{name.replace('_', '-')} {value!r}"
        for name, value in [*taken.items(), *((name, each) for name in markers for each in markers[name])]
    ]
    if flags:
        notices.note(
            "reading_from_fit", f"The table is read as in the fit, with {' '.join(flags)}. Flags here override that."
        )
    return options
