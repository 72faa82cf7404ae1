"""Text cells: missing-value markers, booleans, and the tidying of labels."""

from __future__ import annotations

import re
import string
import unicodedata
from collections.abc import Iterable, Sequence
from typing import TypeVar

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.common.deferred import pl
from srb_cli.common.options import ReadOptions
from srb_cli.tables.columns import Batch, Coded

USUAL_MARKERS = frozenset(["NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "#N/A", ".", "?", "<NA>", "\\N", "#NULL!"])
# Among numbers these can only mean "missing". Among labels they may be real: 'None', sodium, Nan.
NUMBER_MARKERS = frozenset(["na", "Na", "N/a", "NAN", "Nan", "Null", "None", "none", "NONE", "NaT", "#n/a", "n.a."])
# Stata writes them in lower case, and SAS in capitals.
LETTERED_MARKERS = frozenset(f".{letter}" for letter in string.ascii_letters + "_")

# In each, the words for false and true alternate. As in R, T and F are short for TRUE and FALSE.
LOGICAL_PAIRS = (("false", "true", "f", "t"), ("falsch", "wahr"), ("faux", "vrai"), ("falso", "verdadero"))
PAIRS = (*LOGICAL_PAIRS, ("no", "yes"), ("n", "y"), ("off", "on"), ("0", "1", "0.0", "1.0"))
TRUTHS = {word: bool(index % 2) for pair in PAIRS for index, word in enumerate(pair)}

BLANKS = " \t\r\n\0\u00a0\u2009\u202f\u3000\u200b\ufeff"
# A column is not dictionary-encoded if this fraction of a sample of so many cells is distinct.
SAMPLE_CELLS, DISTINCT_FRACTION = 4000, 0.98
Numbers = TypeVar("Numbers", "pl.Series", Array)


@structure
class Markers:
    """What counts as a missing value."""

    in_text: tuple[str, ...]
    in_numbers: tuple[str, ...]
    # Codes such as -999, which also match when written -999.0 or stored as a number.
    numbers: tuple[float, ...]

    @classmethod
    def of(cls, options: ReadOptions, *, typed: bool) -> Markers:
        """A typed source has real nulls, so the text 'NA' is a level there."""
        tokens = marker_texts(options.na)
        # A whole number also matches as a column of floats writes it.
        given = {"", *tokens, *(f"{token}.0" for token in tokens if token.lstrip("-").isdigit())}
        in_text = (given if typed else given | USUAL_MARKERS) - set(marker_texts(options.not_na))
        numbers = pl.Series(tokens, dtype=pl.String).cast(pl.Float64, strict=False).drop_nulls() if tokens else ()
        in_numbers = given | USUAL_MARKERS | NUMBER_MARKERS | LETTERED_MARKERS
        return cls(tuple(sorted(in_text)), tuple(sorted(in_numbers)), tuple(numbers))

    def drop_numbers(self, values: Numbers) -> Numbers:
        """Make codes such as -999 missing: null in a series, and NaN in an array."""
        if not self.numbers:
            return values
        if isinstance(values, np.ndarray):
            return np.where(np.isin(values, self.numbers), np.nan, values)
        # In single precision, -999.9 is another number.
        precision = pl.Float32 if values.dtype == pl.Float32 else pl.Float64
        return without(values, values.cast(precision).is_in(pl.Series(self.numbers).cast(precision).implode()))


def marker_texts(tokens: Iterable[object]) -> list[str]:
    """Markers as trimmed text. From Python, one may come as a number."""
    return [token.strip(BLANKS) if isinstance(token, str) else str(token).removesuffix(".0") for token in tokens]


def without(values: pl.Series, missing: pl.Series) -> pl.Series:
    return values.set(missing.fill_null(False), None) if missing.any() else values


def encode(values: pl.Series) -> Coded:
    """Dictionary-encode a column. Codes follow the sorted labels, so that a piece read twice gets the same ones."""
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


def coded(batch: Batch, name: str) -> Coded:
    column = batch.columns[name]
    return column if isinstance(column, Coded) else encode(batch.series(name))


def encode_text(cells: pl.Series, markers: Markers) -> Coded:
    sample = cells.gather_every(max(len(cells) // SAMPLE_CELLS, 1))
    # Labels that hardly ever repeat, such as a panel's, would gain nothing from being coded.
    distinct = (
        len(cells) > 10 * SAMPLE_CELLS
        and sample.n_unique() > DISTINCT_FRACTION * len(sample)
        and cells.head(SAMPLE_CELLS).n_unique() > SAMPLE_CELLS // 2
    )
    coded = Coded(np.arange(len(cells), dtype=np.uint32), cells) if distinct else encode(cells)
    if (labels := coded.label_series()).str.contains("[^!-~]").any():
        labels = labels.str.strip_chars(BLANKS).str.normalize("NFC").str.replace_all("\u00a0", " ", literal=True)
    missing = labels.is_in(markers.in_text)
    return Coded(coded.codes, without(labels, missing), tuple(marker for marker in labels.filter(missing) if marker))


def encode_few(cells: Sequence[str], indices: Array, markers: Markers) -> Coded:
    """What `encode_text` does, without polars, for rows that are given as indices into a small dictionary."""
    codes = {cell: code for code, cell in enumerate(sorted(set(cells)))}
    labels = list(codes)
    if re.search("[^!-~]", "".join(labels)):
        labels = [unicodedata.normalize("NFC", cell.strip(BLANKS)).replace("\u00a0", " ") for cell in codes]
    missing = set(markers.in_text)
    return Coded(
        np.array([codes[cell] for cell in cells], np.min_scalar_type(len(codes))).take(indices),
        [None if label in missing else label for label in labels],
        tuple(label for label in labels if label and label in missing),
    )


def pair_of(words: Iterable[str]) -> tuple[str, ...] | None:
    """The one way of spelling false and true that all the words follow. Y, N, 0 and T together are four codes."""
    lowered = {word.lower() for word in words}
    return next((pair for pair in PAIRS if lowered and lowered.issubset(pair)), None)


def parse_booleans(cells: pl.Series, pair: tuple[str, ...] | None) -> pl.Series:
    """Null where a cell is not of the pair, which is by default that of the first cell."""
    pair = pair or pair_of(cells.drop_nulls().head(1)) or PAIRS[0]
    truths = {word: TRUTHS[word] for word in pair}
    return cells.str.to_lowercase().replace_strict(truths, default=None, return_dtype=pl.Boolean)


def are_logical(words: set[str]) -> bool:
    """Whether lower-case words spell booleans. A column of F alone may be a sex or a grade."""
    return pair_of(words) in LOGICAL_PAIRS and (len(words) > 1 or len(min(words)) > 1)
