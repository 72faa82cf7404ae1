"""A tariff for people: as a page, and as a workbook."""

from __future__ import annotations

import datetime
import io
import re
from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import Any

from srb_cli.report.formats.escaping import visible
from srb_cli.report.formats.page import Page, number, percent
from srb_cli.report.text.findings import amount, describe_rows, headings
from srb_cli.results.findings import Relativity, TariffDocument

LONGEST_SHEET_NAME, WIDEST_GRID = 31, 1000
STYLES = {
    "heading": {"bold": True, "bottom": 1},
    "over figures": {"bold": True, "bottom": 1, "align": "right"},
    "about": {"align": "left", "valign": "top", "text_wrap": True, "num_format": "#,##0.0#####"},
    "level": {"align": "left"},
    "exposure": {"num_format": "#,##0.0"},
    "ratio": {"num_format": "0.0000"},
}


def tables_of(found: TariffDocument) -> list[list[Relativity]]:
    return [list(rows) for _, rows in groupby(found.relativities, lambda row: tuple(row.levels))]


def how_to_use(found: TariffDocument) -> str:
    parts = [
        match[1] if (match := re.fullmatch(r"log\(([^()]*)\)", each)) else f"exp({each})" for each in found.offsets
    ]
    offsets = "".join(f", times {part}" for part in parts)
    return f"A row's prediction is the base rate times its relativity in each table{offsets}."


def write_tariff(page: Page, found: TariffDocument) -> None:
    page.say(f"Tariff for {found.model.response}", "bold")
    describe_rows(page, found.data)
    ends = f"{number(found.base_ci_low)} to {number(found.base_ci_high)}"
    page.say(f"{number(found.base, 6)} ({percent(found.level)} interval {ends})", label="Base rate")
    page.say(how_to_use(found), label="Use")
    for table in tables_of(found):
        page.gap()
        rows = [
            [row.level, amount(row.exposure), *map(number, (row.relativity, row.ci_low, row.ci_high))] for row in table
        ]
        marks = ["base" * (row.level == found.base_levels.get(row.variable)) for row in table]
        page.table(
            [table[0].variable, "Exposure", "Relativity", *headings(found.level)[2:]], rows, marks=marks * any(marks)
        )


def to_workbook(found: TariffDocument) -> bytes:
    """A sheet for the base rate, and one for each table. A two-way table is also laid out as a grid."""
    import xlsxwriter  # type: ignore[import-untyped]

    book = xlsxwriter.Workbook(file := io.BytesIO(), {"in_memory": True})
    # A fixed date makes the same tariff the same bytes.
    book.set_properties({"created": datetime.datetime(2000, 1, 1)})
    styles = {name: book.add_format(style) for name, style in STYLES.items()}
    _write_base(book.add_worksheet("Base"), found, styles)
    taken = {"base", "history"}
    for table in tables_of(found):
        _write_table(book.add_worksheet(_sheet_name(" x ".join(table[0].levels), taken)), table, found.level, styles)
    for sheet in book.worksheets():
        sheet.fit_to_pages(1, 0)
    book.close()
    return file.getvalue()


def _write_base(sheet: Any, found: TariffDocument, styles: Mapping[str, Any]) -> None:
    figures = found.base, found.base_ci_low, found.base_ci_high, found.exposure
    lines: list[tuple[str, str | float | None]] = [
        *zip(("Base rate", *headings(found.level)[2:], "Exposure"), figures, strict=True),
        ("Rows", f"{found.data.rows_used:,}"),
        ("Use", how_to_use(found)),
        *(("Warning", each.message) for each in found.warnings),
        *(("Note", each.message) for each in found.notes),
    ]
    for start, heading, part in (
        (0, ("Tariff for", found.model.response), lines),
        (len(lines) + 2, ("Factor", "Base level"), found.base_levels.items()),
    ):
        _write_cells(sheet, start, 0, heading, [styles["heading"]] * 2)
        for row, line in enumerate(part, start=start + 1):
            _write_cells(sheet, row, 0, line, [styles["about"]] * 2)
    sheet.set_column(0, 0, 32)
    sheet.set_column(1, 1, 80)


def _write_table(sheet: Any, table: Sequence[Relativity], level: float, styles: Mapping[str, Any]) -> None:
    names, titles = list(table[0].levels), ["Exposure", "Relativity", *headings(level)[2:]]
    _write_cells(sheet, 0, 0, [*names, *titles], [*[styles["heading"]] * len(names), *[styles["over figures"]] * 4])
    for row, each in enumerate(table, start=1):
        cells = [*each.levels.values(), each.exposure, each.relativity, each.ci_low, each.ci_high]
        _write_cells(
            sheet, row, 0, cells, [*[styles["level"]] * len(names), styles["exposure"], *[styles["ratio"]] * 3]
        )
    across = list(dict.fromkeys(each.levels[names[-1]] for each in table))
    if len(names) == 2 and len(across) <= WIDEST_GRID:
        corner = len(names) + len(titles) + 1
        _write_cells(
            sheet, 0, corner, ["Relativity", *across], [styles["heading"], *[styles["over figures"]] * len(across)]
        )
        for row, start in enumerate(range(0, len(table), len(across)), start=1):
            cells = [table[start].levels[names[0]], *(each.relativity for each in table[start : start + len(across)])]
            _write_cells(sheet, row, corner, cells, [styles["level"], *[styles["ratio"]] * len(across)])
    sheet.freeze_panes(1, 0)
    sheet.set_column(len(names), len(names) + len(titles) + 1 + min(len(across), WIDEST_GRID), 12)
    for column, name in enumerate(names):
        longest = max(len(name), *(len(str(each.levels[name])) for each in table))
        sheet.set_column(column, column, min(longest + 4, 60))


def _write_cells(sheet: Any, row: int, first: int, cells: Sequence[str | float | None], formats: Sequence[Any]) -> None:
    """Text is stored as text, so that no spreadsheet takes it for a formula, a link or a number."""
    for column, (cell, style) in enumerate(zip(cells, formats, strict=False), start=first):
        if isinstance(cell, str) and cell.startswith("<r>"):
            # XlsxWriter would copy this into the file as markup, unless it comes in parts.
            sheet.write_rich_string(row, column, "<", "r", visible(cell[2:]), style)
        elif isinstance(cell, str):
            sheet.write_string(row, column, visible(cell), style)
        elif cell is not None:
            sheet.write_number(row, column, cell, style)


def _sheet_name(text: str, taken: set[str]) -> str:
    """As near to the text as Excel allows, and unlike those `taken`, to which it is added."""
    name, copies = (stem := re.sub(r"[\[\]:*?/\\']", "_", visible(text))[:LONGEST_SHEET_NAME]), 1
    while name.lower() in taken:
        ending = f" {(copies := copies + 1)}"
        name = stem[: LONGEST_SHEET_NAME - len(ending)] + ending
    taken.add(name.lower())
    return name
