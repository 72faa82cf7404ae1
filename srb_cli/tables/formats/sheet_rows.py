"""The rows of a sheet, from the workbook library's cells to those of a text table."""

import csv
import datetime
import io
import re
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import Any

from srb_cli.common.arrays import LARGEST_WHOLE
from srb_cli.common.options import ReadOptions
from srb_cli.tables.formats.sheet_markup import Cell
from srb_cli.tables.text import dialect

Row = list[Any]
DAY = datetime.timedelta(days=1)
# How an ods file writes a duration. The library passes one of a day or more on as text.
ODS_DURATION = re.compile(r"(-?)PT([0-9]+)H([0-9]+)M([0-9.]+)S")
# A column holds times unless some serial number in it reaches this many days.
LONGEST_TIME = 366
MAX_HEADING_ROWS = 4


def write_csv(rows: Iterable[Row], text: io.TextIOBase, decimal: str) -> None:
    def spell(cell: Any) -> str:
        if isinstance(cell, float):
            whole = cell.is_integer() and abs(cell) < LARGEST_WHOLE
            return str(int(cell)) if whole else repr(cell).replace(".", decimal)
        if isinstance(cell, str):
            if "PT" in cell and (duration := ODS_DURATION.fullmatch(cell)):
                hours, minutes, seconds = (float(duration[1] + part) for part in duration.groups()[1:])
                return spell(datetime.timedelta(hours=hours, minutes=minutes, seconds=seconds))
            # With a line to each row, the line in a message is the row of the sheet.
            return " ".join(cell.splitlines())
        if isinstance(cell, datetime.time):
            return spell(datetime.datetime.combine(datetime.date.min, cell) - datetime.datetime.min)
        return spell(cell / DAY) if isinstance(cell, datetime.timedelta) else str(cell).upper()

    csv.writer(text, lineterminator="\n").writerows(map(spell, row) for row in rows)


def with_true_times(
    rows: Callable[[], Iterator[Row]], serials: Callable[[], Iterator[Row]], from_1904: bool
) -> Iterator[Row]:
    """The rows, with times as numbers of days and with early dates restored.

    Excel stores both as serial numbers. The library takes any serial below 1 for a time of day, which loses a date
    before 1900, and any other for a date, which turns 25:00 into 1 January 1900. `serials` gives the rows as stored.
    """
    timed_rows = (row for row in rows() if datetime.time in map(type, row))
    timed = {column for row in timed_rows for column, cell in enumerate(row) if type(cell) is datetime.time}
    if not timed:
        yield from rows()
        return
    epoch = datetime.datetime(1904, 1, 1) if from_1904 else datetime.datetime(1899, 12, 30)

    def stored(row: Row, numbers: Row) -> dict[int, float]:
        return {
            column: numbers[column]
            for column in timed
            if isinstance(row[column], datetime.time | datetime.date) and isinstance(numbers[column], int | float)
        }

    dated = {
        column
        for pair in zip(rows(), serials(), strict=True)
        for column, serial in stored(*pair).items()
        if abs(serial) >= LONGEST_TIME
    }
    for row, numbers in zip(rows(), serials(), strict=True):
        for column, serial in stored(row, numbers).items():
            if column not in dated:
                row[column] = float(serial)
            elif serial < 0:
                row[column] = epoch + serial * DAY
        yield row


def with_flat_heading(
    rows: Iterator[Row], merged: list[tuple[Cell, Cell]], options: ReadOptions, label: str
) -> Iterator[Row]:
    """The rows, with a heading that is merged over several of them gathered in the last one."""
    head = list(islice(rows, dialect.SAMPLE_ROWS))
    write_csv(head, text := io.StringIO(), options.decimal or ".")
    found = dialect.detect(io.StringIO(text.getvalue()).readlines(), options, label, whole=True)
    # The cells that head a group of columns.
    groups = {first for first, last in merged if first[1] < last[1]}
    tall = [
        (top, bottom)
        for (top, left), (bottom, _) in merged
        if top <= found.header_line <= bottom < min(top + MAX_HEADING_ROWS, len(head))
        and 0 <= left < len(head[top])
        and head[top][left] != ""
        # Names such as years pass for data, but not below the heading of a group.
        and (bottom < found.first_data_line or any(row == top for row, _ in groups))
    ]
    if tall and found.header:
        block = range(min(tall)[0], max(bottom for _, bottom in tall) + 1)
        names = []
        for column in range(len(head[0])):
            filled = [row for row in (found.header_line, *block) if head[row][column] != ""]
            names.append(head[min(filled, key=lambda row: (row, column) in groups)][column] if filled else "")
        head[block.start : block.stop] = [*([""] * len(names) for _ in block[1:]), names]
    yield from head
    yield from rows
