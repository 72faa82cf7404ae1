"""Reads tidy delimited text with the parser in C. Anything doubtful or wrong is left to polars."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from srb_cli.common import limits
from srb_cli.common.arrays import Array
from srb_cli.common.deferred import pl
from srb_cli.compiled import routines
from srb_cli.tables import words
from srb_cli.tables.columns import Batch, Coded, Kind, Wanted
from srb_cli.tables.text import cells
from srb_cli.tables.text.layout import TextLayout

# How the routine reads a column: not at all, as numbers with a decimal mark or with none, or as codes.
SKIPPED, POINT, COMMA, WHOLE, TEXT = b"s.,wt"
DELIMITERS = ",;\t|"


def read(
    text: bytes, start: int, layout: TextLayout, wanted: Wanted, limit: int | None, locate: Callable[[int], str]
) -> Batch | None:
    """The lines from `start` on. None unless each is one whole row, with plain numbers and few labels."""
    letters = bytes(_letter(layout, name, wanted.get(name)) for name in layout.names)
    lines, markers = memoryview(text)[start : _end_of_rows(text, start)], layout.markers
    if not lines or Kind.RAW in wanted.values() or layout.delimiter not in DELIMITERS or "" not in markers.in_text:
        return None
    rows = routines.count_lines(lines) if limit is None else min(routines.count_lines(lines), limit)
    arrays: tuple[Array, ...] = tuple(
        np.empty(rows * (each != SKIPPED), np.uint16 if each == TEXT else np.float64) for each in letters
    )
    labels: tuple[list[bytes], ...] = tuple([] for _ in letters)
    missing = tuple(marker.encode(errors="surrogatepass") for marker in markers.in_numbers)
    if not routines.read_plain(
        lines, layout.delimiter.encode(), letters, arrays, labels, missing, rows, limits.LINE_BYTES // 2
    ):
        return None

    def column(name: str, index: int) -> pl.Series | Coded | Array:
        if letters[index] != TEXT:
            return markers.drop_numbers(arrays[index])
        texts = [label.decode().replace('""', '"') for label in labels[index]]
        if wanted[name] == Kind.TEXT:
            return words.encode_few(texts, arrays[index], markers)
        written = pl.Series(name, texts, pl.String).gather(arrays[index])
        return cells.convert(written, wanted[name], layout.styles[name], markers, locate)

    indices = {name: index for index, name in enumerate(layout.names)}
    return Batch(rows, {name: column(name, indices[name]) for name in wanted})


def _letter(layout: TextLayout, name: str, kind: Kind | None) -> int:
    if kind != Kind.NUMBER:
        return SKIPPED if kind is None else TEXT
    style = layout.styles[name]
    if style.decimal == "," and style.percents != {True} and not (style.assumed or style.currencies):
        # A comma could then also end the field, or be part of a marker that looks like a number.
        return TEXT if "," in layout.delimiter + "".join(layout.markers.in_numbers) else COMMA
    # Where a point may group thousands, only whole numbers are safe.
    return TEXT if not style.plain else POINT if style.decimal == "." else WHOLE


def _end_of_rows(text: bytes, start: int) -> int:
    """The length of the text without its trailing blank lines."""
    end = len(text)
    while text.endswith((b"\n\n", b"\n\r\n"), start, end):
        end = text.rindex(b"\n", start, end - 1) + 1
    return end
