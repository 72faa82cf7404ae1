"""Sheets with totals, hidden cells, merged headings and times. Run this file to have LibreOffice compute and save them.

Every sheet holds the rows of DATA. Its first column is B, so that no reader can take the columns to start at A.
"""

import subprocess
import tempfile
from pathlib import Path

import xlsxwriter

DATA = {"g": ["a", "a", "a", "b", "b", "c"], "x": [1.5, 2, 4, 3, 8, 6], "y": [2.5, 1, 5, 4, 9, 7]}
ROWS = list(zip(*DATA.values(), strict=True))
TIMES = [0.0625, 0.5, 1, 1.25, -0.25, 0]
# As days since 1899-12-30.
DATES = [-18_198, -1.5, 45_000, 36_526.25, -100_000, 100]


def write(sheet, rows, top=0):
    for row, cells in enumerate(rows, top):
        for column, cell in enumerate(cells, 1):
            if str(cell).startswith("="):
                # Without a stored result, LibreOffice computes one.
                sheet.write_formula(row, column, cell, None, "")
            else:
                sheet.write(row, column, cell)
    return sheet


def build(path):
    with xlsxwriter.Workbook(path) as book:

        def sheet(name, rows, top=0):
            return write(book.add_worksheet(name), rows, top)

        def totals(label, formula):
            return [label, *(formula.replace("?", column) for column in "CD")]

        sheet("averages", [DATA, *ROWS, totals(None, "=ROUND(AVERAGE(?$2:?$7),2)"), totals("SD", "=STDEV(?2:?7)")])
        sheet("above", [DATA, totals("overall", "=SUM(?3:?8)"), *ROWS])
        first, second, third = (totals("sum", f"=SUBTOTAL(9,{area})") for area in ("?2:?4", "?6:?7", "?9:?9"))
        sheet("subtotals", [DATA, *ROWS[:3], first, *ROWS[3:5], second, ROWS[5], third, totals(None, "=?5+?8+?10")])
        table = sheet("table", ROWS, 1)
        table.add_table("B1:D8", {"name": "Trial", "total_row": True, "columns": [{"header": name} for name in DATA]})
        write(table, [[None, "=SUBTOTAL(109,Trial[x])", "=SUBTOTAL(101,Trial[y])"]], 7)

        linked = [[g, f"=SUM(averages!C{row}:C{row})", f"=averages!D{row}"] for row, g in enumerate(DATA["g"], 2)]
        sheet("linked", [DATA, *linked])
        sheet("running", [["n", "y"], *([f"=MAX(B$1:B{row})+1", f"={y}"] for row, y in enumerate(DATA["y"], 1))])
        sheet("filled", [DATA, *ROWS[:3], ["b", "=AVERAGE(C3:C4)", 4], *ROWS[4:]])

        hidden = sheet("hidden", [[*DATA, "helper"], *([*row, row[1] ** 2] for row in ROWS)])
        hidden.set_column("E:E", options={"hidden": True})
        hidden.set_row(3, options={"hidden": True})
        sheet("errors", [DATA, *ROWS[:4], ["b", "=1/0", 9], ["c", "=NA()", 7]])

        for name, names in (("heading", ["x", "y"]), ("years", [2023, 2024])):
            heading = sheet(name, [["A title"], [], [], [None, *names], *ROWS])
            heading.merge_range("B3:B4", "g")
            heading.merge_range("C3:D3", "Measured")
        wide = sheet("wide", [[], [None, None, None, "u", "v"], *([*row, 1, 2] for row in ROWS)])
        for column, name in zip("BCD", DATA, strict=True):
            wide.merge_range(f"{column}1:{column}2", name)
        wide.merge_range("E1:F1", "Others")
        sheet("units", [[None, "x", "y"], [None, "kg", "cm"], *ROWS]).merge_range("B1:B2", "g")

        times = sheet("times", [["clock", "duration", "day"]])
        for column, (values, shown) in enumerate([(TIMES, "h:mm"), (TIMES, "[h]:mm"), (DATES, "yyyy-mm-dd hh:mm")], 1):
            times.write_column(1, column, values, book.add_format({"num_format": shown}))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        build(draft := Path(folder) / "sheets.xlsx")
        for kind in ("xlsx", "xls", "ods"):
            subprocess.run(
                ["soffice", "--headless", "--convert-to", kind, draft], cwd=Path(__file__).parent, check=True
            )
