"""The vocabulary of this layer: kinds of column, files, their pieces, and the batches that pieces yield."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import Any

import polars as pl

from srb_cli.arrays import Array
from srb_cli.notices import Notices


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


@dataclass
class Coded:
    """A column as positions in its labels. A null label is a missing value; labels may repeat."""

    codes: Array
    labels: pl.Series
    # The missing-value markers that were met as text.
    markers: tuple[str, ...] = ()


@dataclass
class Batch:
    """Typed columns of some rows. Text is held coded, since it is tidied once a label, not once a row."""

    height: int
    columns: dict[str, pl.Series | Coded]

    def series(self, name: str) -> pl.Series:
        column = self.columns[name]
        return column.labels.gather(column.codes).alias(name) if isinstance(column, Coded) else column


class Piece(ABC):
    """Rows that can be read apart from all others, described in a few bytes."""

    # Exact for typed sources, a guess for text.
    rows: int
    # Whether reading columns a few at a time costs no more than reading them together.
    columnar = True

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
    bystanders: dict[str, str]
    # Whether the types were inferred from text.
    inferred = False

    @abstractmethod
    def pieces(self, columns: int, piece_bytes: int, mapper: Mapper) -> list[Piece]: ...

    def report_style(self, name: str, notices: Notices) -> None:  # noqa: B027
        """Tell the user of each decision that reading a column's values takes."""
