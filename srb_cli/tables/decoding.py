"""Bytes as they were saved to a plain file that can be read at any offset: pipes, compression, encodings."""

import bz2
import codecs
import gzip
import lzma
import os
import stat
import sys
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from functools import partial
from typing import Any

from srb_cli.common.errors import InputError, format_path
from srb_cli.common.scratch import Scratch

STEP = 2**20
STANDARD_INPUT = "-"
UTF8_OR_WINDOWS = "srb-windows-1252"
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
SAVE_AS = "Save the table as CSV or Parquet and pass that file."
PROGRAMS = {".dta": "Stata", ".sas7bdat": "SAS", ".xpt": "SAS", ".rds": "R", ".rda": "R", ".rdata": "R"}
FOREIGN = {
    b"PK\x03\x04": "an Excel workbook or a zip archive. Save the sheet as CSV, or unpack the archive, and pass that.",
    b"\xd0\xcf\x11\xe0": "an Excel workbook. Save the sheet as CSV and pass that file.",
    b"<stata_dta>": f"a Stata file. {SAVE_AS}",
    b"SQLite format 3": f"an SQLite database. {SAVE_AS}",
    b"ARROW1": f"an Arrow file. {SAVE_AS}",
    b"$FL2": f"an SPSS file. {SAVE_AS}",
    b"%PDF": f"a PDF document. {SAVE_AS}",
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


def _open_zstd(path: str) -> Any:
    import pyarrow

    return pyarrow.input_stream(path, compression="zstd")


OPENERS: dict[bytes, Callable[[str], AbstractContextManager[Any]]] = {
    b"\x1f\x8b": gzip.open,
    b"\x28\xb5\x2f\xfd": _open_zstd,
    b"\x50\x2a\x4d\x18": _open_zstd,
    b"BZh91AY": bz2.open,
    b"\xfd7zXZ\x00": lzma.open,
}


def first_bytes(path: str, count: int = 4096) -> bytes:
    with open(path, "rb") as file:
        return file.read(count)


def _steps(stream: Any) -> Iterator[bytes]:
    return iter(partial(stream.read, STEP), b"")


def _copy(steps: Iterable[bytes], scratch: Scratch) -> str:
    with scratch.create() as file:
        file.writelines(steps)
    return file.name


def _decompressed(opener: Callable[[str], AbstractContextManager[Any]], path: str, label: str) -> Iterator[bytes]:
    try:
        with opener(path) as stream:
            yield from _steps(stream)
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise InputError(f"{format_path(label)} is damaged or cut short ({error}). Fetch or save it again.") from None


def unpack(path: str, label: str, scratch: Scratch) -> str:
    """The path of a regular, uncompressed file with the same contents."""
    if path == STANDARD_INPUT:
        if sys.stdin is None or sys.stdin.isatty():
            raise InputError("Nothing is piped to standard input. Pipe a table in, or name a file.")
        path = _copy(_steps(sys.stdin.buffer), scratch)
    elif not stat.S_ISREG(os.stat(path).st_mode):
        with open(path, "rb") as pipe:
            path = _copy(_steps(pipe), scratch)
    if program := PROGRAMS.get(os.path.splitext(label)[1].lower()):
        raise InputError(f"{format_path(label)} is a file of {program}. {SAVE_AS}")
    start = first_bytes(path)
    for magic, opener in OPENERS.items():
        if start.startswith(magic):
            path = _copy(_decompressed(opener, path, label), scratch)
            start = first_bytes(path)
            break
    for magic, advice in FOREIGN.items():
        if start.startswith(magic):
            raise InputError(f"{format_path(label)} is {advice}")
    return path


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


def to_utf8(path: str, label: str, given: str | None, scratch: Scratch) -> str:
    encoding = _detect_encoding(first_bytes(path), given)
    if encoding == "utf-8":
        return path
    try:
        with open(path, "rb") as file:
            return _copy((text.encode() for text in codecs.iterdecode(_steps(file), encoding)), scratch)
    except UnicodeError:
        raise InputError(
            f"{format_path(label)} is not valid {encoding}, or is cut short. Name its encoding with --encoding."
        ) from None
