"""Detects the encoding of a text file, and converts it to UTF-8."""

import codecs

from srb_cli.common.errors import InputError, format_path
from srb_cli.common.scratch import Scratch
from srb_cli.tables.detection import first_bytes
from srb_cli.tables.unpacking import read_chunks, save

UTF8_OR_WINDOWS = "srb-windows-1252"
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def _as_windows(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    # The five bytes that Windows leaves undefined keep their own codes, so that different labels stay different.
    return "".join(
        bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in error.object[error.start : error.end]
    ), error.end


codecs.register_error(UTF8_OR_WINDOWS, _as_windows)


def decode(data: bytes) -> str:
    """UTF-8, in which any other byte is taken to be Windows-1252."""
    return data.decode("utf-8", UTF8_OR_WINDOWS)


def is_utf8(data: bytes) -> bool:
    try:
        return data.isascii() or bool(data.decode())
    except UnicodeDecodeError:
        return False


def _detect_encoding(start: bytes, given: str | None) -> str:
    for mark, encoding in MARKS.items():
        if start.startswith(mark):
            return encoding
    if given is not None:
        return codecs.lookup(given).name
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 50:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"


def to_utf8(path: str, label: str, given: str | None, scratch: Scratch) -> tuple[str, str]:
    """The path of the text in UTF-8, and the encoding that it had."""
    encoding = _detect_encoding(first_bytes(path), given)
    if encoding == "utf-8":
        return path, encoding
    try:
        with open(path, "rb") as file:
            return save((text.encode() for text in codecs.iterdecode(read_chunks(file), encoding)), scratch), encoding
    except UnicodeError:
        raise InputError(
            f"{format_path(label)} is not valid {encoding}, or is cut short. Name its encoding with --encoding."
        ) from None
