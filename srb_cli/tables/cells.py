"""What kind of value a column of text holds, and its conversion to that kind."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping, Sequence

from srb_cli.common.classes import structure
from srb_cli.common.deferred import pl
from srb_cli.common.errors import InputError, listed, quoted
from srb_cli.tables import dates, numbers, words
from srb_cli.tables.columns import Coded, Kind
from srb_cli.tables.words import BLANKS, Markers

_ALL_PLAIN = re.compile(rf"(?:(?:{numbers.PLAIN})\n)*+")


@structure
class Style:
    """How a column writes its values. None means that the sample did not tell."""

    decimal: str | None = "."
    day_first: bool | None = None
    # Whether polars can parse the sampled cells as they stand.
    plain: bool = True
    # What the user is told in a note, and in a warning.
    remarks: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()


def present(cells: Sequence[str], markers: Markers) -> list[str]:
    missing = set(markers.in_numbers)
    return [text for cell in cells if (text := cell.strip(BLANKS)) not in missing]


def all_plain(cells: Sequence[str]) -> bool:
    return _ALL_PLAIN.fullmatch("\n".join([*cells, ""])) is not None


def infer_kind(cells: Sequence[str]) -> Kind:
    """Half is enough to make a number column: its words are then reported, where levels would pass in silence."""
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


def infer_styles(
    samples: Mapping[str, Sequence[str]], kinds: Mapping[str, Kind], decimal: str | None, delimiter: str
) -> dict[str, Style]:
    """A column's own cells settle its decimal mark; failing that its neighbours do, and then the custom of the file."""
    plain = {name: all_plain(cells) for name, cells in samples.items() if kinds[name] == Kind.NUMBER}
    proofs = {name: _decimal_proof(samples[name], plain[name]) for name in plain}
    proven = {max(proof, key=proof.__getitem__) for proof in proofs.values() if proof}
    styles = {}
    for name, cells in samples.items():
        if decimal is not None:
            mark: str | None = decimal
        elif proof := proofs.get(name):
            mark = max(proof, key=proof.__getitem__)
        elif len(proven) == 1:
            mark = min(proven)
        else:
            # Semicolons come from places where a point may group thousands; tabs come from everywhere.
            doubtful = proven or delimiter == ";" or (delimiter != "," and any("," in cell for cell in cells))
            mark = None if doubtful else "."
        remarks = _remarks(cells, mark, plain[name]) if name in plain else ()
        day_first = dates.proven_day_first(cells) if kinds[name] == Kind.DATE else None
        doubts = () if plain.get(name) else tuple(_doubts(cells, kinds[name]))
        styles[name] = Style(mark, day_first, plain.get(name, not cells), remarks, doubts)
    return styles


def _decimal_proof(cells: Sequence[str], plain: bool) -> dict[str, int]:
    if plain:
        return {".": 1} if any("." in cell and numbers.possible_marks(cell) == "." for cell in cells) else {}
    return numbers.proven_marks(cells)


def _remarks(cells: Sequence[str], decimal: str | None, plain: bool) -> tuple[str, ...]:
    remarks = []
    if not plain or decimal == ",":
        group = "." if decimal == "," else ","
        if decimal and (example := next((cell for cell in cells if group in cell and numbers.is_number(cell)), None)):
            remarks.append(f"the '{group}' in {quoted(example)} is read as a thousands separator (see --decimal)")
        if any("%" in cell for cell in cells):
            remarks.append("percentages are read as fractions, 12% as 0.12")
    if example := next((cell for cell in cells if cell[0] == "0" and len(cell) > 1 and cell.isdigit()), None):
        remarks.append(f"{quoted(example)} is read as a number; if it is a code, pass --categorical")
    return tuple(remarks)


def _doubts(cells: Sequence[str], kind: Kind) -> Iterator[str]:
    if kind == Kind.DATE and (example := next(filter(dates.has_short_year, cells), None)):
        yield f"two-digit years, as in {quoted(example)}, are read as 1970 to 2069; for others, save four digits"
    if kind == Kind.NUMBER:
        if len({"%" in cell for cell in cells if re.search("[1-9]", cell)}) > 1:
            yield "only some values have a percent sign, and only those are divided by 100"
        if len(currencies := {sign for cell in cells for sign in re.findall(numbers.CURRENCY, cell)}) > 1:
            yield f"the currencies {listed(sorted(currencies))} are mixed, and are not converted"


def convert(
    cells: pl.Series, kind: Kind, style: Style, markers: Markers, locate: Callable[[int], str]
) -> pl.Series | Coded:
    """Text to the kind wanted. `locate` words the place of a row, for the message about a cell that does not fit."""
    if kind == Kind.RAW:
        return cells
    if kind == Kind.TEXT:
        return words.encode_text(cells, markers)
    cells = cells.str.strip_chars(BLANKS)
    cells = words.without(cells, cells.is_in(markers.in_numbers))
    if kind == Kind.DATE:
        values = dates.parse_dates(cells, style.day_first)
    elif kind == Kind.BOOLEAN:
        values = words.parse_booleans(cells)
    else:
        values = numbers.parse_numbers(cells, style.decimal)
    if values.null_count() > cells.null_count():
        row = int((values.is_null() & cells.is_not_null()).arg_true()[0])
        if cells[row] == cells.name:
            raise InputError(f"The header is repeated on {locate(row)}. Remove that line, or pass the files apart.")
        raise InputError(f"Column {quoted(cells.name)}, {locate(row)}: {_complaint(cells[row], kind, style)}")
    return (markers.drop_numbers(values) if kind == Kind.NUMBER else values).alias(cells.name)


def _complaint(cell: str, kind: Kind, style: Style) -> str:
    if kind == Kind.NUMBER and (marks := numbers.possible_marks(cell)):
        if style.decimal is None:
            return f"{quoted(cell)} could have a decimal mark or a thousands separator. Pass --decimal , or --decimal ."
        if style.decimal not in marks:
            return (
                f"{quoted(cell)} does not fit the decimal mark '{style.decimal}' that the column is read with. "
                f"Mend the value, or pass --decimal {marks}"
            )
    if kind == Kind.DATE and style.day_first is None and dates.needs_order(cell) and dates.is_date(cell):
        return f"{quoted(cell)} could have the day or the month first. Save the dates as YYYY-MM-DD."
    return (
        f"{quoted(cell)} is not a {kind}, in a column that is read as {kind}s. Mend it, declare it missing with "
        f"--na {quoted(cell)} or, in a fit, treat the column as levels with --categorical."
    )
