"""A tariff for people: as a page, and as a workbook."""

from __future__ import annotations

import datetime
import io
import re
from collections.abc import Sequence
from itertools import groupby
from typing import Any

from srb_cli.report.escaping import visible
from srb_cli.report.finding_pages import amount, describe_rows, headings
from srb_cli.report.page import Page, number, percent
from srb_cli.results.findings import Relativity, TariffDocument

LONGEST_SHEET_NAME, WIDEST_GRID = 31, 1000


def tables_of(found: TariffDocument) -> list[list[Relativity]]:
    return [list(rows) for _, rows in groupby(found.relativities, lambda row: tuple(row.levels))]


def how_to_use(found: TariffDocument) -> str:
    offsets = f", times exp({' + '.join(found.offsets)})" if found.offsets else ""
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
    heading, figure = book.add_format({"bold": True, "bottom": 1}), book.add_format({"num_format": "0.0000"})
    exposure, ends = book.add_format({"num_format": "#,##0.0"}), headings(found.level)[2:]
    plain = book.add_format({"align": "left"})

    sheet = book.add_worksheet("Base")
    lines: list[Sequence[str | float | None]] = [
        [f"Tariff for {found.model.response}", None],
        ["Base rate", found.base],
        *zip(ends, (found.base_ci_low, found.base_ci_high), strict=True),
        ["Exposure", found.exposure],
        ["Rows", found.data.rows_used],
        ["Use", how_to_use(found)],
        *(["Warning", each.message] for each in found.warnings),
        *(["Note", each.message] for each in found.notes),
        [],
        ["Factor", "Base level"],
        *found.base_levels.items(),
    ]
    for row, line in enumerate(lines):
        _write_cells(
            sheet, row, 0, line, [heading if row in (0, len(lines) - len(found.base_levels) - 1) else plain] * 2
        )
    sheet.set_column(0, 1, min(max(28, *(len(name) + 2 for name in [*found.base_levels, ""])), 60))

    taken = {"base", "history"}
    for table in tables_of(found):
        sheet, names = book.add_worksheet(_sheet_name(" x ".join(table[0].levels), taken)), list(table[0].levels)
        _write_cells(sheet, 0, 0, [*names, "Exposure", "Relativity", *ends], [heading] * (len(names) + 4))
        for row, each in enumerate(table, start=1):
            cells = [*each.levels.values(), each.exposure, each.relativity, each.ci_low, each.ci_high]
            _write_cells(sheet, row, 0, cells, [*[plain] * len(names), exposure, *[figure] * 3])
        sheet.freeze_panes(1, 0)
        sheet.set_column(0, len(names) + 3, 12)
        for column, name in enumerate(names):
            sheet.set_column(
                column, column, min(max(10, len(name), *(len(str(each.levels[name])) for each in table)) + 2, 60)
            )
        across = list(dict.fromkeys(each.levels[names[-1]] for each in table))
        if len(names) == 2 and len(across) <= WIDEST_GRID:
            _write_cells(sheet, 0, 7, ["Relativity", *across], [heading] * (len(across) + 1))
            for row, start in enumerate(range(0, len(table), len(across)), start=1):
                cells = [
                    table[start].levels[names[0]],
                    *(each.relativity for each in table[start : start + len(across)]),
                ]
                _write_cells(sheet, row, 7, cells, [plain, *[figure] * len(across)])
            sheet.set_column(7, 7 + len(across), 12)
    book.close()
    return file.getvalue()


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
