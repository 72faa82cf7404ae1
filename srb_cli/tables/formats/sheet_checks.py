"""What the workbook library hides of an .xlsx sheet: formulas with no result, error values and hidden rows."""

import posixpath
import re
import zipfile
from collections.abc import Iterator
from xml.etree import ElementTree

from srb_cli.common.errors import InputError, counted, format_path
from srb_cli.common.notices import Notices
from srb_cli.tables.unpacking import read_chunks

FORMULA = rb"<f\b[^<>]*(?:/>|>[^<]*</f>)"
PATTERNS = {
    "formulas": re.compile(FORMULA),
    "blank": re.compile(FORMULA + rb"(?:<v ?/>|<v></v>)?</c>"),
    "empty text": re.compile(rb' t="str"[^<>]*>' + FORMULA + rb"(?:<v ?/>|<v></v>)</c>"),
    "zero": re.compile(FORMULA + rb"<v>0</v>"),
    "errors": re.compile(rb' t="e"[^<>]*>(?:' + FORMULA + rb")?<v>#(?!N/A|NULL)"),
    "hidden": re.compile(rb'<row [^<>]*hidden="(?:1|true)"[^<>/]*>'),
}


def report(path: str, sheet: str, label: str, notices: Notices) -> None:
    counts = dict.fromkeys(PATTERNS, 0)
    try:
        with zipfile.ZipFile(path) as archive:
            book = archive.read("xl/workbook.xml")
            for rows in _whole_rows(archive, _member(archive, book, sheet)):
                counts = {name: count + len(PATTERNS[name].findall(rows)) for name, count in counts.items()}
    except (zipfile.BadZipFile, KeyError, ElementTree.ParseError):
        # Another kind of workbook.
        return
    blank = counts["blank"] - counts["empty text"]
    # Libraries that write workbooks compute nothing. They store 0 or no result, and ask Excel to fill it in.
    placeholders = counts["zero"] and counts["zero"] + counts["blank"] == counts["formulas"]
    if placeholders and re.search(rb'fullCalcOnLoad="(1|true)"', book):
        raise InputError(
            f"The formulas of {format_path(label)} have never been computed, and would all be read as 0. Open it in "
            "Excel and save it again, or save the values alone."
        )
    if blank:
        notices.warn(
            "sheet_formulas",
            f"{format_path(label)} has {counted(blank, 'formula')} with no stored result, read as missing. Open it in "
            "a spreadsheet program, and save it again.",
        )
    if counts["errors"]:
        notices.warn(
            "sheet_errors",
            f"{format_path(label)} has an error such as #DIV/0! or #REF! in {counted(counts['errors'], 'cell')}, "
            "read as missing. Correct or empty them.",
        )
    if counts["hidden"]:
        notices.warn(
            "hidden_rows",
            f"{format_path(label)} has {counted(counts['hidden'], 'row')} hidden or filtered out, which srb reads "
            "all the same. To leave rows out, use --where.",
        )


def _member(archive: zipfile.ZipFile, book: bytes, sheet: str) -> str:
    """Where in the archive a sheet lies."""
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    targets = {link.get("Id"): link.get("Target", "") for link in links}
    entry = {each.get("name"): each for each in ElementTree.fromstring(book).iterfind(".//{*}sheet")}[sheet]
    link = next((value for key, value in entry.items() if key.endswith("}id")), "")
    return posixpath.normpath(posixpath.join("/xl", targets[link])).lstrip("/")


def _whole_rows(archive: zipfile.ZipFile, member: str) -> Iterator[bytes]:
    rest = b""
    with archive.open(member) as stream:
        for step in read_chunks(stream):
            rows, _, rest = (rest + step).rpartition(b"row>")
            yield rows
