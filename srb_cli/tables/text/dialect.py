"""Infers a text table's delimiter, header and first row from its first lines."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

from srb_cli.common import limits
from srb_cli.common.classes import structure
from srb_cli.common.errors import InputError, counted, format_path
from srb_cli.common.options import ReadOptions
from srb_cli.tables.names import tidy
from srb_cli.tables.numbers import is_number
from srb_cli.tables.text import headers
from srb_cli.tables.text.cells import present
from srb_cli.tables.words import BLANKS, Markers

DELIMITERS = "\t;|, "
RULE = re.compile(r"[ :+]*---[- :+]*")
CREDIT = re.compile(r"(data )?(source|(foot)?note|quelle|fuente|fonte|anmerkung)(s|n|en|\(s\))? ?:|©", re.I)
ROW = re.compile(r'[\t;|,] *"?[-.0-9]|[0-9]"?[\t;|,]')
MAX_REMARKS = 200
TRIAL_LINES = 120
SAMPLE_ROWS = 2000
MAX_SUBHEADINGS = 3
csv.field_size_limit(max(csv.field_size_limit(), limits.LINE_BYTES))


@dataclass(frozen=True)
class Record:
    # The number of lines above it.
    line: int
    cells: list[str]

    @property
    def blank(self) -> bool:
        return not any(cell.strip(BLANKS) for cell in self.cells)

    @property
    def comment(self) -> bool:
        return bool(self.cells) and self.cells[0].startswith("#") and not self.cells[0].startswith("#N")


@structure
class Dialect:
    delimiter: str
    # One for each field of a row; empty where the header gives none.
    header: list[str] | None
    width: int
    title_lines: int
    header_line: int
    first_data_line: int
    sample: list[list[str]]
    # The indices of the columns that hold mostly numbers.
    numeric: tuple[int, ...]
    # Rows of units or labels between the header and the data.
    subheadings: list[list[str]]


def split_records(
    lines: Iterable[str], delimiter: str, *, strict: bool = False, escape: bool = False
) -> Iterator[Record]:
    """The standard library's reading, which takes a quote inside a bare field as text."""
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip(" \r\n") + "\n" for line in lines)
    else:
        padding = re.compile(rf'" +(?={re.escape(delimiter)}|[\r\n]*$)')
        lines = (padding.sub('"', line) if '" ' in line else line for line in lines)
    reader = csv.reader(
        lines, delimiter=delimiter, skipinitialspace=True, strict=strict, escapechar="\\" if escape else None
    )
    line = 0
    for cells in reader:
        yield Record(line, cells)
        line = reader.line_num


def detect(lines: Sequence[str], options: ReadOptions, label: str, *, whole: bool) -> Dialect:
    """`lines` keep their line ends; `whole` says that the file has no more."""
    skipped, delimiter = options.skip_rows or 0, options.delimiter
    if lines and (hint := re.fullmatch(r'"?sep=(.)"?\1*\s*', lines[0], re.I)) and hint[1].isascii():
        skipped, delimiter = max(skipped, 1), delimiter or hint[1]
    # Comments above the table are blanked, as they may outnumber the trial lines or hold odd quotes.
    comments = next((index for index, line in enumerate(lines[skipped:]) if not line.startswith("#")), 0)
    hidden = skipped + (max(comments - 1, 0) if options.skip_rows is None else 0)
    table = _above_remarks(lines[hidden:])
    try:
        delimiter = delimiter or _choose_delimiter(table[:TRIAL_LINES])
        records = list(islice(split_records(table, delimiter), SAMPLE_ROWS))
    except csv.Error as error:
        raise InputError(f"{format_path(label)} cannot be read as a table ({error}). Check its quotes.") from None
    if not whole and len(records) > 2:
        records.pop()
    # Databases and Markdown rule a line under the header.
    records = [
        record for index, record in enumerate(records) if index != 1 or not RULE.fullmatch("".join(record.cells))
    ]
    if all(record.blank for record in records):
        raise InputError(f"{format_path(label)} holds no rows. Check the file{', and --skip-rows' * bool(skipped)}.")
    width = _usual_width(records)
    index, has_header = _find_start(records, width, options)
    rows = records[index + has_header :]
    sample = [record.cells for record in rows if len(record.cells) == width and not record.blank]
    markers = Markers.of(options, typed=False)
    numeric, subheadings = headers.numeric_indices(sample, markers), list[list[str]]()
    while has_header and len(subheadings) < MAX_SUBHEADINGS and len(sample) > 2 and rows[0].cells is sample[0]:
        if not headers.is_subheading(sample[0], sample[1:], numeric, markers):
            break
        subheadings.append(sample.pop(0))
        rows.pop(0)
    header = _fit_header(records[index], width, sample, hidden, label) if has_header else None
    return Dialect(
        delimiter,
        header,
        width,
        sum(not record.blank for record in records[:index]) + hidden - skipped,
        hidden + records[index].line,
        hidden + rows[0].line if rows else len(lines),
        sample,
        tuple(numeric),
        subheadings,
    )


def _above_remarks(lines: Sequence[str]) -> Sequence[str]:
    """A long footer may outnumber the rows of a small table, and would then decide its delimiter and its width."""
    for index in range(4, min(len(lines), TRIAL_LINES)):
        if CREDIT.match(text := lines[index].strip('"\r\n')) or RULE.fullmatch(text):
            rows = [line for line in lines[:index] if line.strip()][-4:]
            for delimiter in DELIMITERS.strip(" "):
                counts = {row.count(delimiter) for row in rows}
                later = sum(line.count(delimiter) in counts or bool(ROW.search(line)) for line in lines[index:])
                if (
                    len(rows) == 4
                    and len(counts) == 1
                    and 0 not in counts
                    and 4 * later < min(len(lines) - index, 4 * index)
                ):
                    return lines[:index] if len(lines) - index < MAX_REMARKS else lines
    return lines


def _usual_width(records: Sequence[Record]) -> int:
    widths = Counter(len(record.cells) for record in records if not record.blank and not record.comment)
    # A tie goes to the wider rows: titles and cut rows are narrow.
    return max(widths, key=lambda width: (widths[width], width), default=len(records[-1].cells))


def _choose_delimiter(lines: Sequence[str]) -> str:
    """The one that gives rows of one width, and of those the one that leaves the most numbers whole."""

    def score(delimiter: str) -> float:
        records = [record for record in split_records(lines, delimiter) if not record.blank and not record.comment]
        width = _usual_width(records) if records else 0
        if width < 2:
            return 0
        fitting = [record.cells for record in records if len(record.cells) == width]
        cells = [cell.strip(BLANKS) for row in fitting[-20:] for cell in row[:50]]
        numbers = sum(map(is_number, cells)) / max(sum(map(bool, cells)), 1)
        stray_quotes = sum('"' in cell for cell in cells) / len(cells)
        # Blanks also stand inside dates, names and padding, so they must win clearly.
        return len(fitting) / len(records) + numbers / 2 - stray_quotes / 4 - 0.3 * (delimiter == " ")

    present_here = [delimiter for delimiter in DELIMITERS if any(delimiter in line for line in lines)]
    scores = {delimiter: score(delimiter) for delimiter in present_here}
    best = max(scores, key=scores.__getitem__, default=",")
    return best if scores.get(best, 0) > 0 else ","


def _find_start(records: Sequence[Record], width: int, options: ReadOptions) -> tuple[int, bool]:
    """The index of the table's first record, and whether that is a header."""
    first = next(index for index, record in enumerate(records) if not record.blank)
    if options.skip_rows is not None:
        return first, options.header is not False
    markers = Markers.of(options, typed=False)
    body = [record.cells for record in records if len(record.cells) == width and not record.blank]
    numeric, body = headers.numeric_indices(body, markers), body[len(body) // 2 :][:50]
    used = sum(bool(present(column, markers)) for column in zip(*body, strict=True))

    def numbers_and_words(record: Record) -> tuple[int, int]:
        shift = width - len(record.cells)
        cells = present([record.cells[index - shift] for index in numeric if index >= shift], markers)
        return (count := sum(map(is_number, cells))), len(cells) - count

    def is_data(record: Record) -> bool:
        if len(record.cells) != width or record.comment:
            return False
        count, words = numbers_and_words(record)
        return count > 0 and words == 0

    def filled(record: Record) -> int:
        # The first name may be blank: that is how R and pandas head their row names.
        return 1 + sum(bool(cell.strip(BLANKS)) for cell in record.cells[1:])

    data = next((index for index, record in enumerate(records) if is_data(record)), None)
    above = [
        index
        for index, record in enumerate(records[:data])
        if not record.blank and 2 * filled(record) > used and abs(len(record.cells) - width) <= max(1, width - used)
    ]
    if options.header is False:
        return next((index for index in above if len(records[index].cells) == width), data or first), False
    above = [index for index in above if not records[index].comment] or above[-1:]
    if data is not None:
        above = [index for index in above if numbers_and_words(records[index])[0] == 0] or above
        # Details of an export stand apart from the table, above an empty row.
        gaps = [index for index in range(above[-1] if above else 0) if records[index].blank]
        above = [index for index in above if index > max(gaps, default=-1)]
    else:
        above = above[:5]
    numbered = data is not None and headers.is_numbered(records[data].cells, body, numeric)
    years = data is not None and numbered and headers.is_year(records[data].cells[numeric[0]])
    if data is not None and years and all(filled(records[index]) < filled(records[data]) for index in above):
        # What stands above a row of years, with fewer cells, is a title.
        return data, True
    if above or data is None:
        index = max(above, key=lambda index: min(filled(records[index]), used), default=first)
        if data is None and options.header is None:
            below = [record.cells for record in records[index + 1 :] if len(record.cells) == width]
            recurring, telling = headers.recurring(records[index].cells, below)
            return index, 2 * recurring <= telling
        return index, True
    if data > 0 and filled(records[data - 1]) > 1 and not records[data - 1].comment:
        return data - 1, True
    return data, bool(options.header) or numbered


def _fit_header(record: Record, width: int, sample: Sequence[list[str]], hidden: int, label: str) -> list[str]:
    names = [tidy(cell) for cell in record.cells]
    if record.comment and record.cells[0].startswith("# "):
        names[0] = names[0][1:].strip(BLANKS)
    elif names[0] == "#" and len(names) == width + 1:
        names.pop(0)
    while len(names) > width and not names[-1]:
        names.pop()
    if len(names) < width and not any(cell.strip(BLANKS) for row in sample for cell in row[len(names) :]):
        names += [""] * (width - len(names))
    elif len(names) == width - 1 and len(names) > 1 and len({row[0] for row in sample}) == len(sample) > 1:
        # R's write.table gives row names no heading.
        names.insert(0, "")
    if len(names) != width:
        raise InputError(
            f"The header on line {hidden + record.line + 1} of {format_path(label)} has "
            f"{counted(len(names), 'field')}, but the rows below have {width}. Correct the file, or set --delimiter "
            "or --skip-rows."
        )
    return names
