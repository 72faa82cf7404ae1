"""Finds the records in delimited bytes without parsing them: where to cut a file, and how wide each row is."""

import io
from functools import partial
from itertools import pairwise

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.engine.summaries import add_up
from srb_cli.tables.columns import Mapper

QUOTE, NEWLINE, RETURN = b'"\n\r'
# Masks of this size stay in the processor's cache.
WINDOW = 2**18


@structure
class Span:
    path: str
    start: int
    end: int


@structure
class QuoteScan:
    """A span's quotes and line ends.

    A span is scanned without knowing whether it starts inside a quoted value, so each pair holds both cases: an even
    number of quotes before the span, and an odd number.
    """

    quotes: int
    # The offset after the first line end that lies outside quotes.
    first_record: tuple[int | None, int | None]
    # Whether quotes stand only at the edges of fields, and no line ends in a bare carriage return.
    regular: tuple[bool, bool]

    def __add__(self, later: "QuoteScan") -> "QuoteScan":
        # After an odd number of quotes, the two cases of the later span swap.
        step = -1 if self.quotes % 2 else 1
        first, regular = later.first_record[::step], later.regular[::step]
        return QuoteScan(
            self.quotes + later.quotes,
            (self.first_record[0] or first[0], self.first_record[1] or first[1]),
            (self.regular[0] and regular[0], self.regular[1] and regular[1]),
        )


def read_span(span: Span, prefix: bytes = b"") -> bytes:
    """Not by mmap, which counts the whole file against `ulimit -v` and kills the process if the file is shortened."""
    if span.end <= span.start:
        return prefix
    # BytesIO lets the bytes be filled in place, and gives them up without a copy.
    buffer = io.BytesIO(bytes(len(prefix) + span.end - span.start))
    with open(span.path, "rb") as file, buffer.getbuffer() as view:
        view[: len(prefix)] = prefix
        file.seek(span.start)
        size = len(prefix) + file.readinto(view[len(prefix) :])
    buffer.truncate(size)
    return buffer.getvalue()


def _positions(data: Array, byte: int) -> Array:
    found = [np.flatnonzero(data[start : start + WINDOW] == byte) + start for start in range(0, len(data), WINDOW)]
    return np.concatenate(found) if found else np.zeros(0, np.intp)


def split(span: Span, size: int) -> list[Span]:
    return [Span(span.path, start, min(start + size, span.end)) for start in range(span.start, span.end, size)]


def split_at_records(whole: Span, delimiter: str, size: int, mapper: Mapper) -> list[Span] | None:
    """Spans of whole records, each of about `size` bytes, or None if the text is irregular."""
    starts, odd, regular = [], 0, True
    for each in mapper(partial(scan, delimiter=delimiter, data_start=whole.start), split(whole, size)):
        starts.append(each.first_record[odd])
        odd, regular = (odd + each.quotes) % 2, regular and each.regular[odd]
    cuts = [whole.start, *(start for start in starts[1:] if start is not None and start < whole.end), whole.end]
    return [Span(whole.path, start, end) for start, end in pairwise(cuts)] if regular and not odd else None


def scan(span: Span, delimiter: str, data_start: int) -> QuoteScan:
    return add_up(_scan_window(part, delimiter, data_start) for part in split(span, 4 * WINDOW))


def _scan_window(span: Span, delimiter: str, data_start: int) -> QuoteScan:
    # With a byte to either side, to see what stands beside a quote.
    first = max(span.start - 1, 0)
    text = read_span(Span(span.path, first, span.end + 1))
    data, start, end = np.frombuffer(text, np.uint8), span.start - first, span.end - first

    def find(byte: int) -> Array:
        if text.find(byte, start, end) < 0:
            return np.zeros(0, np.intp)
        return _positions(data[start:end], byte) + start

    def following(indices: Array) -> Array:
        return data[indices[indices < len(data) - 1] + 1]

    quotes = find(QUOTE)
    bare_returns = bool((following(find(RETURN)) != NEWLINE).any())
    edge = np.zeros(256, bool)
    edge[[ord(delimiter), NEWLINE, RETURN, QUOTE]] = True
    opens = edge[data[quotes - 1]] | (quotes == data_start - first)
    closes = edge[following(quotes)]
    regular = [bool(not bare_returns and opens[odd::2].all() and closes[1 - odd :: 2].all()) for odd in (0, 1)]
    if len(quotes):
        newlines = find(NEWLINE)
        parity = np.searchsorted(quotes, newlines) & 1
        even, odd = (first + int(ends[0]) + 1 if len(ends := newlines[parity == value]) else None for value in (0, 1))
    else:
        even, odd = first + index + 1 if (index := text.find(NEWLINE, start, end)) >= 0 else None, None
    return QuoteScan(len(quotes), (even, odd), (regular[0], regular[1]))


def count_delimiters(text: bytes, delimiter: str) -> int:
    data, byte = np.frombuffer(text, np.uint8), ord(delimiter)
    return sum(int(np.count_nonzero(data[start : start + WINDOW] == byte)) for start in range(0, len(data), WINDOW))


def count_fields(text: bytes, delimiter: str, *, quoting: bool = True) -> tuple[Array, Array]:
    """The position of each record's line end, and its number of fields. Quotes must be regular."""
    data = np.frombuffer(text, np.uint8)
    ends = _positions(data, NEWLINE)
    # One bit a byte: delimiters are too many to list, but can be counted up to any position.
    bits = np.zeros(len(data) // 64 + 1, "<u8")
    for start in range(0, len(data), WINDOW):
        packed = np.packbits(data[start : start + WINDOW] == ord(delimiter), bitorder="little")
        bits.view(np.uint8)[start // 8 : start // 8 + len(packed)] = packed
    running = np.cumsum(np.bitwise_count(bits), dtype=np.int64)

    def delimiters_before(indices: Array) -> Array:
        return running[indices >> 6] - np.bitwise_count(bits[indices >> 6] >> (indices & 63).astype(np.uint64))

    if not quoting or b'"' not in text:
        return ends, np.diff(delimiters_before(ends), prepend=0) + 1
    quotes = _positions(data, QUOTE)
    quotes_before = np.searchsorted(quotes, ends)
    outside = quotes_before & 1 == 0
    at_quotes = delimiters_before(quotes)
    enclosed = np.concatenate([[0], np.cumsum(at_quotes[1::2] - at_quotes[:-1:2])])
    ends = ends[outside]
    return ends, np.diff(delimiters_before(ends) - enclosed[quotes_before[outside] // 2], prepend=0) + 1


def line_number(path: str, offset: int) -> int:
    return 1 + sum(read_span(span).count(b"\n") for span in split(Span(path, 0, offset), 2**24))
