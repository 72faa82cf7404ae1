"""Dates and times written as text."""

from __future__ import annotations

import re
from collections.abc import Sequence

from srb_cli.common.deferred import pl

MICROSECONDS_PER_DAY = 86_400e6
MONTH = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}"
YEAR = r"(?:[0-9]{4}|[0-9]{2})"
DAY = (
    r"[0-9]{4}[-/][0-9]{1,2}[-/][0-9]{1,2}"
    rf"|[0-9]{{1,2}}/[0-9]{{1,2}}/{YEAR}|[0-9]{{1,2}}-[0-9]{{1,2}}-[0-9]{{4}}|[0-9]{{1,2}}\.[0-9]{{1,2}}\.[0-9]{{4}}"
    rf"|[0-9]{{2}}\.[0-9]{{2}}\.[0-9]{{2}}|[0-9]{{1,2}}[- ]?{MONTH}[- ]?{YEAR}|{MONTH} [0-9]{{1,2}},? [0-9]{{4}}"
)
STAMP = (
    rf"^(?P<day>{DAY})"
    r"(?:[T ](?P<hour>[01]?[0-9]|2[0-3]):(?P<minute>[0-5][0-9])(?::(?P<second>[0-6][0-9](?:\.[0-9]+)?))?"
    r" ?(?P<half>[AaPp][Mm])? ?(?:Z|UTC|(?P<side>[-+])(?P<zone_hour>[0-9]{2}):?(?P<zone_minute>[0-9]{2})?)?)?$"
)
YEAR_FIRST = ("%Y-%m-%d", "%Y/%m/%d")
# Two-digit years come first, or '24' would be read as the year 24.
NAMED = ("%d-%b-%y", "%d-%b-%Y", "%d %b %y", "%d %b %Y", "%d%b%Y", "%d %B %Y", "%b %d, %Y", "%B %d, %Y", "%b %d %Y")
DOTTED = ("%d.%m.%y", "%d.%m.%Y")
ORDERED = {True: ("%d/%m/%y", "%d/%m/%Y", "%d-%m-%Y"), False: ("%m/%d/%y", "%m/%d/%Y", "%m-%d-%Y")}


def is_date(cell: str) -> bool:
    return re.match(STAMP, cell) is not None


def has_short_year(cell: str) -> bool:
    return (match := re.match(STAMP, cell)) is not None and not re.search("[0-9]{4}", match["day"])


def short_years(cells: pl.Series) -> pl.Series:
    if not (doubtful := ~cells.str.contains(r"^[^:]*[0-9]{4}")).any():
        return doubtful
    return ~cells.str.extract(STAMP, 1).str.contains("[0-9]{4}")


def needs_order(cell: str) -> bool:
    return re.match(r"[0-9]{1,2}[-/][0-9]", cell) is not None


def proven_day_first(cells: Sequence[str]) -> bool | None:
    """Whether 01/02/2024 is in February, going by cells that can be read in one way only."""
    pairs = [re.findall("[0-9]+", cell)[:2] for cell in cells if needs_order(cell)]
    day_first, month_first = (any(int(pair[index]) > 12 for pair in pairs) for index in (0, 1))
    return None if day_first == month_first else day_first


def parse_dates(cells: pl.Series, day_first: bool | None) -> pl.Series:
    """Trimmed cells to times in UTC, null where a cell is no date or its order is unknown."""
    parts = cells.str.extract_groups(STAMP).struct.unnest()
    days = pl.Series(dtype=pl.Date).extend_constant(None, len(cells))
    for pattern in (*YEAR_FIRST, *DOTTED, *(() if day_first is None else ORDERED[day_first]), *NAMED):
        if days.null_count() == parts["day"].null_count():
            break
        fitting = parts["day"].str.contains("^[0-9]{4}") == (pattern in YEAR_FIRST)
        days = days.fill_null(parts["day"].set(~fitting.fill_null(True), None).str.to_date(pattern, strict=False))

    def number(name: str) -> pl.Expr:
        return pl.col(name).cast(pl.Float64).fill_null(0)

    afternoon = pl.col("half").str.to_lowercase() == "pm"
    hour = pl.when(afternoon.is_null()).then(number("hour")).otherwise(number("hour") % 12 + 12 * afternoon)
    zone = (60 * number("zone_hour") + number("zone_minute")) * pl.when(pl.col("side") == "-").then(-1).otherwise(1)
    seconds = 60 * (60 * hour + number("minute") - zone) + number("second")
    return days.cast(pl.Datetime("us")) + parts.select((seconds * 1e6).round().cast(pl.Int64)).to_series().cast(
        pl.Duration("us")
    )


def in_days(times: pl.Series) -> pl.Series:
    """Days since 1970-01-01, as R counts them."""
    return times.to_physical().cast(pl.Float64) / MICROSECONDS_PER_DAY
