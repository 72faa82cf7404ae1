"""Sources that state their own types: the common part of Parquet files and data frames."""

from __future__ import annotations

import math
from abc import abstractmethod
from bisect import bisect_left, bisect_right
from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import accumulate, pairwise

from srb_cli.common.classes import structure
from srb_cli.common.deferred import pl
from srb_cli.common.errors import InputError, format_path, quoted
from srb_cli.common.notices import Notices
from srb_cli.common.options import ReadOptions
from srb_cli.tables import words
from srb_cli.tables.columns import Batch, Coded, Kind, Piece, Source, Wanted
from srb_cli.tables.names import distinct_names, tidy
from srb_cli.tables.text import cells, dates
from srb_cli.tables.words import Markers

# Small row groups are joined up to this many bytes.
USUAL_PIECE = 32 * 2**20


def kind_of(dtype: pl.DataType) -> Kind:
    if dtype.is_numeric() or dtype == pl.Duration:
        return Kind.NUMBER
    if dtype in (pl.String, pl.Categorical, pl.Enum, pl.Binary):
        return Kind.TEXT
    if dtype in (pl.Date, pl.Datetime):
        return Kind.DATE
    return Kind.BOOLEAN if dtype == pl.Boolean else Kind.EMPTY if dtype == pl.Null else Kind.NESTED


@structure
class TypedLayout:
    label: str
    # From the tidied name to the name in the source.
    originals: dict[str, str]
    markers: Markers
    decimal: str | None
    categories: frozenset[str]


class TypedSource(Source):
    def __init__(
        self, label: str, kinds: Wanted, declared: Collection[str], options: ReadOptions, notices: Notices
    ) -> None:
        """`declared` are the categories, which are levels even if they are stored as numbers or dates."""
        self.label = label
        originals = dict(zip(distinct_names([tidy(name) for name in kinds], notices), kinds, strict=True))
        self.kinds = {name: kinds[original] for name, original in originals.items()}
        self.categories = frozenset(name for name, original in originals.items() if original in declared)
        self.kinds |= {name: Kind.TEXT for name in self.categories if self.kinds[name] in (Kind.NUMBER, Kind.DATE)}
        self.non_predictors = {}
        self.layout = TypedLayout(label, originals, Markers.of(options, typed=True), options.decimal, self.categories)

    def _refuse(self, reasons: Mapping[str, str]) -> None:
        """Have these columns, by their original names, refused if they are used."""
        originals = self.layout.originals.items()
        refused = {name: f"{reasons[each]}. Convert it" for name, each in originals if each in reasons}
        self.unreadable = {**self.unreadable, **refused}

    def _under_tidy_names(self, orders: dict[str, list[str]]) -> dict[str, list[str]]:
        return {name: orders[original] for name, original in self.layout.originals.items() if original in orders}


def split_rows(group_sizes: Sequence[int], usual: int, most: int) -> Iterator[tuple[int, int, range, int]]:
    """Join small row groups up to `usual` rows, and cut those of over `most` rows evenly.

    Each piece comes as its first row, its number of rows, its groups, and the rows to skip in the first of them.
    """
    edges, cuts = list(accumulate(group_sizes, initial=0)), [0]
    for first, last in pairwise(edges):
        if cuts[1:] and last - cuts[-2] <= usual:
            cuts[-1] = last
        else:
            count = math.ceil((last - first) / max(most, 1))
            cuts += [first + (last - first) * (part + 1) // count for part in range(count)]
    for start, stop in pairwise(cuts):
        groups = range(bisect_right(edges, start) - 1, bisect_left(edges, stop))
        yield start, stop - start, groups, start - edges[groups.start]


@structure
class TypedPiece(Piece):
    layout: TypedLayout
    start: int
    rows: int
    groups: range
    skip: int

    @abstractmethod
    def fetch(self, columns: list[str], rows: int) -> pl.DataFrame: ...

    def read(self, wanted: Wanted, limit: int | None = None) -> Batch:
        rows = min(self.rows, limit or self.rows)
        if not wanted:
            return Batch(rows, {})
        originals = {name: self.layout.originals[name] for name in wanted}
        frame = self.fetch(list(originals.values()), rows)
        return Batch(rows, {name: self._convert(frame[originals[name]].alias(name), wanted[name]) for name in wanted})

    def _convert(self, values: pl.Series, kind: Kind) -> pl.Series | Coded:
        if kind == Kind.RAW:
            return values
        if kind == Kind.TEXT and values.name in self.layout.categories and values.dtype.is_numeric():
            values = values.cast(pl.String)
        own, markers = kind_of(values.dtype), self.layout.markers
        if own == Kind.TEXT or values.null_count() == len(values):
            style = cells.Style(self.layout.decimal or ".", assumed=self.layout.decimal is None)
            return cells.convert(self._as_text(values), kind, style, markers, self._locate)
        if own == Kind.NUMBER:
            if values.dtype == pl.Duration:
                values = dates.in_days(values.dt.cast_time_unit("us"))
            elif not (values.dtype.is_integer() or values.dtype == pl.Float32):
                values = values.cast(pl.Float64)
            values = markers.drop_numbers(values)
        elif own == Kind.DATE:
            zoned = values.dtype == pl.Datetime and values.dtype.time_zone  # type: ignore[attr-defined]
            values = values.dt.convert_time_zone("UTC").dt.replace_time_zone(None) if zoned else values
            # As a cluster's key, a time keeps its nanoseconds.
            values = values if kind == Kind.TEXT and values.dtype == pl.Datetime else values.cast(pl.Datetime("us"))
        if own == kind or (kind == Kind.TEXT and own != Kind.NESTED):
            return values if own == kind else words.encode(values)
        if {own, kind} == {Kind.BOOLEAN, Kind.NUMBER}:
            text = values.cast(pl.Float64).cast(pl.String)
            return cells.convert(text, kind, cells.Style(), markers, self._locate)
        raise InputError(
            f"Column {quoted(values.name)} of {format_path(self.layout.label)} holds {own} values where {kind} values "
            "are needed. Convert it, or leave it out."
        )

    def _as_text(self, values: pl.Series) -> pl.Series:
        try:
            return values.cast(pl.String)
        except pl.exceptions.PolarsError:
            raise InputError(
                f"Column {quoted(values.name)} of {format_path(self.layout.label)} holds bytes that are not text. "
                "Leave it out with --exclude."
            ) from None

    def _locate(self, row: int) -> str:
        return f"row {self.start + row + 1:,} of {format_path(self.layout.label)}"
