"""Stata, SPSS and SAS files. They store whole rows, so each is copied once to Parquet, a run of rows at a time."""

import mmap
import os
import re
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pyarrow
import pyarrow.parquet

from srb_cli.common.errors import InputError, format_path
from srb_cli.common.notices import Notices
from srb_cli.common.options import ReadOptions
from srb_cli.engine.base import Workplace
from srb_cli.tables import formats
from srb_cli.tables.formats import Format
from srb_cli.tables.value_labels import LabelledFile, Survey

READERS = {
    Format.STATA: "read_dta",
    Format.SPSS: "read_sav",
    Format.SAS: "read_sas7bdat",
    Format.TRANSPORT: "read_xport",
}
# The library makes a Python object of each cell, and lists it twice.
CELL_BYTES = 80
DAY = 86_400
# A date is a number with a display format: the formats, the seconds in a unit, and the day that it counts from.
SAS_DATES = (
    (r"(DATETIME|DATEAMPM|DT[A-Z]+|MDYAMPM|NLDATM[A-Z]*|(E|B|IS)8601D[TNZX])[0-9.]*$", 1, "1960-01-01"),
    (
        r"(DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|MONYY|YYMON|(WEEK|WORD)DAT[EX]|JULIAN|NLDATE[A-Z]*|"
        r"YEAR|(E|B|IS)8601DA)[0-9.]*$",
        DAY,
        "1960-01-01",
    ),
)
DATES: dict[Format, tuple[tuple[str, float, str], ...]] = {
    Format.STATA: ((r"%-?t?d", DAY, "1960-01-01"), (r"%-?tc", 0.001, "1960-01-01")),
    Format.SPSS: ((r"([AEJS]?DATE|DATETIME|YMDHMS|MOYR|QYR|WKYR)[0-9.]*$", 1, "1582-10-14"),),
    Format.SAS: SAS_DATES,
    Format.TRANSPORT: SAS_DATES,
}
# SAS's own display formats for numbers. Any other is the name of a set of labels.
SAS_PLAIN = re.compile(
    r"[DEFZ]?|BEST[DX]?|(COMMA|DOLLAR|EURO|NUM|NEGPAREN)X?|PERCENTN?|NL[A-Z]+|PVALUE|ODDSR|FRACT|HEX|BINARY|SSN|"
    r"TIME(AMPM)?|TOD|HHMM|MMSS|HOUR|(E|B|IS)8601[A-Z]+|NULL"
)
TYPES = {"string": pyarrow.string(), "float": pyarrow.float32(), "double": pyarrow.float64()}
Reader = Callable[..., tuple[dict[str, list[Any]], Any]]


def open_statistical(
    path: str, label: str, kind: Format, options: ReadOptions, workplace: Workplace, notices: Notices
) -> LabelledFile:
    library = formats.library("stats", label, kind)
    _check_whole(path, label, kind)
    settings = {"output_format": "dict", "encoding": options.encoding}
    read = partial(getattr(library, READERS[kind]), path, disable_datetime_conversion=True, **settings)
    try:
        about = read(metadataonly=True)[1]
        known = dict(about.value_labels)
        if options.labels is not False and kind == Format.SAS and (catalog := _catalog(label)):
            listed = library.read_sas7bcat(catalog, **settings)[1].value_labels
            known = {name.upper().rstrip("."): labels for name, labels in listed.items()}
            notices.note("value_labels", f"The value labels of {format_path(label)} are from {format_path(catalog)}.")
        survey, rows = Survey(_label_names(about, kind) if options.labels is not False else {}, known), 0
        schema = _table({name: [] for name in about.column_names}, about, kind).schema
        with workplace.scratch.create() as file, pyarrow.parquet.ParquetWriter(file, schema) as writer:
            for columns in _runs(read, about, workplace.budget):
                writer.write_table(table := _table(columns, about, kind), row_group_size=2**17)
                survey.add(table)
                rows += table.num_rows
    except (library.ReadstatError, library.PyreadstatError, UnicodeError, pyarrow.ArrowInvalid) as error:
        if isinstance(error, UnicodeError) or re.search("encoding|character set", str(error)):
            raise InputError(
                f"The text in {format_path(label)} is not in the encoding that is declared for it. Name the true one, "
                "as in --encoding windows-1252."
            ) from None
        raise formats.damaged(label, error) from None
    if kind != Format.TRANSPORT and (about.number_rows or 0) > 0 and about.number_rows != rows:
        raise formats.damaged(label, f"it has {rows:,} of its {about.number_rows:,} rows")
    return LabelledFile(file.name, label, survey, options, notices)


def _check_whole(path: str, label: str, kind: Format) -> None:
    """What the library would pass over: labels that are cut off, or a second table that it takes for more rows."""
    with open(path, "rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        if content[:11] == b"<stata_dta>" and b"</stata_dta>" not in content[-100:]:
            raise formats.damaged(label, "its end is missing")
        if kind == Format.TRANSPORT and len(content) % 80:
            raise formats.damaged(label, "it ends inside a record")
        member = b"HEADER RECORD*******MEMB"
        if kind == Format.TRANSPORT and content.find(member, content.find(member) + 1) >= 0:
            raise InputError(f"{format_path(label)} holds several tables. Save the one to fit in a file of its own.")


def _label_names(about: Any, kind: Format) -> dict[str, str]:
    """The set of labels that each column refers to."""
    if kind in (Format.STATA, Format.SPSS):
        return dict(about.variable_to_label)
    shown = {name: (each or "").upper().rstrip("0123456789.") for name, each in about.original_variable_types.items()}
    return {name: each for name, each in shown.items() if not SAS_PLAIN.fullmatch(each)}


def _catalog(path: str) -> str | None:
    """SAS keeps value labels in a file of their own."""
    beside = (os.path.splitext(path)[0] + ".sas7bcat", os.path.join(os.path.dirname(path), "formats.sas7bcat"))
    return next(filter(os.path.isfile, beside), None) if os.path.isfile(path) else None


def _runs(read: Reader, about: Any, budget: int) -> Iterator[dict[str, list[Any]]]:
    row_bytes = sum(CELL_BYTES + (about.variable_storage_width.get(name) or 0) for name in about.column_names)
    most, start = max(min(budget // 4, 2**29) // max(row_bytes, 1), 1), 0
    while True:
        columns = read(row_offset=start, row_limit=most)[0]
        rows = len(next(iter(columns.values()), ()))
        yield columns
        start += rows
        if rows < most or start == about.number_rows:
            return


def _table(columns: dict[str, list[Any]], about: Any, kind: Format) -> Any:
    arrays = {}
    for name in about.column_names:
        stored = TYPES.get(about.readstat_variable_types[name], pyarrow.int64())
        arrays[name] = array = pyarrow.array(columns.pop(name), stored)
        for pattern, seconds, origin in DATES[kind] if stored != pyarrow.string() else ():
            if re.match(pattern, about.original_variable_types.get(name) or "", re.I):
                shift = np.datetime64(origin, "s").astype(np.int64)
                times = np.round((array.to_numpy(zero_copy_only=False).astype(float) * seconds + shift) * 1e6)
                absent = ~(np.abs(times) < 2**62)
                arrays[name] = pyarrow.array(np.where(absent, 0, times).astype("datetime64[us]"), mask=absent)
                break
    return pyarrow.table(arrays)
