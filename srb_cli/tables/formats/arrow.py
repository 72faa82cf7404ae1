"""Arrow's types as kinds, its plain columns as NumPy arrays, and the order of its categories."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pyarrow
from pyarrow import types

from srb_cli.common.arrays import LARGEST_WHOLE, Array
from srb_cli.common.deferred import pl
from srb_cli.tables import words
from srb_cli.tables.columns import Coded, Kind
from srb_cli.tables.formats.typed import kind_of
from srb_cli.tables.names import tidy
from srb_cli.tables.words import Markers

MAX_ENTRIES = 8000
# What stands in a copy for a column of a type that is not supported.
PLACEHOLDER = pyarrow.struct({"unsupported": pyarrow.null()})
UNSUPPORTED = re.compile(
    rf"(month|day_time|nano)_interval(?!\w*:)|(_union|list_view|run_end_encoded)<|struct<>|{PLACEHOLDER}"
)
UNUSUAL = "holds values that are neither numbers, text nor dates"


def is_text(kind: Any) -> bool:
    kind = kind.value_type if types.is_dictionary(kind) else kind
    return bool(types.is_string(kind) or types.is_large_string(kind) or types.is_string_view(kind))


def is_number(kind: Any) -> bool:
    return bool(types.is_integer(kind) or types.is_float32(kind) or types.is_float64(kind))


def is_supported(kind: Any) -> bool:
    """Whether polars and Parquet can hold a type, once it is `decoded`."""
    return not UNSUPPORTED.search(str(kind.value_type if types.is_run_end_encoded(kind) else kind))


def decoded(column: Any) -> Any:
    """The column without its run-end encoding, if it has one."""
    if not types.is_run_end_encoded(column.type):
        return column
    from pyarrow import compute

    return compute.run_end_decode(column)


def to_series(column: Any) -> pl.Series:
    """Decimals of over 38 digits become floats, as polars panics at them."""
    column = decoded(column)
    return pl.Series(column.cast(pyarrow.float64()) if types.is_decimal256(column.type) else column)


def arrow_kind(kind: Any) -> Kind:
    """The kind of an Arrow type. Polars is asked last, as it is slow to import and panics at some types."""
    if is_number(kind):
        return Kind.NUMBER
    if is_text(kind):
        return Kind.TEXT
    if types.is_date32(kind) or types.is_timestamp(kind):
        return Kind.DATE
    if types.is_boolean(kind):
        return Kind.BOOLEAN
    if types.is_dictionary(kind) or types.is_run_end_encoded(kind):
        return arrow_kind(kind.value_type)
    if types.is_nested(kind) or types.is_interval(kind) or hasattr(kind, "storage_type"):
        return Kind.NESTED
    return kind_of(to_series(pyarrow.nulls(0, kind)).dtype)


def _values(array: Any) -> Array:
    """A view of the buffer, with arbitrary values at nulls. `to_numpy` would import pandas."""
    letter = "f" if types.is_floating(array.type) else "i" if types.is_signed_integer(array.type) else "u"
    width = array.type.byte_width
    return np.frombuffer(array.buffers()[1], f"{letter}{width}", len(array), array.offset * width)


def _present(array: Any) -> Array:
    bits = np.unpackbits(np.frombuffer(array.buffers()[0], np.uint8), bitorder="little")
    return bits[array.offset : array.offset + len(array)].view(bool)


def _whole(column: Any) -> Any:
    return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()


def to_numbers(column: Any) -> Array | None:
    """The column with NaN for nulls, or None if the change to floats would round a whole number."""
    array = _whole(column)
    if not array.null_count:
        return _values(array)
    numbers = np.where(_present(array), _values(array), np.nan)
    return None if types.is_integer(array.type) and (np.abs(numbers) >= LARGEST_WHOLE).any() else numbers


def to_coded(column: Any, markers: Markers) -> Coded | None:
    """A dictionary column of text as codes. None if polars would be quicker to code the rows themselves."""
    array = _whole(column.unify_dictionaries())
    if len(array.dictionary) > MAX_ENTRIES:
        if array.null_count or len(array.dictionary) > len(array):
            return None
        coded = words.encode_text(to_series(array.dictionary), markers)
        return Coded(coded.codes.take(_values(array.indices)), coded.labels, coded.markers)
    entries, indices = array.dictionary.to_pylist(), _values(array.indices)
    if not array.null_count:
        return words.encode_few(entries, indices, markers)
    present = _present(array.indices)
    coded = words.encode_few(entries or [""], indices * present, markers)
    return Coded(np.where(present, coded.codes, len(coded.labels)), [*coded.labels, None], coded.markers)


def pandas_categories(schema: Any) -> set[str]:
    """The columns that pandas saved as categories. Parquet stores one of numbers as plain numbers."""
    try:
        columns = (schema.pandas_metadata or {}).get("columns", ())
        return {each.get("field_name") or each["name"] for each in columns if each["pandas_type"] == "categorical"}
    except (AttributeError, KeyError, TypeError, ValueError):
        return set()


def level_names(levels: Iterable[object]) -> list[str]:
    return list(dict.fromkeys(tidy(str(level)) for level in levels if level is not None))


def ordered_dictionaries(schema: Any) -> list[str]:
    """The dictionary columns whose order means something. Polars' Categorical lists values as it met them."""
    return [
        field.name
        for field in schema
        if hasattr(field.type, "index_type")
        and schema.get_field_index(field.name) >= 0
        and not any(key.startswith(b"_PL_CATEGORICAL") for key in field.metadata or ())
    ]


def category_orders(table: Any) -> dict[str, list[str]]:
    return {
        name: level_names(
            level for chunk in getattr(table[name], "chunks", [table[name]]) for level in chunk.dictionary.to_pylist()
        )
        for name in ordered_dictionaries(table.schema)
    }
