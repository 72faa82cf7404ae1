"""Arrow's plain columns as arrays. The buffers are read as they are, since `to_numpy` would import pandas."""

from typing import Any

import numpy as np
from pyarrow import types

from srb_cli.common.arrays import LARGEST_WHOLE, Array
from srb_cli.tables import words
from srb_cli.tables.columns import Coded, Kind
from srb_cli.tables.words import Markers

MOST_ENTRIES = 8000


def is_text(kind: Any) -> bool:
    kind = kind.value_type if types.is_dictionary(kind) else kind
    return bool(types.is_string(kind) or types.is_large_string(kind) or types.is_string_view(kind))


def is_number(kind: Any) -> bool:
    return bool(types.is_integer(kind) or types.is_float32(kind) or types.is_float64(kind))


def plain_kind(kind: Any) -> Kind | None:
    """None for a type that is left to polars to judge."""
    if types.is_date32(kind) or types.is_timestamp(kind):
        return Kind.DATE
    if types.is_boolean(kind):
        return Kind.BOOLEAN
    return Kind.NUMBER if is_number(kind) else Kind.TEXT if is_text(kind) else None


def _values(array: Any) -> Array:
    """What stands in the place of a null is arbitrary."""
    letter = "f" if types.is_floating(array.type) else "i" if types.is_signed_integer(array.type) else "u"
    return np.frombuffer(array.buffers()[1], f"{letter}{array.type.byte_width}", array.offset + len(array))[
        array.offset :
    ]


def _present(array: Any) -> Array:
    bits = np.unpackbits(np.frombuffer(array.buffers()[0], np.uint8), bitorder="little")
    return bits[array.offset : array.offset + len(array)].view(bool)


def _whole(column: Any) -> Any:
    return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()


def to_numbers(column: Any) -> Array | None:
    """With NaN for a null. None where that would round a whole number."""
    array = _whole(column)
    if not array.null_count:
        return _values(array)
    numbers = np.where(_present(array), _values(array), np.nan)
    return None if types.is_integer(array.type) and (np.abs(numbers) >= LARGEST_WHOLE).any() else numbers


def to_coded(column: Any, markers: Markers) -> Coded | None:
    """From a dictionary of text. None if it has so many entries that polars is the quicker."""
    array = _whole(column.unify_dictionaries())
    if len(array.dictionary) > MOST_ENTRIES:
        return None
    entries, places = array.dictionary.to_pylist(), _values(array.indices)
    if not array.null_count:
        return words.encode_few(entries, places, markers)
    present = _present(array.indices)
    coded = words.encode_few(entries or [""], places * present, markers)
    return Coded(np.where(present, coded.codes, len(coded.labels)), [*coded.labels, None], coded.markers)
