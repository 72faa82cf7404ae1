"""Reads a run of whole records of a text table."""

from __future__ import annotations

import csv
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial

import numpy as np

from srb_cli import compiled
from srb_cli.common import limits
from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.common.deferred import pl
from srb_cli.common.errors import InputError, counted, format_path
from srb_cli.tables.columns import Batch, Coded, Kind, Piece, Wanted
from srb_cli.tables.text import cells, decoding, dialect, plain_text, records
from srb_cli.tables.text.layout import TextLayout, line_too_long, lone_quotes
from srb_cli.tables.words import BLANKS

END_OF_FILE = "\x1a"
CUT_SHORT = "Correct or remove it; if the file was cut short, fetch it again."
UNQUOTED = "Correct it: a value that holds the delimiter needs quotes."
# Each record's line end, and its number of fields.
RecordShapes = Callable[[], tuple[Array, Array]]


@structure
class TextPiece(Piece):
    span: records.Span
    layout: TextLayout
    rows: int
    columnar = False

    def read(self, wanted: Wanted, limit: int | None = None) -> Batch:
        layout = self.layout
        # A made-up first row, since polars sizes a table by that row and looks there for signs of compression.
        lead = (layout.delimiter.join("0" * len(layout.names)) + "\n").encode()
        text = records.read_span(self.span, lead)
        if not text.endswith(b"\n"):
            text += b"\n"
        if not decoding.is_utf8(text):
            text = decoding.decode(text).encode()
        shapes = cache(partial(records.count_fields, text, layout.delimiter))

        def locate(record: int) -> str:
            lines_inside = text.count(b"\n", len(lead), shapes()[0][record] + 1)
            line = records.line_number(self.span.path, self.span.start) + lines_inside
            return f"line {line:,} of {format_path(layout.label)}"

        # If numbers are read, a repeated header is found anyway, as a word among them.
        if layout.heading and Kind.NUMBER not in wanted.values():
            index = text.find(b"\n" + layout.heading)
            if index >= 0 and index in (ends := shapes()[0]):
                raise cells.repeated_header(locate(int(np.searchsorted(ends, index))))
        if compiled.available and (batch := plain_text.read(text, len(lead), layout, wanted, limit, locate)):
            return batch
        frame = self._parse(text, wanted) if wanted else None
        # With a row for each line, no value holds a line break.
        if b'"' in text and (frame is None or records.count_delimiters(text, "\n") != frame.height + 1):
            self._check_quotes(text, shapes, locate)
        if frame is None:
            return Batch(int(self._check_widths(text, *shapes(), locate).sum()), {})
        kept = np.arange(frame.height)
        if not self._is_rectangular(text, frame):
            filled = self._check_widths(text, *shapes(), locate)
            if frame.height != len(filled):
                raise InputError(f"The rows of {format_path(layout.label)} cannot be told apart. Check its quotes.")
            if not filled.all():
                frame, kept = frame.filter(filled), np.flatnonzero(filled)
        columns: dict[str, pl.Series | Coded] = {}
        for name, kind in wanted.items():
            column = frame[str(layout.names.index(name))].alias(name)
            if column.dtype == pl.String:
                style = layout.styles[name]
                columns[name] = cells.convert(column, kind, style, layout.markers, lambda row: locate(kept[row]))
            else:
                columns[name] = layout.markers.drop_numbers(column)
        return Batch(len(kept), columns)

    def _check_quotes(self, text: bytes, shapes: RecordShapes, locate: Callable[[int], str]) -> None:
        layout, (ends, _) = self.layout, shapes()
        line_ends, fields = records.count_fields(text, layout.delimiter, quoting=False)
        last = np.searchsorted(line_ends, ends)
        first, last = last[:-1] + 1, last[1:]
        for record in np.flatnonzero((first < last) & (np.minimum(fields[first], fields[last]) >= len(layout.names))):
            lines = text[ends[record] + 1 : ends[record + 1] + 1].decode().split("\n")
            with suppress(csv.Error):
                row = next(dialect.split_records((f"{line}\n" for line in lines), layout.delimiter)).cells
                if len(row) == len(layout.names) and layout.swallows_rows(row):
                    raise lone_quotes(locate(int(record)), len(lines) - 1)

    def _is_rectangular(self, text: bytes, frame: pl.DataFrame) -> bool:
        """A quick proof: no row is short if each has its last field, and the count of delimiters shows none is long."""
        last = len(self.layout.names) - 1
        if str(last) not in frame.columns or frame[str(last)].has_nulls():
            return False
        half = limits.LINE_BYTES // 2
        if any(text.find(b"\n", start, start + half) < 0 for start in range(0, len(text), half)):
            return False
        return records.count_delimiters(text, self.layout.delimiter) == (frame.height + 1) * last

    def _check_widths(self, text: bytes, ends: Array, widths: Array, locate: Callable[[int], str]) -> Array:
        """Refuse ragged rows, and return a mask of those that are not blank. Polars would pad or cut them silently."""
        lengths, widths = np.diff(ends) - 1, widths[1:]
        if lengths.max(initial=0) > limits.LINE_BYTES:
            raise line_too_long(self.layout.label)
        lengths -= np.frombuffer(text, np.uint8)[ends[1:] - 1] == records.RETURN
        filled = lengths >= widths
        width = len(self.layout.names)
        for record in np.flatnonzero(filled & (widths != width)):
            row = text[ends[record] + 1 : ends[record + 1]].decode()
            if row.strip(BLANKS + self.layout.delimiter + END_OF_FILE):
                cure = CUT_SHORT if widths[record] < width else UNQUOTED
                fields = counted(widths[record], "field")
                raise InputError(f"The row on {locate(int(record))} has {fields} where the table has {width}. {cure}")
            filled[record] = False
        return filled

    def _parse(self, text: bytes, wanted: Wanted) -> pl.DataFrame:
        """Plain numbers are parsed by polars itself; if any is not plain after all, the columns come as text."""
        layout = self.layout
        indices = {name: layout.names.index(name) for name in wanted}
        schema: dict[str, type[pl.DataType]] = {str(index): pl.String for index in range(len(layout.names))}
        # Where a point may group thousands, only whole numbers are safe to leave to polars.
        plain: dict[str, type[pl.DataType]] = {
            str(indices[name]): pl.Float64 if layout.styles[name].decimal == "." else pl.Int64
            for name, kind in wanted.items()
            if kind == Kind.NUMBER and layout.styles[name].plain
        }

        def parse(types: dict[str, type[pl.DataType]]) -> pl.DataFrame:
            return pl.read_csv(
                text,
                has_header=False,
                separator=layout.delimiter,
                schema=schema | types,
                columns=sorted(indices.values()),
                null_values=dict.fromkeys(types, layout.usual_marker) if types and layout.usual_marker else None,
                truncate_ragged_lines=True,
            ).slice(1)

        try:
            return parse(plain)
        except pl.exceptions.ComputeError:
            return parse({})
