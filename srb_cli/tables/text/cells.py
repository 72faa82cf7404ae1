"""What kind of value a column of text holds, and its conversion to that kind."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence

from srb_cli.common.classes import structure
from srb_cli.common.deferred import pl
from srb_cli.common.errors import InputError, quoted
from srb_cli.tables import numbers, words
from srb_cli.tables.columns import Coded, Kind
from srb_cli.tables.text import dates
from srb_cli.tables.words import BLANKS, Markers

_ALL_PLAIN = re.compile(rf"(?:(?:{numbers.PLAIN})\n)*+")


@structure
class Style:
    """How a column writes its values. None means that the sample did not tell."""

    decimal: str | None = "."
    # Whether some cell can be read with this decimal mark alone.
    proven: bool = False
    # Whether the mark is only a default, in which case a number with one comma is refused as ambiguous.
    assumed: bool = False
    day_first: bool | None = None
    # Whether polars can parse the sampled cells as they stand.
    plain: bool = True
    # What the sample showed, and the user was told of. Every other row is held to it.
    percents: frozenset[bool] | None = None
    currencies: frozenset[str] | None = None
    short_years: bool = True
    pair: tuple[str, ...] | None = None
    # What the user is told in a note, by topic, and in a warning.
    notes: tuple[tuple[str, str], ...] = ()
    warnings: tuple[str, ...] = ()


def present(cells: Sequence[str], markers: Markers) -> list[str]:
    missing = set(markers.in_numbers)
    return [text for cell in cells if (text := cell.strip(BLANKS)) not in missing]


def all_plain(cells: Sequence[str]) -> bool:
    return _ALL_PLAIN.fullmatch("\n".join([*cells, ""])) is not None


def infer_kind(cells: Sequence[str]) -> Kind:
    """Half of the cells make a column numeric: a stray word is then reported, instead of turning it into levels."""
    if not cells:
        return Kind.EMPTY
    if all_plain(cells):
        return Kind.NUMBER
    distinct = set(cells)
    if words.are_logical({cell.lower() for cell in distinct}):
        return Kind.BOOLEAN
    for kind, fits in ((Kind.NUMBER, numbers.is_number), (Kind.DATE, dates.is_date)):
        fitting = set(filter(fits, distinct))
        if 2 * sum(cell in fitting for cell in cells) >= len(cells) or len(fitting) > max(10, len(distinct) / 2):
            return kind
    return Kind.TEXT


def convert(
    cells: pl.Series, kind: Kind, style: Style, markers: Markers, locate: Callable[[int], str]
) -> pl.Series | Coded:
    """Text to the kind wanted. `locate` gives the file and line of a row, for error messages."""
    if kind == Kind.RAW:
        return cells
    if kind == Kind.TEXT:
        return words.encode_text(cells, markers)
    cells = cells.str.strip_chars(BLANKS)
    cells = words.without(cells, cells.is_in(markers.in_numbers))
    if kind == Kind.DATE:
        values = dates.parse_dates(cells, style.day_first)
    elif kind == Kind.BOOLEAN:
        values = words.parse_booleans(cells, style.pair)
    else:
        values = numbers.parse_numbers(cells, style.decimal)
        if style.assumed and style.decimal:
            values = words.without(values, cells.str.contains(r"^[^,.]*,[^,.]*$"))
    if values.null_count() > cells.null_count():
        row = int((values.is_null() & cells.is_not_null()).arg_true()[0])
        if cells[row] == cells.name:
            raise repeated_header(locate(row))
        raise InputError(f"Column {quoted(cells.name)}, {locate(row)}: {_explain_failure(cells[row], kind, style)}")
    if kind == Kind.NUMBER:
        values = markers.drop_numbers(values)
    if stray := _first_inconsistent(cells, values, kind, style):
        row, fault = stray
        raise InputError(
            f"Column {quoted(cells.name)}, {locate(row)}: {quoted(cells[row])} {fault}. "
            "Write all its values in one way."
        )
    return values.alias(cells.name)


def _first_inconsistent(cells: pl.Series, values: pl.Series, kind: Kind, style: Style) -> tuple[int, str] | None:
    """A value that can be read, but is not on the scale of those that the style was settled from."""
    strays = {}
    if kind == Kind.DATE and not style.short_years:
        strays["has a two-digit year, unlike the first rows"] = dates.short_years(cells)
    if kind == Kind.NUMBER:
        percent = cells.str.contains("[%\uff05]")
        if style.percents != {False} or percent.any():
            # Zeros and markers are the same with the sign or without.
            percent = percent.set(~((values != 0) & values.is_finite()).fill_null(False), None)
            if len(seen := style.percents or set(percent.drop_nulls().head(1))) == 1:
                fault = f"has {'no' if True in seen else 'a'} percent sign, unlike the first rows"
                strays[fault] = percent != min(seen)
        others = [re.escape(sign) for sign in numbers.CURRENCIES if sign not in (style.currencies or ())]
        if others and cells.str.contains("|".join(others)).any():
            signs = cells.str.extract(numbers.CURRENCY, 0)
            known = signs.drop_nulls().head(1) if style.currencies is None else style.currencies
            strays["is in a currency that the first rows are not"] = ~signs.is_in(list(known))
    return next(((int(rows.arg_true()[0]), fault) for fault, rows in strays.items() if rows.any()), None)


def repeated_header(location: str) -> InputError:
    return InputError(f"The header is repeated on {location}. Remove that line, or pass the files apart.")


def _explain_failure(cell: str, kind: Kind, style: Style) -> str:
    if kind == Kind.NUMBER and (marks := numbers.possible_marks(cell)):
        if style.decimal is None or (style.assumed and len(marks) > 1):
            return f"{quoted(cell)} could have a decimal mark or a thousands separator. Pass --decimal , or --decimal ."
        if style.decimal not in marks:
            return (
                f"{quoted(cell)} does not fit the decimal mark '{style.decimal}' that the column is read with. "
                f"Correct the value, or pass --decimal {marks}"
            )
    if kind == Kind.DATE and style.day_first is None and dates.needs_order(cell) and dates.is_date(cell):
        return f"{quoted(cell)} could have the day or the month first. Save the dates as YYYY-MM-DD."
    return (
        f"{quoted(cell)} is not a {kind}, in a column that is read as {kind}s. Correct it, declare it missing with "
        f"--na {quoted(cell)} or, in a fit, treat the column as levels with --categorical."
    )
