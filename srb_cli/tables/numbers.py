"""Numbers as people write them: decimal commas, grouped digits, signs, percents and currencies."""

from __future__ import annotations

import re
from collections.abc import Iterable

from srb_cli.common.deferred import pl

PLAIN = r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
INFINITE = r"[-+]?(?i:inf|infinity)"
CURRENCIES = ("US$", "R$", "A$", "C$", *"$€£¥₹₩₽₺₪", "USD", "EUR", "GBP", "CHF", "JPY", "kr.", "kr", "zł")
CURRENCY = f"(?:{'|'.join(map(re.escape, CURRENCIES))})"
DECORATED = (
    rf"^(?P<open>\()?(?P<sign>[-+])? ?(?:{CURRENCY} *(?P<inner>[-+(])? ?)?"
    r"(?P<digits>[.,]?[0-9](?:[0-9.,' ]*[0-9])?\.?)(?P<exponent>[eE][-+]?[0-9]+)?"
    rf" ?(?:{CURRENCY}|(?P<percent>%))? ?(?P<minus>-)?(?P<close>\))?$"
)
# How a spreadsheet's accounting format writes 0.
DASH_FOR_ZERO = rf"^(?:{CURRENCY} *-|- *{CURRENCY})$"
LOOK_ALIKES = {"\u2212": "-", "\u2013": "-", "\u2019": "'", "\u00a0": " ", "\u202f": " ", "\u2009": " "}


def _digits_pattern(decimal: str) -> str:
    mark, group = re.escape(decimal), "," if decimal == "." else r"\."
    grouped = "|".join(rf"[1-9][0-9]{{0,2}}(?:{separator}[0-9]{{3}})+" for separator in (group, "'", " "))
    lakhs = rf"[1-9][0-9]?(?:{group}[0-9]{{2}})+{group}[0-9]{{3}}"
    return rf"^(?:(?:[0-9]+|{grouped}|{lakhs})(?:{mark}[0-9]*)?|{mark}[0-9]+)$"


DIGITS = {decimal: _digits_pattern(decimal) for decimal in ".,"}
TRANSLATION = str.maketrans(LOOK_ALIKES | {chr(code + 0xFEE0): chr(code) for code in range(0x21, 0x7F)})
_PLAIN = re.compile(f"{PLAIN}|{INFINITE}")


def is_plain(cell: str) -> bool:
    return _PLAIN.fullmatch(cell) is not None


def possible_marks(cell: str) -> str:
    """The decimal marks under which a trimmed cell is a number: none, one or both."""
    match = re.match(DECORATED, cell.translate(TRANSLATION))
    if match is None:
        return ".," if is_plain(cell) or re.match(DASH_FOR_ZERO, cell) else ""
    if match["exponent"] and (marks := "".join(mark for mark in ".," if mark in match["digits"])) in (".", ","):
        return marks if match["digits"].count(marks) == 1 else ""
    return "".join(decimal for decimal, pattern in DIGITS.items() if re.match(pattern, match["digits"]))


def is_number(cell: str) -> bool:
    return is_plain(cell) or bool(possible_marks(cell))


def proven_marks(cells: Iterable[str]) -> dict[str, int]:
    """For each decimal mark, how many cells can be read with it alone."""
    marks = [possible_marks(cell) for cell in cells if "." in cell or "," in cell]
    return {mark: marks.count(mark) for mark in ".," if mark in marks}


def parse_numbers(cells: pl.Series, decimal: str | None) -> pl.Series:
    """Trimmed cells to floats, null where a cell is no number. With no mark known, `1,234` is not one."""
    values = cells.cast(pl.Float64, strict=False)
    others = values.is_null() & cells.is_not_null()
    if decimal != ".":
        others |= cells.str.contains(".", literal=True).fill_null(False)
    if decimal == "," and others.any():
        simple = cells.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)
        usable = simple.is_not_null() & ~cells.str.contains(".", literal=True).fill_null(False)
        values, others = simple, others & ~usable
    if others.any():
        values = values.scatter(others.arg_true(), _parse_decorated(cells.filter(others), decimal))
    return values


def _parse_decorated(cells: pl.Series, decimal: str | None) -> pl.Series:
    cells = cells.str.normalize("NFKC").str.replace_many(LOOK_ALIKES).str.replace(DASH_FOR_ZERO, "0")
    parts = cells.str.extract_groups(DECORATED).struct.unnest()
    digits, exponent = pl.col("digits"), pl.col("exponent")

    def read(mark: str) -> pl.Expr:
        bare = digits.str.replace_all(f"[^0-9{mark}]", "").str.replace(",", ".", literal=True)
        grouped_exponent = exponent.is_not_null() & digits.str.contains(f"[^0-9{mark}]")
        value = (bare + exponent.fill_null("")).cast(pl.Float64, strict=False)
        return pl.when(digits.str.contains(DIGITS[mark]) & ~grouped_exponent).then(value)

    if decimal is None:
        point, comma = read("."), read(",")
        value: pl.Expr = pl.when((point == comma).fill_null(True)).then(point.fill_null(comma))
    else:
        value = read(decimal)
    opened = pl.col("open").is_not_null() | pl.col("inner").eq_missing("(")
    minuses = pl.sum_horizontal(opened, *(pl.col(name).eq_missing("-") for name in ("sign", "inner", "minus")))
    value = value * (1 - 2 * minuses.cast(pl.Float64)) / pl.when(pl.col("percent").is_null()).then(1).otherwise(100)
    return parts.select(pl.when((minuses < 2) & (opened == pl.col("close").is_not_null())).then(value)).to_series()
