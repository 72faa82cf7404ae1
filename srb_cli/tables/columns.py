"""The types that all readers share: kinds of column, sources, their pieces, and the batches that pieces yield."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from enum import StrEnum
from types import MappingProxyType
from typing import Any

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.common.deferred import pl
from srb_cli.common.notices import Notices


class Kind(StrEnum):
    NUMBER = "number"
    TEXT = "text"
    BOOLEAN = "boolean"
    DATE = "date"
    NESTED = "nested"
    # No value has been seen so far.
    EMPTY = "empty"
    # Asked for, to get a column exactly as the file has it.
    RAW = "raw"


Wanted = Mapping[str, Kind]
Mapper = Callable[[Callable[[Any], Any], Sequence[Any]], Iterator[Any]]


@structure
class Coded:
    """A column as positions in its labels. A null label is a missing value; labels may repeat."""

    codes: Array
    labels: pl.Series | list[str | None]
    # The missing-value markers that were met as text.
    markers: tuple[str, ...] = ()

    def label_series(self) -> pl.Series:
        return pl.Series(self.labels, dtype=pl.String) if isinstance(self.labels, list) else self.labels

    def missing(self) -> Array | None:
        """A mask of the rows whose value is missing, or None if there are none."""
        if isinstance(self.labels, list):
            nulls = np.array([label is None for label in self.labels])
        else:
            nulls = self.labels.is_null().to_numpy()
        return nulls[self.codes] if nulls.any() else None


@structure
class Batch:
    """Typed columns of some rows.

    Text is dictionary-encoded, so that it is trimmed once a label, not once a row. Numbers that were read without
    polars are NumPy arrays with NaN for a missing value, and so are whole numbers that were asked for as text.
    """

    height: int
    columns: Mapping[str, pl.Series | Coded | Array]

    def series(self, name: str) -> pl.Series:
        column = self.columns[name]
        if isinstance(column, Coded):
            return column.label_series().gather(column.codes).alias(name)
        return pl.Series(name, column, nan_to_null=True) if isinstance(column, np.ndarray) else column

    def first(self, name: str, rows: int) -> list[Any]:
        """A column's first values as a list, with None for a missing value."""
        column = self.columns[name]
        if isinstance(column, Coded) and isinstance(column.labels, list):
            return np.array(column.labels, object).take(column.codes[:rows]).tolist()
        values = column[:rows].tolist() if isinstance(column, np.ndarray) else self.series(name)[:rows].to_list()
        return [value if value == value else None for value in values]


class Piece(ABC):
    """Rows that can be read on their own. It is small, as it is sent to workers."""

    # Exact for typed sources, a guess for text.
    rows: int
    # Whether reading columns a few at a time costs no more than reading them together.
    columnar = True
    # Whether it is only part of a row group, so that reading a column decodes more rows than it has.
    excerpt = False

    @abstractmethod
    def read(self, wanted: Wanted, limit: int | None = None) -> Batch:
        """The columns as the kinds asked for. `limit` says that later rows are not needed."""


class Source(ABC):
    """One file or data frame."""

    # The name that the user knows it by, and where its bytes are, if on disk.
    label: str
    path: str | None = None
    kinds: dict[str, Kind]
    # Columns that are never default predictors, each with what it is.
    non_predictors: dict[str, str]
    # Whether the types were inferred from text.
    inferred = False
    # Whether that text is a copy of a sheet, in which srb wrote the numbers and so knows their decimal mark.
    from_workbook = False
    # Columns that the file declares to be categorical.
    categories: frozenset[str] = frozenset()
    # The column that the file declares to be its case weights.
    weights: str | None = None
    # Columns that are refused if they are used, each with what is wrong with it and a cure.
    unreadable: Mapping[str, str] = MappingProxyType({})

    @abstractmethod
    def pieces(self, columns: int, piece_bytes: int, mapper: Mapper) -> list[Piece]: ...

    def report(self, name: str, kind: Kind, notices: Notices) -> None:
        """Tell the user of any guess that is made in reading this column as this kind."""
        return

    def category_orders(self) -> dict[str, list[str]]:
        """The levels of each category that has an order of its own."""
        return {}
