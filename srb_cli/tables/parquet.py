"""Parquet files: read by polars, or by pyarrow where polars fails or misreads."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import polars as pl
import pyarrow
import pyarrow.parquet

from srb_cli.errors import InputError, format_path
from srb_cli.notices import Notices
from srb_cli.options import ReadOptions
from srb_cli.tables.columns import Mapper, Piece
from srb_cli.tables.typed import TypedPiece, TypedSource, cut_rows

POLARS_FAILURES = (pl.exceptions.PolarsError, pl.exceptions.PanicException)
# Small row groups are joined up to this size, and oversized ones are cut down to it.
USUAL_PIECE = 32 * 2**20


def _open(path: str) -> Any:
    return pyarrow.parquet.ParquetFile(path, coerce_int96_timestamp_unit="us", buffer_size=2**20, pre_buffer=False)


def _scan(path: str) -> pl.LazyFrame:
    return pl.scan_parquet(path, glob=False, hive_partitioning=False)


def _damaged(label: str, error: BaseException) -> InputError:
    reason = str(error).splitlines()[0] if str(error) else type(error).__name__
    return InputError(f"{format_path(label)} is damaged or cut short ({reason}). Fetch or save it again.")


@dataclass
class ParquetPiece(TypedPiece):
    path: str
    # Columns in Spark's old timestamp type, which polars clips to the years 1677 to 2262.
    old_timestamps: frozenset[str]

    def fetch(self, columns: list[str], rows: int) -> pl.DataFrame:
        # Polars would take such names for patterns.
        patterns = any(name == "*" or (name.startswith("^") and name.endswith("$")) for name in columns)
        if not patterns and self.old_timestamps.isdisjoint(columns):
            try:
                return _scan(self.path).select(columns).slice(self.start, rows).collect(engine="in-memory")
            except POLARS_FAILURES:
                pass
        try:
            table = pyarrow.Table.from_batches(list(self._arrow_batches(columns, rows)))
            return pl.DataFrame([pl.Series(name, table[name]) for name in columns])
        except (pyarrow.ArrowException, OSError, *POLARS_FAILURES) as error:
            raise _damaged(self.layout.label, error) from None

    def _arrow_batches(self, columns: list[str], rows: int) -> Iterator[Any]:
        file = _open(self.path)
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
                schema = pl.DataFrame(file.schema_arrow.empty_table()).schema
        except (pyarrow.ArrowException, OSError, *POLARS_FAILURES) as error:
            raise _damaged(label, error) from None
        super().__init__(label, schema, options, notices)
        self._groups = [file.metadata.row_group(group).num_rows for group in range(file.num_row_groups)]
        self._old_timestamps = frozenset(column.path for column in file.schema if column.physical_type == "INT96")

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
        return [ParquetPiece(self.layout, start, rows, self._path, self._old_timestamps) for start, rows in runs]
