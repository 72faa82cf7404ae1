"""What the workbook library does not tell of a sheet: formulas, errors, and hidden rows and columns.

It is read from the file itself, for xlsx, ods and xls. Rows and columns count from 0.
"""

import codecs
import io
import posixpath
import re
import struct
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache
from itertools import product
from typing import Any
from xml.etree import ElementTree

from srb_cli.tables import detection
from srb_cli.tables.unpacking import read_chunks

# A row and a column.
Cell = tuple[int, int]
TRUE = ("1", "true")
# Errors that mean "no value", and so draw no warning.
PLAIN_ERRORS = ("#N/A", "#NULL!")
MAX_COLUMNS = 2**14

# A cell or a range. One that follows "!" is on another sheet.
REFERENCE = re.compile(r"(?<![\w!:])([A-Z]{1,3})([0-9]+)(?::([A-Z]{1,3})([0-9]+))?\b(?!\()")
# As in SUBTOTAL(109,Sales[amount]).
TABLE_TOTAL = re.compile(r"(SUBTOTAL\([0-9]+[,;]|SUM\(|AVERAGE\()\s*[\w.]*\[[^\[\]@#]+\]\)")
ATTRIBUTE = re.compile(r"""([\w:]+)\s*=\s*["']([^"']*)""")
XLSX_FORMULA = re.compile(r"<f\b([^>]*)>([^<]*)")
XLSX_VALUE = re.compile(r"<(?:v|t)\b[^>]*>([^<]+)")
ODS_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
ODS_TYPE = "{urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0}value-type"
# The records of an xls file that matter here, from Microsoft's [MS-XLS].
FORMULA, END, DATE_SYSTEM, COLUMNS, SHEET, STYLE = 0x6, 0xA, 0x22, 0x7D, 0x85, 0xE0
ERROR, ROW, SHARED_FORMULA = 0x205, 0x208, 0x4BC


@dataclass
class Markup:
    sheet: str
    hidden_rows: set[int] = field(default_factory=set)
    hidden_columns: set[int] = field(default_factory=set)
    # Each by its first and last cell. Only for ods: the library gives those of the other formats.
    merged: list[tuple[Cell, Cell]] = field(default_factory=list)
    # The totals rows of Excel tables.
    totals_rows: set[int] = field(default_factory=set)
    # By row, the columns that hold a formula.
    formulas: dict[int, list[int]] = field(default_factory=lambda: defaultdict(list))
    # The formulas that sum up their own column, such as SUM(B2:B9) in B10.
    aggregates: set[Cell] = field(default_factory=set)
    # The row of each error value, and of each formula that has no stored result.
    errors: list[int] = field(default_factory=list)
    without_result: list[int] = field(default_factory=list)
    # Libraries that write workbooks compute nothing. They store 0, and ask Excel to compute it on opening.
    needs_computing: bool = False
    # Whether days count from 1904, as in old workbooks from a Mac.
    from_1904: bool = False
    # False if the file could not be scanned.
    complete: bool = True

    def add_formula(self, cell: Cell, has_range: bool, rows: list[int]) -> None:
        """`has_range` and `rows` say which ranges and single cells of its own column the formula refers to."""
        row, column = cell
        self.formulas[row].append(column)
        # A grand total may add up the subtotals one by one.
        if has_range or (len(rows) > 1 and all((each, column) in self.aggregates for each in rows)):
            self.aggregates.add(cell)

    def add_written_formula(self, cell: Cell, text: str) -> None:
        if "!" in text:
            text = re.sub(rf"(?<![\w.])'?{re.escape(self.sheet)}'?!", "", text)
        references = REFERENCE.findall(text.replace("$", ""))
        own = [(int(top) - 1, right) for left, top, right, _ in references if _column(left) == cell[1]]
        has_range = any(right and _column(right) == cell[1] for _, right in own) or bool(TABLE_TOTAL.fullmatch(text))
        self.add_formula(cell, has_range, [row for row, _ in own])


def read_markup(path: str, label: str, sheet: str, index: int) -> Markup:
    """The markup of the sheet that has this name and index."""
    markup = Markup(sheet)
    try:
        if _is_xls(path):
            _scan_xls(_xls_stream(path, label)[1], index, markup)
            return markup
        with zipfile.ZipFile(path) as archive:
            (_scan_ods if "content.xml" in archive.namelist() else _scan_xlsx)(archive, markup)
    except (LookupError, ValueError, OSError, struct.error, ElementTree.ParseError):
        # An xlsb file, or one with a flaw that the library forgives.
        markup.complete = False
    return markup


def without_formats(path: str, label: str) -> io.BytesIO:
    """A copy of an Excel file with no number formats, in which the library finds dates and times as plain numbers."""
    if _is_xls(path):
        container, stream = _xls_stream(path, label)
        for kind, start, _ in _xls_records(stream, 0):
            if kind == STYLE:
                stream[start + 2 : start + 4] = bytes(2)
        container.write_stream(_stream_name(container), bytes(stream))
        return io.BytesIO(container.fp.getvalue())
    with open(path, "rb") as file:
        # The last mention of a member is in the archive's directory. Under another name, it is not found.
        return io.BytesIO(b"unused.".join(file.read().rsplit(b"styles.", 1)))


@cache
def _column(letters: str) -> int:
    return sum((ord(letter) - ord("A") + 1) * 26**power for power, letter in enumerate(reversed(letters))) - 1


def _last_cell(area: str) -> Cell:
    letters, row = re.findall("([A-Z]+)([0-9]+)", area)[-1]
    return int(row) - 1, _column(letters)


def _links(archive: zipfile.ZipFile, member: str, kind: str) -> dict[str, str]:
    """The members of one kind that a member of an xlsx archive links to, by the links' ids."""
    folder, name = posixpath.split(member)
    if (listing := posixpath.join(folder, "_rels", f"{name}.rels")) not in archive.namelist():
        return {}
    links = [
        link.attrib for link in ElementTree.fromstring(archive.read(listing)) if link.attrib["Type"].endswith(kind)
    ]
    return {link["Id"]: posixpath.normpath(posixpath.join("/" + folder, link["Target"]))[1:] for link in links}


def _scan_xlsx(archive: zipfile.ZipFile, markup: Markup) -> None:
    book = next(iter(_links(archive, "", "/officeDocument").values()), "xl/workbook.xml")
    settings = ElementTree.fromstring(archive.read(book))
    markup.needs_computing = any(each.get("fullCalcOnLoad") in TRUE for each in settings)
    markup.from_1904 = any(each.get("date1904") in TRUE for each in settings)
    entry = {each.get("name"): each for each in settings.iterfind(".//{*}sheet")}[markup.sheet]
    member = _links(archive, book, "sheet")[next((value for key, value in entry.items() if key.endswith("}id")), "")]
    for table in map(ElementTree.fromstring, map(archive.read, _links(archive, member, "/table").values())):
        end = _last_cell(table.attrib["ref"])[0] + 1
        markup.totals_rows.update(range(end - int(table.get("totalsRowCount", 0)), end))
    rows, row = _xlsx_rows(archive, member), -1
    for columns in map(_attributes, re.findall(r"<col\b[^>]*", next(rows))):
        if columns.get("hidden") in TRUE or float(columns.get("width", 1)) == 0:
            markup.hidden_columns.update(range(int(columns["min"]) - 1, min(int(columns["max"]), MAX_COLUMNS)))
    for text in rows:
        tag, _, content = text.partition(">")
        attributes = _attributes(tag)
        # Rows and cells may leave out their addresses, and then follow one another.
        row = int(attributes.get("r", row + 2)) - 1
        if attributes.get("hidden") in TRUE and "<v" in content:
            markup.hidden_rows.add(row)
        if "<f" in content or ">#" in content:
            _scan_xlsx_cells(content, row, markup)


def _attributes(tag: str) -> dict[str, str]:
    return dict(ATTRIBUTE.findall(tag))


def _xlsx_rows(archive: zipfile.ZipFile, member: str) -> Iterator[str]:
    """The XML before the first row, and then that of each row. An XML parser would take several times as long."""
    rest = ""
    with archive.open(member) as stream:
        for chunk in codecs.iterdecode(read_chunks(stream), "utf-8"):
            text = rest + chunk
            # Some writers give each tag a prefix, as in <x:row>.
            if ":row" in text or ":c>" in text:
                text = re.sub(r"<(/?)[\w.-]+:", r"<\1", text)
            *rows, rest = re.split(r"<row(?=[\s>/])", text)
            yield from rows
    yield rest.partition("</sheetData")[0]


def _scan_xlsx_cells(text: str, row: int, markup: Markup) -> None:
    for index, content in enumerate(re.split(r"<c(?=[\s>/])", text)[1:]):
        if "<f" not in content and ">#" not in content:
            continue
        attributes = _attributes(content.partition(">")[0])
        column = _column(attributes["r"].rstrip("0123456789")) if "r" in attributes else index
        if attributes.get("t") == "e" and not any(error in content for error in PLAIN_ERRORS):
            markup.errors.append(row)
        if formula := XLSX_FORMULA.search(content):
            markup.add_written_formula((row, column), formula[2])
            # A formula that gives empty text has an empty value.
            if not XLSX_VALUE.search(content) and not (attributes.get("t") == "str" and "<v" in content):
                markup.without_result.append(row)
            # One that was filled to the right is written only once, with its range.
            if (row, column) in markup.aggregates and (shared := _attributes(formula[1]).get("ref")):
                markup.aggregates.update((row, each) for each in range(column, _last_cell(shared)[1] + 1))


def _scan_ods(archive: zipfile.ZipFile, markup: Markup) -> None:
    def count(element: ElementTree.Element, name: str) -> int:
        return int(element.get(f"{ODS_TABLE}number-{name}", 1))

    def scan_cells(element: ElementTree.Element, row: int) -> None:
        column = 0
        for cell in element:
            columns = range(column, column := column + count(cell, "columns-repeated"))
            if (spans := (count(cell, "rows-spanned"), count(cell, "columns-spanned"))) != (1, 1):
                markup.merged.append(((row, columns[0]), (row + spans[0] - 1, columns[0] + spans[1] - 1)))
            if cell.get(ODS_TYPE) == "error" and "".join(cell.itertext()) not in PLAIN_ERRORS:
                markup.errors += [row] * len(columns)
            if formula := cell.get(f"{ODS_TABLE}formula"):
                # As in of:=SUM([.B2:.B9]), or [$Other.B2] for another sheet.
                text = re.sub(r"\[\$?([^.\]]+)\.", r"[\1!", formula.partition("=")[2]).replace(":.", ":")
                for each in columns:
                    markup.add_written_formula((row, each), text)

    inside, row, column = False, 0, 0
    with archive.open("content.xml") as stream:
        for event, element in ElementTree.iterparse(stream, ("start", "end")):
            hidden = element.get(f"{ODS_TABLE}visibility", "visible") != "visible"
            if element.tag == f"{ODS_TABLE}table":
                inside = element.get(f"{ODS_TABLE}name") == markup.sheet
            elif inside and event == "end" and element.tag == f"{ODS_TABLE}table-column":
                columns = range(column, column := column + count(element, "columns-repeated"))
                markup.hidden_columns.update(columns if hidden else ())
            elif event == "end" and element.tag == f"{ODS_TABLE}table-row":
                if inside:
                    rows = range(row, row := row + count(element, "rows-repeated"))
                    markup.hidden_rows.update(rows if hidden and any(map(len, element)) else ())
                    scan_cells(element, rows[0])
                element.clear()


def _is_xls(path: str) -> bool:
    return detection.first_bytes(path, 2) != b"PK"


def _stream_name(container: Any) -> str:
    return "Workbook" if container.exists("Workbook") else "Book"


def _xls_stream(path: str, label: str) -> tuple[Any, bytearray]:
    """A copy in memory of the container that an xls file is, and the stream of records in it."""
    with open(path, "rb") as file:
        container = detection.library("olefile", label, "an xls workbook").OleFileIO(io.BytesIO(file.read()))
    return container, bytearray(container.openstream(_stream_name(container)).read())


def _xls_records(stream: bytearray, start: int) -> Iterator[tuple[int, int, bytearray]]:
    """The kind, offset and content of each record from `start` to the end of its sheet."""
    while start + 4 <= len(stream) and (header := struct.unpack_from("<HH", stream, start))[0] != END:
        yield header[0], start + 4, stream[start + 4 : (start := start + 4 + header[1])]


def _scan_xls(stream: bytearray, index: int, markup: Markup) -> None:
    settings = [(kind, content) for kind, _, content in _xls_records(stream, 0)]
    markup.from_1904 = (DATE_SYSTEM, b"\1\0") in settings
    offsets = [int.from_bytes(content[:4], "little") for kind, content in settings if kind == SHEET]
    for kind, _, content in _xls_records(stream, offsets[index]):
        first, second = struct.unpack_from("<HH", content.ljust(4))
        if kind == ROW and content[12] & 0x20:
            markup.hidden_rows.add(first)
        elif kind == COLUMNS and (content[8] & 1 or content[4:6] == bytes(2)):
            markup.hidden_columns.update(range(first, second + 1))
        elif kind == FORMULA:
            # A range is a token, two rows and two columns; a single cell is a token, a row and a column.
            column = re.escape(content[2:3]) + rb"[\x00\x40\x80\xc0]"
            ranges = re.search(rb"(?s)[\x25\x45\x65]...." + 2 * column, content[22:])
            rows = re.findall(rb"(?s)[\x24\x44\x64](..)" + column, content[22:])
            markup.add_formula((first, second), bool(ranges), [int.from_bytes(row, "little") for row in rows])
        elif kind == SHARED_FORMULA and re.search(rb"(?s)[\x2d\x4d\x6d]....(\x00[\x40\xc0]){2}", content[10:]):
            # Here columns are relative, so 0 is the formula's own.
            markup.aggregates.update(product(range(first, second + 1), range(content[4], content[5] + 1)))
        if (kind == ERROR and content[7]) or (kind == FORMULA and content[6] == 2 and content[12:14] == b"\xff\xff"):
            # 0 is #NULL!, and 42 is #N/A.
            markup.errors += [first] * (content[6 if kind == ERROR else 8] not in (0, 42))
