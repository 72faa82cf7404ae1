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
from srb_cli.tables.text import cells, decoding, dialect, plain_text, quotes, records
from srb_cli.tables.text.rewriting import line_too_long
from srb_cli.tables.words import BLANKS, Markers

END_OF_FILE = "\x1a"
CUT_SHORT = "Mend or remove it; if the file was cut short, fetch it again."
UNQUOTED = "Mend it: a value that holds the delimiter needs quotes."
# Each record's line end, and its number of fields.
Outline = Callable[[], tuple[Array, Array]]


@structure
class TextLayout:
    """What all pieces of one file share."""

    label: str
    delimiter: str
    names: tuple[str, ...]
    styles: dict[str, cells.Style]
    markers: Markers
    # The sample's commonest marker: polars takes one a column.
    usual_marker: str | None
    numeric: tuple[int, ...]
    # The header's line as it is written, or nothing.
    heading: bytes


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
        outline = cache(partial(records.count_fields, text, layout.delimiter))

        def locate(record: int) -> str:
            lines_inside = text.count(b"\n", len(lead), outline()[0][record] + 1)
            line = records.line_number(self.span.path, self.span.start) + lines_inside
            return f"line {line:,} of {format_path(layout.label)}"

        if compiled.available and (batch := plain_text.read(text, len(lead), layout, wanted, limit, locate)):
            return batch
        frame = self._parse(text, wanted) if wanted else None
        # With a row for each line, no value holds a line break.
        if b'"' in text and (frame is None or records.count_delimiters(text, "\n") != frame.height + 1):
            self._check_quotes(text, outline, locate)
        # Where numbers are read, a repeated header is met as a word among them.
        if layout.heading and Kind.NUMBER not in wanted.values():
            self._check_heading(text, outline, locate)
        if frame is None:
            return Batch(int(self._check_widths(text, *outline(), locate).sum()), {})
        kept = np.arange(frame.height)
        if not self._plainly_whole(text, frame):
            filled = self._check_widths(text, *outline(), locate)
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

    def _check_quotes(self, text: bytes, outline: Outline, locate: Callable[[int], str]) -> None:
        layout, (ends, _) = self.layout, outline()
        line_ends, fields = records.count_fields(text, layout.delimiter, quoting=False)
        last = np.searchsorted(line_ends, ends)
        first, last = last[:-1] + 1, last[1:]
        for record in np.flatnonzero((first < last) & (np.minimum(fields[first], fields[last]) >= len(layout.names))):
            lines = text[ends[record] + 1 : ends[record + 1] + 1].decode().split("\n")
            with suppress(csv.Error):
                row = next(dialect.split_records((f"{line}\n" for line in lines), layout.delimiter)).cells
                if len(row) == len(layout.names) and quotes.swallows_rows(
                    row, layout.delimiter, layout.numeric, layout.markers
                ):
                    raise quotes.lone_quotes(locate(int(record)), len(lines) - 1)

    def _check_heading(self, text: bytes, outline: Outline, locate: Callable[[int], str]) -> None:
        if (place := text.find(b"\n" + self.layout.heading)) >= 0 and place in (ends := outline()[0]):
            raise cells.repeated_header(locate(int(np.searchsorted(ends, place))))

    def _plainly_whole(self, text: bytes, frame: pl.DataFrame) -> bool:
        """If every row has its last field none is short, and then the count of delimiters shows that none is long."""
        last = len(self.layout.names) - 1
        if str(last) not in frame.columns or frame[str(last)].has_nulls():
            return False
        half = limits.LINE_BYTES // 2
        if any(text.find(b"\n", start, start + half) < 0 for start in range(0, len(text), half)):
            return False
        return records.count_delimiters(text, self.layout.delimiter) == (frame.height + 1) * last

    def _check_widths(self, text: bytes, ends: Array, widths: Array, locate: Callable[[int], str]) -> Array:
        """Which records hold anything. Polars would pad a short row, and cut a long one, in silence."""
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
        places = {name: layout.names.index(name) for name in wanted}
        schema: dict[str, type[pl.DataType]] = {str(place): pl.String for place in range(len(layout.names))}
        # Where a point may group thousands, only whole numbers are safe to leave to polars.
        plain: dict[str, type[pl.DataType]] = {
            str(places[name]): pl.Float64 if layout.styles[name].decimal == "." else pl.Int64
            for name, kind in wanted.items()
            if kind == Kind.NUMBER and layout.styles[name].plain
        }

        def parse(types: dict[str, type[pl.DataType]]) -> pl.DataFrame:
            return pl.read_csv(
                text,
                has_header=False,
                separator=layout.delimiter,
                schema=schema | types,
                columns=sorted(places.values()),
                null_values=dict.fromkeys(types, layout.usual_marker) if types and layout.usual_marker else None,
                truncate_ragged_lines=True,
            ).slice(1)

        try:
            return parse(plain)
        except pl.exceptions.ComputeError:
            return parse({})
