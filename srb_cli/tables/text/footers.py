"""Finds the lines of a text table that are not data: totals and remarks at its end, and subtotals."""

import csv
import math
import re
from collections.abc import Collection, Sequence
from dataclasses import replace

from srb_cli.common.errors import counted, format_path, listed, quoted
from srb_cli.common.notices import Notices
from srb_cli.tables.numbers import is_number, is_plain
from srb_cli.tables.text import decoding, records
from srb_cli.tables.text.dialect import CREDIT, Dialect, Record, split_records
from srb_cli.tables.text.records import Span
from srb_cli.tables.words import BLANKS, Markers

TAIL_BYTES = 2**14
TOTALS = re.compile(r"(grand |sub ?)?totals?( g[ée]n[ée]ral)?:?|totale?|all|sum|summe|gesamt(ergebnis)?", re.I)
SUBTOTAL = re.compile(r"total|summe?\b|average|mean\b|result|ergebnis")
REMARK = re.compile(
    rf"{CREDIT.pattern}|\([0-9]+ rows?( affected)?\)$|[0-9]+ rows? (selected|in set)"
    r"|#(?!N)|\*+ ?\w|copyright\b|[-_=]{3,}$",
    re.I,
)


def without_footer(
    span: Span, row_bytes: float, dialect: Dialect, markers: Markers, label: str, notices: Notices
) -> tuple[Span, list[list[str]]]:
    """The span of the rows, and the cells of the lines that were cut from its end."""
    start = max(span.start, span.end - int(50 * row_bytes) - TAIL_BYTES)
    lines = _join_quoted(records.read_span(replace(span, start=start)).splitlines(keepends=True))
    tail = _Tail(lines, dialect, markers)
    end = tail.footer_start()
    if cut := [decoding.decode(line).strip(BLANKS + dialect.delimiter) for line in lines[end:]]:
        cut = list(filter(None, cut))
        notices.note(
            "footer", f"Skipped {counted(len(cut), 'line')} below the table in {format_path(label)}: {listed(cut, 3)}."
        )
    last = next((index for index in reversed(range(end)) if not tail.record(index).blank), 0)
    word = next((text for cell in tail.record(last).cells if (text := cell.strip(BLANKS))), "") if last else ""
    # A spreadsheet's last row may add up the others, and would then swamp the fit.
    alone = not any(word.encode() in line for line in lines[max(last - 50, 0) : last])
    if TOTALS.fullmatch(word) and alone and sum(word in row for row in dialect.sample) <= 1:
        end = last
        notices.warn(
            "totals_row",
            f"The last row of {format_path(label)} is labelled {quoted(word)} and is left out as a row of "
            "totals. If it is data, give it another label.",
        )
    rows = replace(span, end=start + sum(map(len, lines[:end])))
    return rows, [tail.record(index).cells for index in range(end, len(lines))]


def check_subtotals(rows: Sequence[list[str]], numeric: Collection[int], label: str, notices: Notices) -> None:
    """Warn of a row that is labelled like `East Total` and holds the sum or mean of the group above it.

    The label alone would not do, as `Total loss` may be a level.
    """
    start = 0
    for end, row in enumerate(rows):
        if not SUBTOTAL.search(" ".join(row).lower()):
            continue
        word = next(cell for cell in row if SUBTOTAL.search(cell.lower()))
        for index in numeric:
            cells = [each[index].replace(",", ".") for each in rows[start : end + 1]]
            *group, last = [float(cell) for cell in cells if is_plain(cell)] if is_plain(cells[-1]) else [0.0]
            # Small whole numbers would match by chance.
            if (
                len(set(group)) > 2
                and (abs(last) > 100 or last % 1)
                and any(math.isclose(last * count, sum(group)) for count in (1, len(group)))
            ):
                message = f"The row {quoted(word)} of {format_path(label)} sums up those above it, but is read as data."
                notices.warn("totals_row", f"{message} Remove such rows, or leave them out with --where.")
                return
        start = end + 1


def _join_quoted(lines: list[bytes]) -> list[bytes]:
    """A remark may be one quoted cell of several lines. The end of the file is outside quotes, so pair from there."""
    odd = [index for index, line in enumerate(lines) if line.count(b'"') % 2]
    for last, first in zip(odd[::-2], odd[-2::-2], strict=False):
        if not (first and lines[first].startswith(b'"') and CREDIT.match(decoding.decode(lines[first][1:]))):
            break
        lines[first : last + 1] = [b"".join(lines[first : last + 1])]
    return lines


class _Tail:
    def __init__(self, lines: Sequence[bytes], dialect: Dialect, markers: Markers) -> None:
        self.lines, self.dialect, self.missing = lines, dialect, markers.in_numbers
        # The first cells of the sample's upper half, which no footer reaches.
        self.labels = {row[0].strip(BLANKS) for row in dialect.sample[: len(dialect.sample) // 2 + 1]}

    def record(self, index: int) -> Record:
        try:
            return next(split_records([decoding.decode(self.lines[index])], self.dialect.delimiter))
        except csv.Error:
            return Record(0, ["?"])

    def footer_start(self) -> int:
        """From the end up, the lines that cannot be rows. The footer starts at the first that is surely a remark."""
        start = len(self.lines)
        for index in reversed(range(1, len(self.lines))):
            if (record := self.record(index)).blank:
                continue
            cells = [cell.strip(BLANKS) for cell in record.cells]
            if self.lines[index].count(b'"') % 2 or self._may_be_row(cells):
                break
            if self._is_remark(cells, index):
                start = index
        return start

    def _may_be_row(self, cells: list[str]) -> bool:
        """A row that is cut short or mistyped counts, so that it is reported and not dropped."""
        numeric, first = self.dialect.numeric, next(filter(None, cells))
        if CREDIT.match(first) and not any(map(CREDIT.match, self.labels)):
            return False
        if len(cells) == self.dialect.width and _fits(cells, numeric, self.missing):
            return True
        if REMARK.match(first) or (self.dialect.delimiter == " " and REMARK.match(" ".join(cells))):
            return False
        if not re.search(r"[^\W\d]{2}", first) or first in self.missing:
            return True
        return _has_number(cells, numeric) and not (0 in numeric and " " in first)

    def _is_remark(self, cells: list[str], index: int) -> bool:
        first, alone = cells[0], not any(cells[1:])
        if REMARK.match(" ".join(cells).strip()):
            return True
        if self.dialect.width == 1 or first in self.labels:
            return False
        if self.record(index - 1).blank:
            return True
        # Without a gap above, only a sentence will do: a label alone may be a row with nothing else in it.
        whole = self.lines[index].endswith((b"\n", b"\r"))
        longest = max((label.count(" ") for label in self.labels), default=0)
        return alone and first.count(" ") > (0 if 0 in self.dialect.numeric else longest + 1 if whole else len(first))


def _has_number(cells: Sequence[str], numeric: Collection[int]) -> bool:
    return any(is_number(cell) for index, cell in enumerate(cells) if index in numeric)


def _fits(cells: Sequence[str], numeric: Collection[int], missing: Collection[str]) -> bool:
    readable = all(is_number(cells[index]) or cells[index] in missing for index in numeric)
    return readable and (_has_number(cells, numeric) or any(cells[1:]))
