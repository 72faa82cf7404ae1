"""Data frames from Python, one or many. A column that polars cannot take in matters only if it is used."""

from __future__ import annotations

import datetime
import os
from collections.abc import Iterator, Mapping
from functools import cached_property
from itertools import chain
from numbers import Number
from typing import Any

from srb_cli.common.classes import structure
from srb_cli.common.deferred import pl, polars_failures
from srb_cli.common.errors import InputError, listed
from srb_cli.common.notices import Notices
from srb_cli.common.options import ReadOptions
from srb_cli.common.scratch import Scratch
from srb_cli.engine.base import Workplace
from srb_cli.tables.columns import Kind, Mapper, Piece
from srb_cli.tables.formats import arrow
from srb_cli.tables.formats.typed import USUAL_PIECE, TypedPiece, TypedSource, kind_of, split_rows
from srb_cli.tables.names import distinct_names


@structure
class FramePiece(TypedPiece):
    # The piece's rows, or the path of an Arrow file that holds them among others.
    frame: pl.DataFrame | str

    def fetch(self, columns: list[str], rows: int) -> pl.DataFrame:
        if isinstance(self.frame, str):
            indices = [index for index, name in enumerate(self.layout.originals.values()) if name in columns]
            return pl.scan_ipc(self.frame, glob=False).select(pl.nth(indices)).slice(self.start, rows).collect()
        return pl.DataFrame({name: self.frame[name].head(rows) for name in columns})


class FrameSource(TypedSource):
    def __init__(self, data: object, label: str, options: ReadOptions, notices: Notices) -> None:
        self._data, (self._frame, failed) = data, _to_polars(data, notices)
        declared = arrow.pandas_categories(getattr(data, "schema", None)) if _library(data) == "pyarrow" else set()
        if _library(data) == "pandas":
            declared = set(self._given_orders)
        # Objects are passed over as nested values are. A measurement with a stray word must not be, so it is refused.
        kinds = {name: kind_of(dtype) for name, dtype in self._frame.schema.items()}
        kinds |= {name: Kind.TEXT if why else Kind.NESTED for name, why in failed.items()}
        super().__init__(label, kinds, declared, options, notices)
        self._refuse({name: why or arrow.UNUSUAL for name, why in failed.items()})
        self.rows, self._bytes = self._frame.height, self._frame.estimated_size()

    @cached_property
    def _given_orders(self) -> dict[str, list[str]]:
        data: Any = self._data
        if _library(data) == "pandas" and hasattr(data, "columns"):
            kinds = zip(self._frame.columns, data.dtypes, strict=True)
            return {name: arrow.level_names(kind.categories) for name, kind in kinds if kind.name == "category"}
        if _library(data) == "pyarrow" and hasattr(data, "column_names"):
            return arrow.category_orders(data)
        schema = self._frame.schema.items()
        return {name: arrow.level_names(kind.categories) for name, kind in schema if isinstance(kind, pl.Enum)}

    def category_orders(self) -> dict[str, list[str]]:
        return self._under_tidy_names(self._given_orders)

    def pieces(self, columns: int, piece_bytes: int, mapper: Mapper) -> list[Piece]:
        most = min(piece_bytes, USUAL_PIECE) // (8 * columns)
        ranges = split_rows([self.rows], most, most)
        return [FramePiece(self.layout, *each, self.path or self._frame.slice(*each[:2])) for each in ranges]

    def extend(self, later: FrameSource, most_bytes: int) -> bool:
        """Take on the rows of the next batch, if it has the same columns and there is room."""
        alike = all(getattr(self, name) == getattr(later, name) for name in ("kinds", "categories", "unreadable"))
        if fits := alike and self._frame.schema == later._frame.schema and self._bytes + later._bytes <= most_bytes:
            self._frame = self._frame.vstack(later._frame)
            self.rows, self._bytes = self.rows + later.rows, self._bytes + later._bytes
        return fits

    def spill(self, scratch: Scratch) -> None:
        """Move the rows from memory to a scratch file."""
        # In one batch, a column of text that is all missing may have come as numbers.
        empty = [name for name, each in self.layout.originals.items() if self._frame[each].null_count() == self.rows]
        self.kinds |= {name: Kind.EMPTY for name in empty if name not in self.unreadable}
        objects = [name for name, dtype in self._frame.schema.items() if dtype == pl.Object]
        self._refuse(dict.fromkeys(objects, arrow.UNUSUAL))
        with scratch.create() as file:
            self._frame.with_columns(**dict.fromkeys(objects)).rechunk().write_ipc(file)
        self.path, self._given_orders = file.name, self._given_orders
        del self._frame, self._data


def open_frames(data: Any, options: ReadOptions, workplace: Workplace, notices: Notices) -> list[FrameSource]:
    """One source for a data frame. Batches are copied to scratch files as they come, and give a source for each."""
    if _library(data) == "pyarrow" and hasattr(data, "scanner"):
        # A dataset would otherwise read far ahead, whatever the budget.
        data = data.scanner(batch_readahead=1, fragment_readahead=1)
    if _library(data) == "pyarrow" and hasattr(data, "scan_batches"):
        data = data.to_reader()
    if isinstance(data, Iterator) or (isinstance(data, list | tuple) and _is_frame(data[0])):
        if (first := next(data := iter(data), None)) is None:
            raise InputError("The data holds no rows. If it is an iterator, it can be read only once; make a new one.")
        if isinstance(first, str | bytes | os.PathLike):
            raise InputError("The data is an open file or an iterator of paths. Pass a path, or a list of paths.")
        batched, data = _is_frame(first), chain([first], data)
        if batched:
            return _spill_batches(data, options, workplace, notices)
        data = list(data)
    return [FrameSource(data, "the data frame", options, notices)]


def _spill_batches(
    batches: Iterator[Any], options: ReadOptions, workplace: Workplace, notices: Notices
) -> list[FrameSource]:
    sources: list[FrameSource] = []
    rows = 0
    for batch in batches:
        source = FrameSource(batch, f"the batches from row {rows + 1:,} on", options, notices)
        rows += source.rows
        if not (sources and sources[-1].extend(source, min(workplace.piece_bytes, USUAL_PIECE))):
            if sources:
                sources[-1].spill(workplace.scratch)
            sources.append(source)
    sources[-1].spill(workplace.scratch)
    return sources


def _is_frame(item: object) -> bool:
    """As against a single row, which may also be a mapping."""
    return isinstance(item, pl.DataFrame | pl.LazyFrame) or _columns(item) is not None


def _library(data: object) -> str:
    return type(data).__module__.partition(".")[0]


def _failures() -> tuple[type[BaseException], ...]:
    # pyarrow's own errors derive from these.
    return polars_failures(TypeError, ValueError, OverflowError, NotImplementedError)


def _columns(data: Any) -> list[tuple[object, Any]] | None:
    """Each column with its name, or None for data that polars is to convert as a whole."""
    if _library(data) == "pandas" and hasattr(data, "columns"):
        return list(data.items())
    if _library(data) == "pyarrow" and hasattr(data, "column_names"):
        return list(zip(data.column_names, data.columns, strict=True))
    if isinstance(data, Mapping) and all(
        isinstance(each, list | tuple) or hasattr(each, "shape") for each in data.values()
    ):
        return list(data.items()) if all(getattr(each, "ndim", 1) for each in data.values()) else None
    return None


def _series(name: str, column: Any) -> pl.Series:
    if _library(column) == "pandas":
        if column.dtype.name.startswith("Sparse"):
            column = column.sparse.to_dense() if hasattr(column, "sparse") else column.to_dense()
        # Polars would take categories of numbers for numbers, and bands and periods for nested values.
        if column.dtype.name.startswith(("category", "interval", "period")):
            column = column.astype(object).map(str, na_action="ignore").astype("string")
    elif _library(column) == "pyarrow":
        if not arrow.is_supported(column.type):
            raise TypeError(column.type)
        return arrow.to_series(column).alias(name)
    if getattr(getattr(column, "dtype", None), "kind", "") == "c":
        raise TypeError("complex numbers")
    try:
        return pl.Series(name, column)
    except _failures():
        # Polars goes by the first value, so it refuses [1, 2.5].
        if isinstance(column, list | tuple) and {type(value) for value in column} <= {int, float, type(None)}:
            return pl.Series(name, column, pl.Float64)
        raise


def _mixture(column: Any) -> str:
    """What is wrong with a column of plain values, or nothing if it holds other things."""
    examples = {type(value): value for value in reversed(list(column)) if value is not None}
    plain = [value for value in examples.values() if isinstance(value, str | Number | datetime.date)]
    if not plain or any(isinstance(value, complex) for value in plain):
        return ""
    shown = listed(f"{value} ({kind.__name__})" for kind, value in examples.items())
    return f"holds values that fit no single type, such as {shown}"


def _to_polars(data: object, notices: Notices) -> tuple[pl.DataFrame, dict[str, str]]:
    """The frame, and the columns that stand empty in it as they could not be read."""
    if isinstance(data, pl.LazyFrame | pl.DataFrame):
        return data.collect() if isinstance(data, pl.LazyFrame) else data, {}
    try:
        if (columns := _columns(data)) is None:
            return pl.DataFrame(data), {}  # type: ignore[arg-type]
        series, failed = [], {}
        names = distinct_names([str(name) for name, _ in columns], notices)
        for name, (_, column) in zip(names, columns, strict=True):
            try:
                series.append(_series(name, column))
            except _failures():
                failed[name] = "" if _library(column) == "pyarrow" else _mixture(column)
                series.append(pl.repeat(None, len(column), eager=True).alias(name))
        return pl.DataFrame(series), failed
    except _failures() as error:
        raise InputError(f"The data is neither a path nor a data frame that polars can read: {error}") from None
