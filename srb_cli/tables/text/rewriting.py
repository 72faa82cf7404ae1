"""The slow path for text that polars cannot split: blanks between fields, stray quotes, bare carriage returns."""

import csv
import io
from collections.abc import Iterator
from typing import TextIO

from srb_cli.common import limits
from srb_cli.common.errors import InputError, format_path
from srb_cli.common.scratch import Scratch
from srb_cli.tables.text.decoding import decode
from srb_cli.tables.text.dialect import split_records
from srb_cli.tables.text.layout import TextLayout, line_too_long, lone_quotes
from srb_cli.tables.text.records import Span


def rewrite(span: Span, layout: TextLayout, lines_above: int, scratch: Scratch) -> Span:
    """The same rows on the same line numbers, as regular comma-separated text."""
    label, failures = layout.label, []
    # R and MySQL write a quote inside a field as \".
    for escape in (False, True):
        with open(span.path, "rb") as source, scratch.create() as target:
            source.seek(span.start)
            text = io.TextIOWrapper(source, "latin-1", newline="")
            output = io.TextIOWrapper(target, "utf-8", newline="")
            output.write("\n" * lines_above)
            writer = csv.writer(output, lineterminator="\n")
            next_line = 0
            try:
                lines = _lines(text, span.end - span.start, label)
                for record in split_records(lines, layout.delimiter, strict=True, escape=escape):
                    writer.writerow(() if record.blank else record.cells)
                    next_line = record.line + 1 + sum(cell.count("\n") for cell in record.cells)
                    if next_line > record.line + 1 and layout.swallows_rows(record.cells):
                        raise lone_quotes(
                            f"line {lines_above + record.line + 1:,} of {format_path(label)}", next_line - record.line
                        )
            except csv.Error:
                failures.append(lines_above + next_line + 1)
            output.detach()
            if len(failures) == escape:
                return Span(target.name, lines_above, target.tell())
    raise InputError(
        f"The row on line {max(failures):,} of {format_path(label)} has a quote that is never closed, or text after a "
        "closing quote. Correct that row; if the file was cut short, fetch it again."
    )


def _lines(text: TextIO, size: int, label: str) -> Iterator[str]:
    """`text` has a character for each byte, so that `size` can be counted off."""
    while size > 0 and (line := text.readline(limits.LINE_BYTES + 1)):
        if len(line) > limits.LINE_BYTES:
            raise line_too_long(label)
        size -= len(line)
        yield (line if line.isascii() else decode(line.encode("latin-1"))).rstrip("\r\n") + "\n"
