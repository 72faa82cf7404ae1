"""A delimited text file: what its sample says of it, and its cutting into pieces."""

import codecs
import os
import re
from collections import Counter
from dataclasses import replace
from functools import partial
from itertools import pairwise

from srb_cli.common import limits
from srb_cli.common.errors import InputError, counted, format_path, quoted
from srb_cli.common.notices import Notices
from srb_cli.common.options import ReadOptions
from srb_cli.common.scratch import Scratch
from srb_cli.tables import cells, decoding, dialect, records
from srb_cli.tables.columns import Mapper, Piece, Source
from srb_cli.tables.names import distinct_names
from srb_cli.tables.records import Span
from srb_cli.tables.rewriting import line_too_long, rewrite
from srb_cli.tables.text_piece import TextLayout, TextPiece
from srb_cli.tables.words import BLANKS, Markers

HEAD_BYTES = 2**18
HEAD_LINES = 50
LARGEST_PIECE = 15 * 2**20
TOTALS = re.compile(r"(grand |sub ?)?totals?( g[ée]n[ée]ral)?:?|totale?|all|sum|summe|gesamt(ergebnis)?", re.I)
ROW_COUNT = re.compile(r"\([0-9]+ rows?( affected)?\)")


class TextFile(Source):
    inferred = True

    def __init__(self, path: str, label: str, options: ReadOptions, scratch: Scratch, notices: Notices) -> None:
        self.label, self._scratch = label, scratch
        self.path = path = decoding.to_utf8(path, label, options.encoding, scratch)
        mark, lines, whole = _read_head(path, label, options.skip_rows or 0)
        self._dialect = found = dialect.detect([decoding.decode(line) for line in lines], options, label, whole=whole)
        self._span = Span(path, mark + sum(map(len, lines[: found.first_data_line])), os.path.getsize(path))
        self._line_bytes = sum(map(len, lines)) / len(lines)
        self._spans: list[Span] | None = None

        headings = found.header or [""] * found.width
        names = distinct_names(headings, notices)
        markers = Markers.of(options, typed=False)
        columns = dict(zip(names, list(zip(*found.sample, strict=True)) or [()] * len(names), strict=True))
        samples = {name: cells.present(column, markers) for name, column in columns.items()}
        self.kinds = {name: cells.infer_kind(sample) for name, sample in samples.items()}
        styles = cells.infer_styles(samples, self.kinds, options.decimal, found.delimiter)
        seen = Counter(cell for name in names if len(samples[name]) < len(found.sample) for cell in columns[name])
        usual_marker = next((cell for cell, _ in seen.most_common() if cell and cell in markers.in_numbers), None)
        self._layout = TextLayout(label, found.delimiter, tuple(names), styles, markers, usual_marker)

        self.bystanders = {}
        for place, (name, heading) in enumerate(zip(names, headings, strict=True)):
            if not heading and not samples[name] and found.sample:
                del self.kinds[name]
            elif not heading and place == 0 and found.header:
                self.bystanders[name] = "row names"
        self._report(b"".join(lines), options, notices)
        self._leave_out_footer(notices)

    def _report(self, head: bytes, options: ReadOptions, notices: Notices) -> None:
        label = format_path(self.label)
        if not decoding.is_utf8(head):
            # Western words have an accent here and there; in other code pages every letter is past ASCII.
            tell = notices.warn if re.search(rb"[\x80-\xff]{4}", head) else notices.note
            tell("encoding", f"{label} is not UTF-8 and is read as Windows-1252; --encoding names another.")
        if self._dialect.title_lines:
            skipped = counted(self._dialect.title_lines, "line")
            notices.note("title_lines", f"Skipped {skipped} above the table in {label}; --skip-rows overrides this.")
        if self._dialect.header is None and options.header is None:
            notices.warn(
                "no_header",
                f"The first row of {label} looks like data, so its columns are called column_1, column_2 and so on. "
                "Pass --no-header to confirm this, or --header if that row holds the names.",
            )

    def _leave_out_footer(self, notices: Notices) -> None:
        """A spreadsheet's last row may add up the others, and would then swamp the fit. A database counts its rows."""
        start = max(self._span.start, self._span.end - int(50 * self._line_bytes))
        lines = records.read_span(replace(self._span, start=start)).splitlines(keepends=True)
        padding = (self._layout.delimiter + ' "\r\n').encode()
        last = next((place for place in reversed(range(len(lines))) if lines[place].strip(padding)), 0)
        word = decoding.decode(lines[last].lstrip(padding).split(padding[:1])[0]).strip(BLANKS + '"') if last else ""
        above = replace(self._span, end=start + sum(map(len, lines[:last])))
        if ROW_COUNT.fullmatch(word):
            self._span = above
        if not TOTALS.fullmatch(word) or any(word.encode() in line for line in lines[:last]):
            return
        if sum(word in row for row in self._dialect.sample) <= 1:
            self._span = above
            notices.warn(
                "totals_row",
                f"The last row of {format_path(self.label)} is labelled {quoted(word)} and is left out as a row of "
                "totals. If it is data, give it another label.",
            )

    def report_style(self, name: str, notices: Notices) -> None:
        for remark in self._layout.styles[name].remarks:
            notices.note("number_style", f"In {quoted(name)}, {remark}.")
        for doubt in self._layout.styles[name].doubts:
            notices.warn("doubtful_values", f"In {quoted(name)}, {doubt}.")

    def pieces(self, columns: int, piece_bytes: int, mapper: Mapper) -> list[Piece]:
        if self._spans is None:
            # Parsed, a digit and its delimiter grow to eight bytes, or to sixteen as text.
            growth = max(1.0, 16 * len(self._layout.names) / self._line_bytes)
            self._spans = self._cut(max(min(LARGEST_PIECE, int(piece_bytes / growth)), 2**12), mapper)
        return [TextPiece(span, self._layout, int((span.end - span.start) / self._line_bytes)) for span in self._spans]

    def _cut(self, size: int, mapper: Mapper) -> list[Span]:
        spans = None if self._layout.delimiter == " " else _cut_at_records(self._span, self._layout, size, mapper)
        if spans is None:
            lines_above = self._dialect.first_data_line
            self._span = rewrite(self._span, self._layout.delimiter, lines_above, self.label, self._scratch)
            self._layout, self.path = replace(self._layout, delimiter=","), self._span.path
            spans = _cut_at_records(self._span, self._layout, size, mapper)
        assert spans is not None, "rewritten text is regular"
        if any(span.end - span.start > size + limits.LINE_BYTES for span in spans):
            raise line_too_long(self.label)
        return spans


def _cut_at_records(whole: Span, layout: TextLayout, size: int, mapper: Mapper) -> list[Span] | None:
    """Spans of whole records, or None if the text is irregular. Quotes are counted, so no cut falls inside one."""
    spans = [Span(whole.path, start, min(start + size, whole.end)) for start in range(whole.start, whole.end, size)]
    cuts, odd = [whole.start], 0
    surveys = list(mapper(partial(records.survey, delimiter=layout.delimiter, data_start=whole.start), spans))
    for place, survey in enumerate(surveys):
        if not survey.regular[odd]:
            return None
        if place and (cut := survey.first_record[odd]) is not None and cut < whole.end:
            cuts.append(cut)
        odd = (odd + survey.quotes) % 2
    return None if odd else [Span(whole.path, start, end) for start, end in pairwise([*cuts, whole.end])]


def _read_head(path: str, label: str, skipped: int) -> tuple[int, list[bytes], bool]:
    """The length of the byte-order mark, the first whole lines after it, and whether they are all."""
    size = HEAD_BYTES
    while True:
        head = decoding.first_bytes(path, size)
        mark = len(codecs.BOM_UTF8) if head.startswith(codecs.BOM_UTF8) else 0
        lines, whole = head[mark:].splitlines(keepends=True), len(head) < size
        if sum(map(head[:4096].count, range(1, 9))) > 20 and b"\0" in head:
            raise InputError(f"{format_path(label)} is neither text nor Parquet. Save the table as CSV or Parquet.")
        if max(map(len, lines), default=0) > limits.LINE_BYTES:
            raise line_too_long(label)
        if whole or len(lines) > skipped + (HEAD_LINES if size < 2 * limits.LINE_BYTES else 2):
            return mark, lines if whole else lines[:-1], whole
        size *= 4
