"""Copies a Stata, SPSS or SAS file to Parquet, a run of rows at a time. Run as a program, it takes and gives JSON."""

import errno
import json
import os
import re
import struct
import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pyarrow
import pyarrow.compute
import pyarrow.parquet
import pyreadstat

from srb_cli.common.arrays import LARGEST_WHOLE
from srb_cli.tables.detection import Format

READERS = {
    Format.STATA: "read_dta",
    Format.SPSS: "read_sav",
    Format.SAS: "read_sas7bdat",
    Format.TRANSPORT: "read_xport",
}
# The library makes a Python object of each cell, and lists it twice.
CELL_BYTES = 80
# More than anyone lists with --na.
MAX_UNLABELLED = 100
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


class _Tally:
    """What all the rows show: which codes occur, and which columns hold fractions."""

    def __init__(self, labels: dict[str, dict[Any, str]]) -> None:
        self.labels, self.rows = labels, 0
        self.codes: dict[str, set[Any]] = {name: set() for name in labels}
        self.fractional: set[str] = set()

    def add(self, table: Any) -> None:
        self.rows += table.num_rows
        for name, column in zip(table.column_names, table.columns, strict=True):
            if pyarrow.types.is_floating(column.type):
                values = column.drop_null().to_numpy()
                if not ((abs(values) < LARGEST_WHOLE) & (values == values.round())).all():
                    self.fractional.add(name)
            if name in self.labels and not pyarrow.types.is_timestamp(column.type):
                seen = self.codes[name].union(pyarrow.compute.unique(column).drop_null().to_pylist())
                others = list(seen - self.labels[name].keys())[:MAX_UNLABELLED]
                self.codes[name] = (seen & self.labels[name].keys()).union(others)


def _copy(
    path: str, target: str, kind: Format, labelled: bool, catalog: str | None, encoding: str | None, budget: int
) -> dict[str, Any]:
    settings = {"output_format": "dict", "encoding": encoding}
    read = partial(getattr(pyreadstat, READERS[kind]), path, disable_datetime_conversion=True, **settings)
    about = read(metadataonly=True)[1]
    known, references = about.value_labels, _label_names(about, kind) if labelled else {}
    if catalog:
        listed = pyreadstat.read_sas7bcat(catalog, **settings)[1].value_labels
        known = {name.upper().rstrip("."): labels for name, labels in listed.items()}
    tally = _Tally({name: known[each] for name, each in references.items() if each in known})
    schema = _table({name: [] for name in about.column_names}, about, kind).schema
    with open(target, "wb") as file, pyarrow.parquet.ParquetWriter(file, schema) as writer:
        for columns in _runs(read, about, budget):
            writer.write_table(table := _table(columns, about, kind), row_group_size=2**17)
            tally.add(table)
    if kind != Format.TRANSPORT and (about.number_rows or 0) > 0 and about.number_rows != tally.rows:
        return {"fault": f"it has {tally.rows:,} of its {about.number_rows:,} rows"}
    return {
        "labels": {name: list(labels.items()) for name, labels in tally.labels.items()},
        "lost": {name: each for name, each in references.items() if each not in known},
        "codes": {name: list(codes) for name, codes in tally.codes.items()},
        "fractional": list(tally.fractional),
        "weights": _weight_column(path, about) if kind == Format.SPSS else None,
    }


def _weight_column(path: str, about: Any) -> str | None:
    """The variable of SPSS's WEIGHT BY, which the library does not give. The layout is in the manual of GNU PSPP."""
    numeric = [name for name in about.column_names if about.readstat_variable_types[name] != "string"]
    with open(path, "rb") as file:
        header = file.read(176)
        order, widths = "<" if header[64] else ">", []
        # The header numbers the variable's record, from 1. A number has one, of width 0, and a string may have many.
        for _ in range(struct.unpack_from(f"{order}i", header, 76)[0]):
            record, width, has_label, missing_values = struct.unpack(f"{order}4i16x", file.read(32))
            if record != 2:
                return None
            label = struct.unpack(f"{order}i", file.read(4))[0] if has_label else 0
            file.seek((label + 3) // 4 * 4 + 8 * abs(missing_values), os.SEEK_CUR)
            widths.append(width)
    return numeric[widths.count(0) - 1] if widths[-1:] == [0] else None


def answer(request: str) -> str:
    try:
        return json.dumps(_copy(**json.loads(request)))
    except Exception as error:
        number = errno.ENOMEM if isinstance(error, MemoryError) else getattr(error, "errno", None)
        return json.dumps({"fault": str(error) or type(error).__name__, "errno": number})


def _label_names(about: Any, kind: Format) -> dict[str, str]:
    """The set of labels that each column refers to."""
    if kind in (Format.STATA, Format.SPSS):
        return dict(about.variable_to_label)
    shown = {name: (each or "").upper().rstrip("0123456789.") for name, each in about.original_variable_types.items()}
    return {name: each for name, each in shown.items() if not SAS_PLAIN.fullmatch(each)}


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


if __name__ == "__main__":
    print(answer(sys.stdin.read()))
