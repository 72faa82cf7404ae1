"""Parquet files: read by polars, or by pyarrow where polars fails or misreads."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any

import numpy as np
import polars as pl
import pyarrow
import pyarrow.parquet

from srb_cli.errors import InputError, format_path
from srb_cli.notices import Notices
from srb_cli.options import ReadOptions
from srb_cli.tables import words
from srb_cli.tables.columns import Batch, Coded, Kind, Mapper, Piece, Wanted
from srb_cli.tables.typed import TypedPiece, TypedSource, cut_rows

POLARS_FAILURES = (pl.exceptions.PolarsError, pl.exceptions.PanicException)
# Small row groups are joined up to this size, and oversized ones are cut down to it.
USUAL_PIECE = 32 * 2**20


def _open(path: str, dictionaries: list[str] | None = None, unit: str = "us") -> Any:
    return pyarrow.parquet.ParquetFile(
        path, read_dictionary=dictionaries, coerce_int96_timestamp_unit=unit, buffer_size=2**20, pre_buffer=False
    )


def _scan(path: str) -> pl.LazyFrame:
    return pl.scan_parquet(path, glob=False, hive_partitioning=False)


def _readable(kind: Any) -> Any:
    """Polars has no decimals of over 38 digits, and panics at them."""
    return pyarrow.float64() if pyarrow.types.is_decimal256(kind) else kind


def _unwrapped(microseconds: pl.Series, milliseconds: pl.Series) -> pl.Series:
    """Spark writes its farthest dates with a negative day and time, and pyarrow reads both as unsigned."""
    coarse, day = milliseconds.to_physical(), 86_400_000
    excess = (coarse % day != 0).cast(pl.Int64) * (2**64 // 1000) + 2**32 * day * 1000 % 2**64
    return (microseconds.to_physical() - (coarse > 2**63 // 1000) * excess).cast(microseconds.dtype)


def _damaged(label: str, error: BaseException) -> InputError:
    reason = str(error).splitlines()[0] if str(error) else type(error).__name__
    return InputError(f"{format_path(label)} is damaged or cut short ({reason}). Fetch or save it again.")


@dataclass
class ParquetPiece(TypedPiece):
    path: str
    # The columns that only pyarrow reads right.
    for_arrow: frozenset[str]
    # Text columns that are stored as codes, and the row groups if the piece is made of whole ones.
    dictionaries: frozenset[str]
    groups: range

    def read(self, wanted: Wanted, limit: int | None = None) -> Batch:
        coded = self._read_codes(wanted) if self.groups and limit is None else {}
        batch = super().read({name: kind for name, kind in wanted.items() if name not in coded}, limit)
        return Batch(batch.height, batch.columns | coded)

    def _read_codes(self, wanted: Wanted) -> dict[str, Coded]:
        """Polars would spell out each row's text, only for it to be coded again: six times the work."""
        originals = {name: self.layout.originals[name] for name, kind in wanted.items() if kind == Kind.TEXT}
        originals = {name: original for name, original in originals.items() if original in self.dictionaries}
        if not (columns := list(originals.values())):
            return {}
        coded = {}
        with suppress(pyarrow.ArrowException, OSError, UnicodeError):
            table = _open(self.path, columns).read_row_groups(self.groups, columns, use_threads=False)
            table = table.unify_dictionaries()
            for name, original in originals.items():
                if not (column := table[original].combine_chunks()).null_count:
                    entries = words.encode_text(pl.Series(name, column.dictionary.to_pylist()), self.layout.markers)
                    coded[name] = replace(
                        entries, codes=entries.codes.take(np.from_dlpack(column.indices).astype(np.intp))
                    )
        return coded

    def fetch(self, columns: list[str], rows: int) -> pl.DataFrame:
        # Polars would take such names for patterns.
        patterns = any(name == "*" or (name.startswith("^") and name.endswith("$")) for name in columns)
        if not patterns and self.for_arrow.isdisjoint(columns):
            try:
                return _scan(self.path).select(columns).slice(self.start, rows).collect(engine="in-memory")
            except POLARS_FAILURES:
                pass
        try:
            frame = self._through_arrow(columns, rows, "us")
            if old := [name for name in columns if name in self.for_arrow and frame[name].dtype == pl.Datetime]:
                frame = frame.with_columns(
                    _unwrapped(frame[times.name], times) for times in self._through_arrow(old, rows, "ms")
                )
            return frame
        except (pyarrow.ArrowException, OSError, *POLARS_FAILURES) as error:
            raise _damaged(self.layout.label, error) from None

    def _through_arrow(self, columns: list[str], rows: int, unit: str) -> pl.DataFrame:
        table = pyarrow.Table.from_batches(list(self._arrow_batches(_open(self.path, unit=unit), columns, rows)))
        return pl.DataFrame([pl.Series(name, table[name].cast(_readable(table[name].type))) for name in columns])

    def _arrow_batches(self, file: Any, columns: list[str], rows: int) -> Iterator[Any]:
        group, skip = 0, self.start
        while skip >= (count := file.metadata.row_group(group).num_rows):
            group, skip = group + 1, skip - count
        for batch in file.iter_batches(row_groups=range(group, file.num_row_groups), columns=columns):
            if len(part := batch.slice(min(skip, len(batch)), rows)):
                yield part
            skip, rows = max(skip - len(batch), 0), rows - len(part)
            if not rows:
                return


class ParquetFile(TypedSource):
    def __init__(self, path: str, label: str, options: ReadOptions, notices: Notices) -> None:
        self.path = self._path = path
        try:
            file = _open(path)
            try:
                schema = _scan(path).collect_schema()
            except POLARS_FAILURES:
                fields = [field.with_type(_readable(field.type)) for field in file.schema_arrow]
                schema = pl.DataFrame(pyarrow.schema(fields).empty_table()).schema
        except (pyarrow.ArrowException, OSError, *POLARS_FAILURES) as error:
            raise _damaged(label, error) from None
        super().__init__(label, schema, options, notices)
        self._groups = [file.metadata.row_group(group).num_rows for group in range(file.num_row_groups)]
        # Polars clips Spark's old timestamps to the years 1677 to 2262.
        self._for_arrow = frozenset(
            column.path for column in file.schema if column.physical_type == "INT96" or (column.precision or 0) > 38
        )
        first = file.metadata.row_group(0) if self._groups else None
        self._dictionaries = frozenset(
            stored.path_in_schema
            for stored in (map(first.column, range(first.num_columns)) if first else ())
            if schema.get(stored.path_in_schema) in (pl.String, pl.Categorical, pl.Enum)
            and stored.has_dictionary_page
            and stored.total_uncompressed_size < 4 * stored.num_values
        )

    def pieces(self, columns: int, piece_bytes: int, mapper: Mapper) -> list[Piece]:
        most = piece_bytes // (8 * columns)
        usual = min(most, USUAL_PIECE // (8 * columns), max(sum(self._groups) // 8, 50_000))
        runs: list[tuple[int, int]] = []
        start = 0
        for rows in self._groups:
            if runs and runs[-1][1] + rows <= usual:
                runs[-1] = (runs[-1][0], runs[-1][1] + rows)
            else:
                runs += cut_rows(start, rows, most)
            start += rows
        edges = {row: group for group, row in enumerate(accumulate(self._groups, initial=0))}

        def groups(start: int, stop: int) -> range:
            return range(edges[start], edges[stop]) if start in edges and stop in edges else range(0)

        shared = (self._path, self._for_arrow, self._dictionaries)
        return [ParquetPiece(self.layout, start, rows, *shared, groups(start, start + rows)) for start, rows in runs]
