"""Text cells: missing-value markers, booleans, and the tidying of labels."""

from __future__ import annotations

import unicodedata
from collections.abc import Sequence

import numpy as np

from srb_cli.common.classes import structure
from srb_cli.common.deferred import pl
from srb_cli.common.options import ReadOptions
from srb_cli.tables.columns import Coded

USUAL_MARKERS = frozenset(["NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "#N/A", ".", "?", "<NA>", "\\N", "#NULL!"])
# Among numbers these can only mean "missing". Among labels they may be real: 'None', sodium, Nan.
NUMBER_MARKERS = frozenset(["na", "Na", "N/a", "NAN", "Nan", "Null", "None", "none", "NONE", "NaT", "#n/a", "n.a."])
STATA_MARKERS = frozenset(f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz")

LOGICAL_WORDS = {"true": True, "t": True, "wahr": True, "vrai": True, "verdadero": True}
LOGICAL_WORDS |= {"false": False, "f": False, "falsch": False, "faux": False, "falso": False}
TRUTHS = LOGICAL_WORDS | {"yes": True, "y": True, "on": True, "1": True, "1.0": True}
TRUTHS |= {"no": False, "n": False, "off": False, "0": False, "0.0": False}

BLANKS = " \t\r\n\0\u00a0\u2009\u202f\u3000\u200b\ufeff"


@structure
class Markers:
    """What counts as a missing value."""

    in_text: tuple[str, ...]
    in_numbers: tuple[str, ...]
    # Codes such as -999, which also match when written -999.0 or stored as a number.
    numbers: tuple[float, ...]

    @classmethod
    def of(cls, options: ReadOptions, *, typed: bool) -> Markers:
        """A typed source has true nulls, so 'NA' in its text is what it says."""
        given = {"", *(token.strip(BLANKS) for token in options.na)}
        in_text = (given if typed else given | USUAL_MARKERS) - set(options.not_na)
        numbers = (
            pl.Series(options.na, dtype=pl.String).cast(pl.Float64, strict=False).drop_nulls() if options.na else ()
        )
        in_numbers = given | USUAL_MARKERS | NUMBER_MARKERS | STATA_MARKERS
        return cls(tuple(sorted(in_text)), tuple(sorted(in_numbers)), tuple(numbers))

    def drop_numbers(self, values: pl.Series) -> pl.Series:
        if not self.numbers:
            return values
        return without(values, values.cast(pl.Float64).is_in(self.numbers))


def without(values: pl.Series, missing: pl.Series) -> pl.Series:
    return values.set(missing.fill_null(False), None) if missing.any() else values


def encode(values: pl.Series) -> Coded:
    """Codes follow the sorted labels, so that a piece read twice gets the same ones."""
    values = values.fill_nan(None) if values.dtype.is_float() else values
    labels = values.unique().drop_nulls().sort()
    if values.dtype == pl.String:
        physical = values.cast(pl.Enum(labels)).to_physical()
        if values.null_count():
            physical = physical.cast(pl.UInt32).fill_null(len(labels))
        codes = physical.to_numpy()
    else:
        codes = (values.rank("dense") - 1).fill_null(len(labels)).to_numpy()
    if values.null_count():
        labels = labels.extend_constant(None, 1)
    return Coded(codes.astype(np.min_scalar_type(len(labels)), copy=False), labels)


def encode_text(cells: pl.Series, markers: Markers) -> Coded:
    coded = encode(cells)
    labels = coded.label_series().str.strip_chars(BLANKS).str.normalize("NFC")
    labels = labels.str.replace_all("\u00a0", " ", literal=True)
    missing = labels.is_in(markers.in_text)
    return Coded(coded.codes, without(labels, missing), tuple(marker for marker in labels.filter(missing) if marker))


def encode_few(cells: Sequence[str], markers: Markers) -> Coded:
    """What `encode_text` does, without polars, for the entries of a dictionary."""
    codes = {cell: code for code, cell in enumerate(sorted(set(cells)))}
    labels = [unicodedata.normalize("NFC", cell.strip(BLANKS)).replace("\u00a0", " ") for cell in codes]
    return Coded(
        np.array([codes[cell] for cell in cells], np.min_scalar_type(len(codes))),
        [None if label in markers.in_text else label for label in labels],
        tuple(label for label in labels if label and label in markers.in_text),
    )


def parse_booleans(cells: pl.Series) -> pl.Series:
    return cells.str.to_lowercase().replace_strict(TRUTHS, default=None, return_dtype=pl.Boolean)


def are_logical(words: set[str]) -> bool:
    """Whether lower-case words spell booleans. A column of F alone may be a sex or a grade."""
    logical = words & LOGICAL_WORDS.keys()
    return bool(logical) and words <= TRUTHS.keys() and (len(words) > 1 or len(min(words)) > 1)
