"""A delimited text file: its layout and column types, inferred from a sample, and its pieces."""

import codecs
import os
import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace

from srb_cli.common import limits
from srb_cli.common.errors import InputError, counted, format_path, listed
from srb_cli.common.notices import Notices
from srb_cli.common.options import ReadOptions
from srb_cli.common.scratch import Scratch
from srb_cli.tables import numbers
from srb_cli.tables.columns import Mapper, Piece, Source
from srb_cli.tables.detection import first_bytes
from srb_cli.tables.names import distinct_names
from srb_cli.tables.text import cells, decoding, dialect, footers, headers, records
from srb_cli.tables.text.layout import TextLayout, line_too_long
from srb_cli.tables.text.records import Span
from srb_cli.tables.text.rewriting import rewrite
from srb_cli.tables.text.styles import Evidence
from srb_cli.tables.text.text_piece import TextPiece
from srb_cli.tables.words import Markers

HEAD_BYTES = 2**18
HEAD_LINES = 50
LARGEST_PIECE = 15 * 2**20


class TextFile(Source):
    inferred = True

    def __init__(self, path: str, label: str, options: ReadOptions, scratch: Scratch, notices: Notices) -> None:
        self.label, self._scratch = label, scratch
        path, encoding = decoding.to_utf8(path, label, options.encoding, scratch)
        self.path = path
        mark, lines, whole = _read_head(path, label, options.skip_rows or 0)
        found = dialect.detect([decoding.decode(line) for line in lines], options, label, whole=whole)
        self._lines_above, self._line_bytes = found.first_data_line, sum(map(len, lines)) / len(lines)
        self._spans: list[Span] | None = None
        self.delimiter = found.delimiter
        self.choices: dict[str, object] = {
            "delimiter": found.delimiter,
            "encoding": encoding if encoding != "utf-8" or decoding.is_utf8(b"".join(lines)) else "cp1252",
            "skip_rows": found.title_lines,
            "header": found.header is not None,
        }
        markers = Markers.of(options, typed=False)
        self._report(found, b"".join(lines), options, notices)
        span = Span(path, mark + sum(map(len, lines[: found.first_data_line])), os.path.getsize(path))
        self._span, footer = footers.without_footer(span, self._line_bytes, found, markers, label, notices)
        rows = [row for row in found.sample if row not in footer] if footer else found.sample
        footers.check_subtotals(rows, found.numeric, label, notices)

        headings = found.header or [""] * found.width
        names = distinct_names(headings, notices)
        columns = dict(zip(names, list(zip(*rows, strict=True)) or [()] * len(names), strict=True))
        samples = {name: cells.present(column, markers) for name, column in columns.items()}
        self.kinds = {name: cells.infer_kind(sample) for name, sample in samples.items()}
        self.evidence = {name: Evidence.of(sample, self.kinds[name]) for name, sample in samples.items()}
        seen = Counter(cell for name in names if len(samples[name]) < len(rows) for cell in columns[name])
        usual_marker = next((cell for cell, _ in seen.most_common() if cell and cell in markers.in_numbers), None)
        # A row of one column, or of numbered ones, may rightly equal the header.
        distinct = found.header and found.width > 1 and not any(map(numbers.is_number, found.header))
        header_line = decoding.decode(lines[found.header_line]).encode() if distinct else b""
        self._layout = TextLayout(
            label, found.delimiter, tuple(names), {}, markers, usual_marker, found.numeric, header_line
        )

        self.non_predictors = {}
        for index, (name, heading) in enumerate(zip(names, headings, strict=True)):
            if not heading and not samples[name] and rows:
                del self.kinds[name]
            elif not heading and index == 0 and found.header:
                self.non_predictors[name] = "row names"

    def adopt(self, styles: Mapping[str, cells.Style]) -> None:
        """Take on the number and date styles that the table has settled from the samples of all its files."""
        self._layout = replace(self._layout, styles=dict.fromkeys(self._layout.names, cells.Style()) | dict(styles))

    def _report(self, found: dialect.Dialect, head: bytes, options: ReadOptions, notices: Notices) -> None:
        label = format_path(self.label)
        if not decoding.is_utf8(head):
            # Western words have an accent here and there; in other code pages every letter is past ASCII.
            tell = notices.warn if re.search(rb"[\x80-\xff]{4}", head) else notices.note
            tell("encoding", f"{label} is not UTF-8 and is read as Windows-1252; --encoding names another.")
        if found.title_lines:
            skipped = counted(found.title_lines, "line")
            notices.note("title_lines", f"Skipped {skipped} above the table in {label}; --skip-rows overrides this.")
        for row in found.subheadings:
            notices.note(
                "second_header",
                f"Skipped a row of units or labels under the header of {label}: {listed(filter(None, row), 4)}.",
            )
        if found.header and options.header is None:
            if found.numeric and all(numbers.is_number(found.header[index]) for index in found.numeric):
                alike = any(headers.is_year(row[index]) for row in found.sample for index in found.numeric)
                (notices.warn if alike and len(found.numeric) < 3 else notices.note)(
                    "numbers_as_names",
                    f"The first row of {label} is taken for names: {listed(found.header, 4)}. "
                    "If it is data, pass --no-header.",
                )
            elif len(found.numeric) > 1 and _only_years_first(found):
                notices.warn(
                    "doubtful_header",
                    f"The row under the header of {label} is read as data, but holds only years, unlike the rest. "
                    "If it labels the columns, remove it, or make it the header with --skip-rows.",
                )
            elif not found.numeric and headers.recurring(found.header, found.sample)[0]:
                notices.warn(
                    "doubtful_header",
                    f"The first row of {label} is taken for names, but some recur as values: "
                    f"{listed(found.header, 4)}. Pass --header to confirm this, or --no-header if that row is data.",
                )
        if found.header is None and options.header is None:
            notices.warn(
                "no_header",
                f"The first row of {label} looks like data, so its columns are called column_1, column_2 and so on. "
                "Pass --no-header to confirm this, or --header if that row holds the names.",
            )

    def pieces(self, columns: int, piece_bytes: int, mapper: Mapper) -> list[Piece]:
        if self._spans is None:
            # Parsed, a digit and its delimiter grow to eight bytes, or to sixteen as text.
            growth = max(1.0, 16 * len(self._layout.names) / self._line_bytes)
            self._spans = self._cut(max(min(LARGEST_PIECE, int(piece_bytes / growth)), 2**12), mapper)
        return [TextPiece(span, self._layout, int((span.end - span.start) / self._line_bytes)) for span in self._spans]

    def _cut(self, size: int, mapper: Mapper) -> list[Span]:
        spans = None if self.delimiter == " " else records.split_at_records(self._span, self.delimiter, size, mapper)
        if spans is None:
            span = rewrite(self._span, self._layout, self._lines_above, self._scratch)
            self._layout, self.path = replace(self._layout, delimiter=","), span.path
            spans = records.split_at_records(span, ",", size, mapper)
        assert spans is not None, "rewritten text is regular"
        if any(span.end - span.start > size + limits.LINE_BYTES for span in spans):
            raise line_too_long(self.label)
        return spans


def _only_years_first(found: dialect.Dialect) -> bool:
    first, *others = ([row[index] for index in found.numeric] for row in found.sample)
    return (
        all(map(headers.is_year, first))
        and len(others) > 2
        and not any(headers.is_year(cell) for row in others for cell in row)
    )


def _read_head(path: str, label: str, skipped: int) -> tuple[int, list[bytes], bool]:
    """The length of the byte-order mark, the first whole lines after it, and whether they are all."""
    size = HEAD_BYTES
    while True:
        head = first_bytes(path, size)
        mark = len(codecs.BOM_UTF8) if head.startswith(codecs.BOM_UTF8) else 0
        lines, whole = head[mark:].splitlines(keepends=True), len(head) < size
        if sum(map(head[:4096].count, range(1, 9))) > 20 and b"\0" in head:
            raise InputError(f"{format_path(label)} is neither text nor Parquet. Save the table as CSV or Parquet.")
        if max(map(len, lines), default=0) > limits.LINE_BYTES:
            raise line_too_long(label)
        if whole or len(lines) > skipped + (HEAD_LINES if size < 2 * limits.LINE_BYTES else 2):
            return mark, lines if whole else lines[:-1], whole
        size *= 4
