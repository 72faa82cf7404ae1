"""What all the pieces of one text file share, and the errors that both of its parsers raise."""

from collections.abc import Sequence

from srb_cli.common import limits
from srb_cli.common.classes import structure
from srb_cli.common.errors import InputError, format_path
from srb_cli.common.resources import format_size
from srb_cli.tables.numbers import is_number
from srb_cli.tables.text.cells import Style
from srb_cli.tables.words import BLANKS, Markers


@structure
class TextLayout:
    label: str
    delimiter: str
    names: tuple[str, ...]
    styles: dict[str, Style]
    markers: Markers
    # The sample's commonest missing-value marker: polars takes only one for a column.
    usual_marker: str | None
    # The indices of the columns that hold mostly numbers.
    numeric: tuple[int, ...]
    # The header's line as it is written, or nothing.
    heading: bytes

    def swallows_rows(self, cells: Sequence[str]) -> bool:
        """Whether a value of several lines is really whole rows between two lone quotes, such as ditto marks."""
        split = None if self.delimiter == " " else self.delimiter

        def is_row(row: Sequence[str]) -> bool:
            values = [row[index].strip(BLANKS) for index in self.numeric] if len(row) == len(cells) else None
            return values is not None and all(
                cell in self.markers.in_numbers or is_number(cell.strip('"') or "0") for cell in values
            )

        for index, cell in enumerate(cells):
            if "\n" in cell:
                rows = [line.split(split) for line in f'"{cell}"'.split("\n") if line.strip(BLANKS)]
                rows[0], rows[-1] = [*cells[:index], *rows[0]], [*rows[-1], *cells[index + 1 :]]
                # With no numbers to go by, an address of two lines could fit by chance.
                telling = bool(self.numeric) or len(rows) > 3 or rows[0][index].strip(BLANKS) == '"'
                if telling and is_row(rows[0]) and is_row(rows[-1]) and 4 * sum(map(is_row, rows)) > 3 * len(rows):
                    return True
        return False


def lone_quotes(location: str, lines: int) -> InputError:
    return InputError(
        f"Two lone quotes join {lines:,} rows into one value, from {location}. Remove them, or write a quote that "
        'stands for itself as """".'
    )


def line_too_long(label: str) -> InputError:
    return InputError(
        f"{format_path(label)} has a line longer than the limit of {format_size(limits.LINE_BYTES)}. "
        "Check that it is a table, with a row to a line."
    )
