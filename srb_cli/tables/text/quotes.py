"""Tells a value of several lines from rows that lie between two lone quotes, such as ditto marks."""

from collections.abc import Collection, Sequence

from srb_cli.common.errors import InputError
from srb_cli.tables.numbers import is_number
from srb_cli.tables.words import BLANKS, Markers


def swallows_rows(cells: Sequence[str], delimiter: str, numeric: Collection[int], markers: Markers) -> bool:
    """Whether the record's lines, with the quotes taken as text, would each be a row of the table."""
    split = None if delimiter == " " else delimiter

    def is_row(row: Sequence[str]) -> bool:
        values = [row[place].strip(BLANKS) for place in numeric] if len(row) == len(cells) else None
        return values is not None and all(
            cell in markers.in_numbers or is_number(cell.strip('"') or "0") for cell in values
        )

    for place, cell in enumerate(cells):
        if "\n" in cell:
            rows = [line.split(split) for line in f'"{cell}"'.split("\n") if line.strip(BLANKS)]
            rows[0], rows[-1] = [*cells[:place], *rows[0]], [*rows[-1], *cells[place + 1 :]]
            # With no numbers to go by, an address of two lines could fit by chance.
            telling = bool(numeric) or len(rows) > 3 or rows[0][place].strip(BLANKS) == '"'
            if telling and is_row(rows[0]) and is_row(rows[-1]) and 4 * sum(map(is_row, rows)) > 3 * len(rows):
                return True
    return False


def lone_quotes(place: str, lines: int) -> InputError:
    return InputError(
        f"Two lone quotes join {lines:,} rows into one value, from {place}. Remove them, or write a quote that "
        'stands for itself as """".'
    )
