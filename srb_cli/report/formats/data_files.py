"""Results for programs: JSON, CSV and Parquet."""

from __future__ import annotations

import csv
import io
import json
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, BinaryIO

from srb_cli.common.deferred import pl
from srb_cli.common.errors import InputError, quoted
from srb_cli.report.formats.escaping import CONTROLS, FORMULA_START, for_spreadsheet
from srb_cli.tables.numbers import PLAIN


def to_json(document: Mapping[str, Any]) -> bytes:
    return (json.dumps(document, indent=2, allow_nan=False) + "\n").encode()


def _csv_lines(rows: Iterable[Iterable[Any]]) -> bytes:
    text = io.StringIO()
    cells = ([for_spreadsheet(cell) if isinstance(cell, str) else cell for cell in row] for row in rows)
    csv.writer(text, lineterminator="\n").writerows(cells)
    return text.getvalue().encode()


def flattened(row: Mapping[str, Any]) -> dict[str, Any]:
    """The row with a column for each entry of the mappings in it, under the entry's own name if that is free."""
    flat: dict[str, Any] = {}
    for key, value in row.items():
        for name, cell in value.items() if isinstance(value, dict) else [(key, value)]:
            while isinstance(value, dict) and (name in row or name in flat):
                name = f"{key}_{name}"
            flat[name] = cell
    return flat


def to_csv(rows: Sequence[Mapping[str, Any]]) -> bytes:
    return _csv_lines([rows[0].keys(), *(row.values() for row in rows)]) if rows else b""


def write_frames(frames: Iterable[pl.DataFrame], file: BinaryIO, format_name: str) -> None:
    """One frame at a time, so that any number of rows passes in bounded memory."""
    if format_name == "parquet":
        _write_parquet(frames, file)
    elif format_name == "json":
        file.write(b"[")
        for index, frame in enumerate(frame for frame in frames if frame.height):
            file.write(b"," * bool(index) + b"\n" + frame.write_ndjson().rstrip().replace("\n", ",\n").encode())
        file.write(b"\n]\n")
    else:
        for index, frame in enumerate(frames):
            if not index:
                file.write(_csv_lines([frame.columns]))
            escaped = pl.DataFrame([_escape(column) for column in frame])
            for part in escaped.iter_slices(max(2**19 // frame.width, 1)):
                file.write(part.write_csv(include_header=False).encode())


def _escape(column: pl.Series) -> pl.Series:
    if column.dtype.is_nested():
        raise InputError(f"{quoted(column.name)} holds nested values, which CSV cannot. Write Parquet instead.")
    if column.dtype not in (pl.String, pl.Categorical, pl.Enum, pl.Binary):
        return column
    column = column.cast(pl.String)
    risky = column.str.contains(f"{FORMULA_START}|[{CONTROLS}]") & ~column.str.contains(rf"^\s*{PLAIN}\s*$")
    indices = risky.arg_true()
    return column.scatter(indices, list(map(for_spreadsheet, column.gather(indices)))) if len(indices) else column


def _write_parquet(frames: Iterable[pl.DataFrame], file: BinaryIO) -> None:
    import pyarrow
    import pyarrow.parquet

    tables = (frame.to_arrow() for frame in frames)
    first = next(tables)
    # Predictions seldom repeat, and trying a dictionary on them takes most of the time of writing.
    coded = [field.name for field in first.schema if not pyarrow.types.is_floating(field.type)]
    with pyarrow.parquet.ParquetWriter(file, first.schema, use_dictionary=coded) as writer:
        writer.write_table(first)
        for table in tables:
            try:
                table = table.cast(first.schema)
            except pyarrow.ArrowException as error:
                raise InputError(
                    f"The files give a kept column different types ({error}). Write CSV instead."
                ) from None
            writer.write_table(table)
