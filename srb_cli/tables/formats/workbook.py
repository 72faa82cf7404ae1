"""A sheet of a workbook. It is laid out as a text table is, so it is copied to one and read by the same rules."""

import csv
import datetime
import io
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

from srb_cli.common.arrays import LARGEST_WHOLE
from srb_cli.common.errors import InputError, counted, format_path, listed, quoted, suggestion
from srb_cli.common.notices import Notices
from srb_cli.common.options import ReadOptions
from srb_cli.common.scratch import Scratch
from srb_cli.tables import detection, names, numbers
from srb_cli.tables.columns import Kind
from srb_cli.tables.formats import sheet_checks
from srb_cli.tables.text.text_file import TextFile
from srb_cli.tables.words import BLANKS


class Sheet(TextFile):
    from_workbook = True

    def __init__(self, path: str, label: str, options: ReadOptions, scratch: Scratch, notices: Notices) -> None:
        sheet = _load(path, label, options.sheet, notices)
        with scratch.create() as file, io.TextIOWrapper(file, "utf-8", newline="") as text:
            pointed: dict[int, str | None] = {}
            rows = sheet.iter_rows()
            _write(rows if options.decimal else _watch_points(rows, pointed), text, options.decimal or ".")
        super().__init__(file.name, label, replace(options, delimiter=",", encoding=None), scratch, notices)
        # The copy's own dialect says nothing of the user's files.
        self.choices |= {"delimiter": None, "encoding": None}
        self.evidence = {name: replace(evidence, decimal=None) for name, evidence in self.evidence.items()}
        self._doubtful = {name: pointed.get(index) for index, name in enumerate(self._layout.names)}
        sheet_checks.report(path, sheet.name, label, notices)
        merged = [first for first, last in sheet.merged_cell_ranges or () if self._lines_above <= first[0] < last[0]]
        if merged:
            notices.warn(
                "merged_cells",
                f"{format_path(label)} has {counted(len(merged), 'cell')} merged over several rows, from row "
                f"{min(merged)[0] + 1:,} on. Only the top row has the value, and the others count as missing. "
                "Unmerge them, and fill the value down.",
            )

    def report(self, name: str, kind: Kind, notices: Notices) -> None:
        if kind == Kind.NUMBER and (example := self._doubtful[name]):
            raise InputError(
                f"Column {quoted(name)} of {format_path(self.label)} has numbers stored as text, and {quoted(example)} "
                "could have a decimal mark or a thousands separator. Pass --decimal , or --decimal ."
            )


def _watch_points(rows: Iterable[list[Any]], pointed: dict[int, str | None]) -> Iterator[list[Any]]:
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


def _load(path: str, label: str, asked: str | None, notices: Notices) -> Any:
    calamine = detection.library("excel", label, detection.Format.WORKBOOK)
    try:
        # From a path, the library would go by the extension.
        with open(path, "rb") as file, calamine.CalamineWorkbook.from_filelike(file) as book:
            sheets = [each for each in book.sheets_metadata if each.typ == calamine.SheetTypeEnum.WorkSheet]
            if asked is not None:
                sheet = book.get_sheet_by_name(_resolve(asked, book.sheet_names, label))
                if sheet.start is None:
                    raise InputError(f"The sheet {quoted(sheet.name)} of {format_path(label)} is empty. Name another.")
                return sheet
            shown = [each.name for each in sheets if each.visible == calamine.SheetVisibleEnum.Visible]
            sheet = _only_sheet(book, shown, label)
    except calamine.PasswordError:
        raise InputError(f"{format_path(label)} has a password. Save a copy without one.") from None
    except BaseException as error:
        if not detection.is_library_fault(error):
            raise
        raise InputError(
            f"{format_path(label)} cannot be read as a workbook ({error}). It is damaged, has a password or is "
            "another kind of document. Save the table again as .xlsx or CSV."
        ) from None
    if hidden := [each.name for each in sheets if each.name not in shown]:
        notices.note(
            "sheet", f"Read the sheet {quoted(sheet.name)} of {format_path(label)}, not the hidden {listed(hidden)}."
        )
    return sheet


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


def _write(rows: Iterable[list[Any]], text: io.TextIOBase, decimal: str) -> None:
    def spell(cell: Any) -> str:
        if isinstance(cell, float):
            whole = cell.is_integer() and abs(cell) < LARGEST_WHOLE
            return str(int(cell)) if whole else repr(cell).replace(".", decimal)
        if isinstance(cell, str):
            # With a line to each row, the line in a message is the row of the sheet.
            return " ".join(cell.splitlines())
        if isinstance(cell, datetime.timedelta):
            return spell(cell / datetime.timedelta(days=1))
        return str(cell).upper()

    csv.writer(text, lineterminator="\n").writerows(map(spell, row) for row in rows)
