"""The values of a model's plain columns on one batch of rows."""

from __future__ import annotations

import datetime

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.deferred import pl
from srb_cli.tables import words
from srb_cli.tables.columns import Batch, Coded
from srb_cli.tables.text import dates


def format_number(value: float) -> str:
    return str(int(value)) if value.is_integer() and abs(value) < 1e15 else repr(value)


class NumberLabel(str):
    """A level that was stored as a number, so that its digits are ours: it may be the 01 or the 1.10 of a text file."""


def label_texts(labels: pl.Series | list[str | None]) -> list[str | None]:
    """Levels as text, spelled alike whatever type the file gave them."""

    def spell(label: object) -> str | None:
        if isinstance(label, bool):
            return str(label).upper()
        if isinstance(label, datetime.datetime):
            return label.isoformat(" ").removesuffix(" 00:00:00")
        if isinstance(label, int | float):
            return NumberLabel(format_number(label) if isinstance(label, float) else label)
        return None if label is None else str(label)

    if isinstance(labels, list):
        return labels
    if labels.dtype == pl.Float32:
        labels = labels.cast(pl.String).cast(pl.Float64)
    return labels.to_list() if labels.dtype == pl.String else [spell(label) for label in labels]


class Values:
    """Missing values are NaN among numbers and null among labels."""

    def __init__(self, batch: Batch) -> None:
        self.batch = batch

    def _operand(self, name: str) -> pl.Series:
        series = self.batch.series(name)
        if series.dtype == pl.Datetime:
            return dates.in_days(series)
        return series if series.dtype == pl.String else series.cast(pl.Float64)

    def column_numbers(self, name: str) -> Array:
        """Of any numeric type, and perhaps read-only: no copy is made of a plain column."""
        if isinstance(column := self.batch.columns[name], np.ndarray):
            return column
        series = self.batch.series(name)
        usable = series.dtype.is_numeric() and not series.null_count()
        return (series if usable else self._operand(name)).to_numpy()

    def column_coded(self, name: str) -> Coded:
        return words.coded(self.batch, name)

    def missing(self, name: str) -> Array | None:
        """None if no value is."""
        column = self.batch.columns[name]
        if isinstance(column, Coded):
            return column.missing()
        if isinstance(column, np.ndarray):
            return nulls if column.dtype.kind == "f" and (nulls := np.isnan(column)).any() else None
        if column.dtype.is_float() and column.is_nan().any():
            column = column.fill_nan(None)
        return column.is_null().to_numpy() if column.null_count() else None
