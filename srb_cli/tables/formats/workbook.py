"""A sheet of a workbook. It is laid out as a text table is, so it is copied to one and read by the same rules."""

import io
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from typing import Any

from srb_cli.common.errors import InputError, counted, format_path, listed, quoted, suggestion
from srb_cli.common.notices import Notices
from srb_cli.common.options import ReadOptions
from srb_cli.common.scratch import Scratch
from srb_cli.tables import detection, names, numbers
from srb_cli.tables.columns import Kind
from srb_cli.tables.formats import sheet_markup, sheet_rows
from srb_cli.tables.formats.sheet_rows import Row
from srb_cli.tables.text.text_file import TextFile
from srb_cli.tables.words import BLANKS

RECOMPUTE = "Have a spreadsheet program recalculate the workbook, and save it again"
# With this fraction of zeros among its formulas, a column is taken never to have been computed.
PLACEHOLDER_FRACTION = 0.9


class Sheet(TextFile):
    from_workbook = True

    def __init__(self, path: str, label: str, options: ReadOptions, scratch: Scratch, notices: Notices) -> None:
        options = replace(options, delimiter=",", encoding=None)
        calamine = detection.library("python_calamine", label, detection.Format.WORKBOOK)
        with _explained(calamine, label):
            sheet, index = _load(calamine, path, label, options.sheet, notices)
        self._markup = markup = sheet_markup.read_markup(path, label, sheet.name, index)
        # The library's rows start at the sheet's first row, but at its first column that holds anything.
        self._left = left = sheet.start[1]
        self._totals: list[int] = []
        # By column: the rows whose formula sums up that column though they stay, and whether each formula gives 0.
        self._stray_totals: dict[int, list[int]] = defaultdict(list)
        self._zeros: dict[int, dict[int, bool]] = defaultdict(dict)

        @cache
        def unformatted() -> Any:
            with _explained(calamine, label):
                book = calamine.CalamineWorkbook.from_filelike(sheet_markup.without_formats(path, label))
                return book.get_sheet_by_index(index)

        rows = sheet_rows.with_true_times(sheet.iter_rows, lambda: unformatted().iter_rows(), markup.from_1904)
        rows = self._without_totals(rows, sheet.height)
        merged = [((a, b - left), (c, d - left)) for (a, b), (c, d) in sheet.merged_cell_ranges or markup.merged]
        if tall := [first[0] for first, last in merged if first[0] < last[0]]:
            rows = sheet_rows.with_flat_heading(rows, merged, options, label)
        with scratch.create() as file, io.TextIOWrapper(file, "utf-8", newline="") as text:
            pointed: dict[int, str | None] = {}
            rows = rows if options.decimal else _watch_points(rows, pointed)
            sheet_rows.write_csv(rows, text, options.decimal or ".")
        super().__init__(file.name, label, options, scratch, notices)
        # The copy's own dialect says nothing of the user's files.
        self.choices |= {"delimiter": None, "encoding": None}
        self.evidence = {name: replace(evidence, decimal=None) for name, evidence in self.evidence.items()}
        self._columns = {name: index for index, name in enumerate(self._layout.names)}
        self._ambiguous = {name: pointed.get(index) for name, index in self._columns.items()}
        hidden = [name for name, index in self._columns.items() if index + left in markup.hidden_columns]
        self.non_predictors |= dict.fromkeys(hidden, "cells that the sheet hides")
        self.unreadable = {
            name: f"has formulas that have never been computed, and would be read as 0. {RECOMPUTE}"
            for name in self.kinds
            if markup.needs_computing and self._zero_fraction(name) >= PLACEHOLDER_FRACTION
        }
        self._report_sheet(tall, notices)

    def _without_totals(self, rows: Iterable[Row], height: int) -> Iterator[Row]:
        """Blank the rows of totals, and take note of the formulas in the others."""
        markup, left = self._markup, self._left
        # A column that sums itself up in nearly every row holds a running calculation.
        counts = Counter(column for _, column in markup.aggregates)
        running = {column for column, count in counts.items() if 3 * count > 2 * height}
        for index, row in enumerate(rows):
            formulas = [column - left for column in markup.formulas.get(index, ()) if 0 <= column - left < len(row)]
            aggregates = [
                column
                for column in formulas
                if (index, column + left) in markup.aggregates
                and column + left not in running
                and not (isinstance(row[column], str) and row[column])
            ]
            # A row of data may hold one such formula, such as a mean that fills a gap, among its typed numbers.
            typed = aggregates and [column for column, cell in enumerate(row) if type(cell) in (int, float)]
            if index in markup.totals_rows or len(aggregates) > len(set(typed) - set(formulas)):
                self._totals.append(index)
                yield [""] * len(row)
                continue
            for column in formulas:
                if not isinstance(row[column], str):
                    self._zeros[column][index] = row[column] == 0 and row[column] is not False
            for column in aggregates:
                self._stray_totals[column].append(index)
            yield row

    def _in_table(self, rows: Iterable[int]) -> list[int]:
        """Those of the rows that lie below the header."""
        return sorted(row for row in rows if row >= self._lines_above)

    def _zero_fraction(self, name: str) -> float:
        zeros = self._zeros[self._columns[name]]
        rows = self._in_table(zeros)
        return sum(zeros[row] for row in rows) / max(len(rows), 1)

    def _report_sheet(self, merged_rows: list[int], notices: Notices) -> None:
        markup, label, totals = self._markup, format_path(self.label), set(self._totals)

        def count(rows: Iterable[int], noun: str) -> str:
            found = self._in_table(rows)
            where = "from" if found[1:] else "in"
            return f"{counted(len(found), noun)} ({where} row {found[0] + 1:,})" if found else ""

        if not markup.complete:
            notices.note("sheet", f"srb cannot see totals or hidden cells in {label}. For that, save it as .xlsx.")
        if found := count(totals, "row"):
            notices.warn("totals_row", f"Left out of {label}, as holding totals: {found}.")
        if found := count((row for row in markup.without_result if row not in totals), "formula"):
            notices.warn("sheet_formulas", f"{label} has {found} with no stored result, read as missing. {RECOMPUTE}.")
        if found := count((row for row in markup.errors if row not in totals), "cell"):
            notices.warn(
                "sheet_errors",
                f"{label} has an error such as #DIV/0! or #REF! in {found}, read as missing. Correct or empty them.",
            )
        if found := count(markup.hidden_rows - totals, "row"):
            notices.warn(
                "hidden_rows",
                f"{label} has {found} hidden or filtered out, which srb reads all the same. To leave rows out, use "
                "--where.",
            )
        if found := count(merged_rows, "cell"):
            notices.warn(
                "merged_cells",
                f"{label} has {found} merged over several rows. Only the top row has the value, and the others count "
                "as missing. Unmerge them, and fill the value down.",
            )

    def report(self, name: str, kind: Kind, notices: Notices) -> None:
        column = f"Column {quoted(name)} of {format_path(self.label)}"
        if kind == Kind.NUMBER and (example := self._ambiguous[name]):
            raise InputError(
                f"{column} has numbers stored as text, and {quoted(example)} could have a decimal mark or a "
                "thousands separator. Pass --decimal , or --decimal ."
            )
        if (zeros := self._zero_fraction(name)) == 1 or (zeros and self._markup.needs_computing):
            notices.warn(
                "sheet_formulas",
                f"{column} has formulas with the result 0, which may never have been computed. {RECOMPUTE}.",
            )
        if rows := self._in_table(self._stray_totals[self._columns[name]]):
            notices.warn(
                "totals_row",
                f"{column} has a formula in row {rows[0] + 1:,} that sums up other rows. That row is read as data; "
                "if it holds totals, remove it.",
            )


def _watch_points(rows: Iterable[Row], pointed: dict[int, str | None]) -> Iterator[Row]:
    """Records for each column a text such as 1.400, or None once another text shows that its point is decimal."""
    for row in rows:
        for index, cell in enumerate(row):
            if isinstance(cell, str) and "." in cell and pointed.get(index, "") is not None:
                marks = numbers.possible_marks(cell.strip(BLANKS))
                if marks == ".":
                    pointed[index] = None
                elif len(marks) > 1:
                    pointed.setdefault(index, cell)
        yield row


@contextmanager
def _explained(calamine: Any, label: str) -> Iterator[None]:
    """Put a failure to read the workbook in srb's words."""
    try:
        yield
    except calamine.PasswordError:
        raise InputError(f"{format_path(label)} has a password. Save a copy without one.") from None
    except BaseException as error:
        if not detection.is_library_fault(error):
            raise
        raise InputError(
            f"{format_path(label)} cannot be read as a workbook ({error}). It is damaged, has a password or is "
            "another kind of document. Save the table again as .xlsx or CSV."
        ) from None


def _load(calamine: Any, path: str, label: str, asked: str | None, notices: Notices) -> tuple[Any, int]:
    """The sheet to read, and its index in the workbook."""
    # From a path, the library would go by the extension.
    with open(path, "rb") as file, calamine.CalamineWorkbook.from_filelike(file) as book:
        if asked is not None:
            sheet = book.get_sheet_by_name(_resolve(asked, book.sheet_names, label))
            if sheet.start is None:
                raise InputError(f"The sheet {quoted(sheet.name)} of {format_path(label)} is empty. Name another.")
        else:
            sheets = [each for each in book.sheets_metadata if each.typ == calamine.SheetTypeEnum.WorkSheet]
            shown = [each.name for each in sheets if each.visible == calamine.SheetVisibleEnum.Visible]
            sheet = _only_sheet(book, shown, label)
            if hidden := [each.name for each in sheets if each.name not in shown]:
                read = f"{quoted(sheet.name)} of {format_path(label)}"
                notices.note("sheet", f"Read the sheet {read}, not the hidden {listed(hidden)}.")
        return sheet, book.sheet_names.index(sheet.name)


def _resolve(asked: str, sheets: list[str], label: str) -> str:
    if len(found := names.matches(asked, sheets)) == 1:
        return found[0]
    if asked in (indices := {str(index): name for index, name in enumerate(sheets, start=1)}):
        return indices[asked]
    raise InputError(f"{format_path(label)} has no sheet {quoted(asked)}. {suggestion(asked, sheets)}")


def _only_sheet(book: Any, shown: list[str], label: str) -> Any:
    filled = (sheet for sheet in map(book.get_sheet_by_name, shown) if sheet.start is not None)
    if (sheet := next(filled, None)) is None:
        raise InputError(f"{format_path(label)} holds no rows in any visible sheet. Check the file.")
    if next(filled, None) is not None:
        raise InputError(f"{format_path(label)} has the sheets {listed(shown, 20)}. Choose one with --sheet.")
    return sheet
