"""Whether a row at the top of a text table holds names, units or data."""

import re
from collections.abc import Collection, Sequence
from itertools import pairwise

from srb_cli.tables.numbers import is_number
from srb_cli.tables.text.cells import present
from srb_cli.tables.text.dates import is_date
from srb_cli.tables.words import BLANKS, Markers

Rows = Sequence[list[str]]


def numeric_indices(rows: Rows, markers: Markers) -> list[int]:
    """The columns that hold mostly numbers, going by rows from the middle, away from titles and footers."""
    columns = [present(column, markers) for column in zip(*rows[len(rows) // 2 :][:50], strict=True)]
    return [index for index, cells in enumerate(columns) if 2 * sum(map(is_number, cells)) > len(cells)]


def is_year(cell: str) -> bool:
    return re.fullmatch(r"\s*(1[89]|2[01])[0-9]{2}\s*", cell) is not None


def is_numbered(cells: list[str], body: Rows, numeric: Sequence[int]) -> bool:
    """pandas heads unnamed columns 0, 1, 2; a table of years is headed 2019, 2021."""
    counting = [int(cell) for cell in cells[1:] if re.fullmatch("[0-9]{1,4}", cell)]
    if (
        counting
        and counting == list(range(counting[0], counting[0] + len(cells) - 1))
        and (cells[0], counting[0]) in (("0", 1), ("", 0))
    ):
        return len(cells) > 2 or not all(cell.isdigit() for row in body for cell in row)
    years = [int(cells[index]) for index in numeric if is_year(cells[index])]
    body = [row for row in body if row is not cells]
    if not years or len(years) < len(numeric) or len(set(years)) < len(years):
        return False
    if all(5 * sum(is_year(row[index]) for row in body) > len(body) for index in numeric):
        # Such as the first and last year of each row, or prices of that size, unless they go in even steps.
        return len(years) > 2 and len({later - year for year, later in pairwise(years)}) == 1
    if len(years) > 1:
        return True
    # One number may be a year by chance, but hardly above a column in which none is whole.
    return len(cells) > 1 and 4 * sum(row[numeric[0]].strip(BLANKS).isdigit() for row in body) < len(body)


def recurring(cells: list[str], rows: Rows) -> tuple[int, int]:
    """Evidence that `cells` are data: how many recur below, and how many columns repeat their values enough to tell."""
    # A header that is repeated, where files were joined, recurs as a whole and only now and then.
    others = [row for row in rows if row != cells]
    rows = others if 10 * (len(rows) - len(others)) < len(rows) else rows
    signs = []
    for cell, column in zip(cells, zip(*rows, strict=True), strict=False):
        values = {value.strip(BLANKS) for value in column} - {""}
        if values and all(map(is_date, values)):
            signs.append(is_date(cell.strip(BLANKS)))
        elif values and 2 * len(values) <= len(column):
            signs.append(cell.strip(BLANKS) in values)
    return sum(signs), len(signs)


def is_subheading(cells: list[str], below: Rows, numeric: Collection[int], markers: Markers) -> bool:
    """Units or labels: words above the numbers. A mistyped first row, which looks like the rest, is not."""
    found = present([cells[index] for index in numeric], markers)
    if not found or any(map(is_number, found)) or all(re.match(r"[-+<>~≤≥= ]*\.?[0-9]", cell) for cell in found):
        return False
    labels = [index for index, cell in enumerate(cells) if index not in numeric and cell.strip(BLANKS)]
    return not any(cells[index] == row[index] for index in labels for row in below if row != cells)
