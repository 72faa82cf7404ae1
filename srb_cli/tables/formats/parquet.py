"""Parquet files. pyarrow reads plain columns and those that polars fails on or misreads; polars reads the rest."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import pyarrow
import pyarrow.parquet

from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.common.deferred import pl, polars_failures
from srb_cli.common.notices import Notices
from srb_cli.common.options import ReadOptions
from srb_cli.common.resources import address_limit
from srb_cli.tables.columns import Batch, Coded, Kind, Mapper, Piece, Wanted
from srb_cli.tables.detection import damaged
from srb_cli.tables.formats import arrow
from srb_cli.tables.formats.typed import USUAL_PIECE, TypedLayout, TypedPiece, TypedSource, split_rows
from srb_cli.tables.names import distinct_names
from srb_cli.tables.remote.files import RangeReader, RemoteFile

# In Thrift's compact form, a page's header opens with three numbers, and a fourth if it has a checksum.
HEADER_WITH_CHECKSUM = re.compile(rb"(?:\x15[\x80-\xff]{0,4}[\x00-\x7f]){4}")
# These would come as bare bytes, and pass for text.
OPAQUE = ("Interval", "BSON", "UUID", "Geometry", "Geography")


@dataclass(frozen=True)
class Location:
    path: str | RemoteFile
    # New at each opening, so that a rewritten file never gets its old footer. No time stamp can be trusted for that.
    token: bytes

    def reader(self) -> Any:
        return pyarrow.OSFile(self.path) if isinstance(self.path, str) else RangeReader(self.path)

    def open(self, **options: Any) -> Any:
        return pyarrow.parquet.ParquetFile(
            self.reader(), metadata=_footer(self), pre_buffer=False, page_checksum_verification=True, **options
        )


@lru_cache(maxsize=4)
def _footer(location: Location) -> Any:
    """The file's metadata. It is cached, as it grows with columns times row groups, and every piece needs it."""
    return pyarrow.parquet.ParquetFile(location.reader()).metadata


def _unwrapped(microseconds: pl.Series, milliseconds: pl.Series) -> pl.Series:
    """Correct INT96 times. Spark writes far dates with a negative day and time, which pyarrow reads as unsigned."""
    coarse, day = milliseconds.to_physical(), 86_400_000
    excess = (coarse % day != 0).cast(pl.Int64) * (2**64 // 1000) + 2**32 * day * 1000 % 2**64
    return (microseconds.to_physical() - (coarse > 2**63 // 1000) * excess).cast(microseconds.dtype)


@structure
class ParquetPiece(TypedPiece):
    location: Location
    # For each column that was renamed because its name is repeated: that name, and which of its bearers it is.
    repeated: dict[str, tuple[str, int]]
    # The columns that only pyarrow reads right.
    for_arrow: frozenset[str]
    # Plain numbers, and text that is stored as codes, with the kinds that pyarrow can give them as.
    plain: dict[str, tuple[Kind, ...]]
    # Whether polars may read the file. It ignores checksums, maps the whole file, and fails on some schemas.
    for_polars: bool
    excerpt: bool = False

    def read(self, wanted: Wanted, limit: int | None = None) -> Batch:
        plain = {} if self.excerpt else self._read_plain(wanted, limit)
        batch = super().read({name: kind for name, kind in wanted.items() if name not in plain}, limit)
        return Batch(batch.height, {**batch.columns, **plain})

    def _read_plain(self, wanted: Wanted, limit: int | None) -> dict[str, Array | Coded]:
        """Read columns with pyarrow alone. That saves importing polars, which would also decode dictionaries."""
        originals = self.layout.originals
        names = [name for name, kind in wanted.items() if kind in self.plain.get(originals[name], ())]
        if not names:
            return {}
        texts = [originals[name] for name in names if Kind.NUMBER not in self.plain[originals[name]]]
        columns: dict[str, Array | Coded | None] = {}
        with suppress(pyarrow.ArrowException, OSError, UnicodeError):
            # With a buffer, pages are fetched one by one, and so are still in the processor's cache when decoded.
            file = self.location.open(
                read_dictionary=texts, buffer_size=2**14 if isinstance(self.location.path, str) else 0
            )
            # One at a time, as pyarrow holds three more copies of each column that it is reading.
            for name in names:
                column = file.read_row_groups(self.groups, [originals[name]], use_threads=False)[originals[name]]
                if len(column) != self.rows:
                    continue
                if originals[name] in texts:
                    columns[name] = arrow.to_coded(column.slice(0, limit), self.layout.markers)
                elif wanted[name] == Kind.NUMBER or not column.null_count:
                    columns[name] = arrow.to_numbers(column.slice(0, limit))
        return {name: column for name, column in columns.items() if column is not None}

    def fetch(self, columns: list[str], rows: int) -> pl.DataFrame:
        # Polars would take such names for patterns.
        patterns = any(name == "*" or (name.startswith("^") and name.endswith("$")) for name in columns)
        if (
            self.for_polars
            and isinstance(self.location.path, str)
            and not patterns
            and self.for_arrow.isdisjoint(columns)
        ):
            with suppress(*polars_failures()):
                scan = pl.scan_parquet(self.location.path, glob=False, hive_partitioning=False)
                return scan.select(columns).slice(self.start, rows).collect(engine="in-memory")
        try:
            frame = self._through_arrow(columns, rows, "us")
            if old := [name for name in columns if name in self.for_arrow and frame[name].dtype == pl.Datetime]:
                frame = frame.with_columns(
                    _unwrapped(frame[times.name], times) for times in self._through_arrow(old, rows, "ms")
                )
            return frame
        except polars_failures(pyarrow.ArrowException, OSError) as error:
            raise damaged(self.layout.label, error) from None

    def _through_arrow(self, columns: list[str], rows: int, unit: str) -> pl.DataFrame:
        buffer = 2**20 if isinstance(self.location.path, str) else 2**22
        file = self.location.open(coerce_int96_timestamp_unit=unit, buffer_size=buffer)
        stored = {name: self.repeated.get(name, (name, 0)) for name in columns}
        table = pyarrow.Table.from_batches(self._arrow_batches(file, [own for own, _ in stored.values()], rows))
        indices = {name: table.schema.get_all_field_indices(own)[count] for name, (own, count) in stored.items()}
        return pl.DataFrame({name: arrow.to_series(table[index]) for name, index in indices.items()})

    def _arrow_batches(self, file: Any, columns: list[str], rows: int) -> Iterator[Any]:
        skip = self.skip
        for batch in file.iter_batches(row_groups=self.groups, columns=list(dict.fromkeys(columns))):
            if len(part := batch.slice(min(skip, len(batch)), rows)):
                yield part
            skip, rows = max(skip - len(batch), 0), rows - len(part)
            if not rows:
                return


def _has_checksums(path: str, footer: Any) -> bool:
    """Going by the first page: the footer does not say, and a writer gives a checksum to every page or to none."""
    groups = (group for group in map(footer.row_group, range(footer.num_row_groups)) if group.num_rows)
    if (group := next(groups, None)) is None or not group.num_columns:
        return False
    with open(path, "rb") as file:
        file.seek(group.column(0).data_page_offset)
        return HEADER_WITH_CHECKSUM.match(file.read(24)) is not None


def _plain_columns(file: Any, layout: TypedLayout) -> dict[str, tuple[Kind, ...]]:
    first = file.metadata.row_group(0) if file.num_row_groups else None
    coded = {
        stored.path_in_schema
        for stored in (map(first.column, range(first.num_columns)) if first else ())
        if stored.has_dictionary_page and stored.total_uncompressed_size < 4 * stored.num_values
    }
    declared, plain = {layout.originals[name] for name in layout.categories}, dict[str, tuple[Kind, ...]]()
    for field in file.schema_arrow:
        if field.name in coded and arrow.is_text(field.type):
            plain[field.name] = (Kind.TEXT,)
        elif arrow.is_number(field.type) and not layout.markers.numbers:
            # Whole numbers serve as labels just as they are.
            whole = pyarrow.types.is_integer(field.type) and field.name not in declared
            plain[field.name] = (Kind.NUMBER, Kind.TEXT) if whole else (Kind.NUMBER,)
    return plain


class ParquetFile(TypedSource):
    def __init__(self, path: str | RemoteFile, label: str, options: ReadOptions, notices: Notices) -> None:
        self._location, self.path = Location(path, os.urandom(8)), path if isinstance(path, str) else None
        try:
            file = self._location.open(coerce_int96_timestamp_unit="us")
            schema = file.schema_arrow
            own = names = schema.names
            if len(set(own)) < len(own):
                names = distinct_names(own, notices)
            stored = dict(zip(names, schema.types, strict=True))
            kinds = {name: arrow.arrow_kind(kind) for name, kind in stored.items()}
            checked = not isinstance(path, str) or _has_checksums(path, file.metadata)
        except polars_failures(pyarrow.ArrowException, OSError) as error:
            raise damaged(label, error) from None
        opaque = {column.path for column in file.schema if str(column.logical_type).startswith(OPAQUE)}
        kinds |= dict.fromkeys(opaque & kinds.keys(), Kind.NESTED)
        super().__init__(label, kinds, arrow.pandas_categories(schema), options, notices)
        self._refuse({name: arrow.UNUSUAL for name, kind in stored.items() if not arrow.is_supported(kind)})
        self._repeated = {name: (own[i], own[:i].count(own[i])) for i, name in enumerate(names) if name != own[i]}
        self._for_polars = not (checked or self._repeated or self.unreadable or address_limit())
        self._groups = [file.metadata.row_group(group).num_rows for group in range(file.num_row_groups)]
        # Polars clips Spark's old timestamps to the years 1677 to 2262.
        self._for_arrow = frozenset(
            column.path for column in file.schema if column.physical_type == "INT96" or (column.precision or 0) > 38
        )
        self._plain = {} if self._repeated else _plain_columns(file, self.layout)

    def category_orders(self) -> dict[str, list[str]]:
        """Each row group stores a category's whole dictionary, in its order."""
        with suppress(pyarrow.ArrowException, OSError, UnicodeError):
            file = self._location.open()
            if names := arrow.ordered_dictionaries(file.schema_arrow):
                for batch in file.iter_batches(1, columns=names):
                    return self._under_tidy_names(arrow.category_orders(batch))
        return {}

    def pieces(self, columns: int, piece_bytes: int, mapper: Mapper) -> list[Piece]:
        most = piece_bytes // (8 * columns)
        usual = min(most, USUAL_PIECE // (8 * columns), max(sum(self._groups) // 8, 50_000))
        pieces: list[Piece] = []
        for start, rows, groups, skip in split_rows(self._groups, usual, most):
            excerpt = rows < sum(self._groups[groups.start : groups.stop])
            shared = (self._location, self._repeated, self._for_arrow, self._plain, self._for_polars)
            pieces.append(ParquetPiece(self.layout, start, rows, groups, skip, *shared, excerpt))
        return pieces
