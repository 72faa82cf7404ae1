"""Bytes as they were saved to a plain file that can be read at any offset: pipes, compression, encodings."""

import codecs
import os
import stat
import sys
from collections.abc import Iterable

from srb_cli.common.errors import InputError, format_path
from srb_cli.common.notices import Notices
from srb_cli.common.scratch import Scratch
from srb_cli.tables.formats import detection as formats
from srb_cli.tables.unpacking import contents, steps

# As in a gzipped table inside a zip archive.
MOST_LAYERS = 3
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
PROGRAMS = {".rds": "R", ".rda": "R", ".rdata": "R", ".por": "SPSS, in its portable form"}
FOREIGN = {
    b"SQLite format 3": f"an SQLite database. {SAVE_AS}",
    b"FEA1": f"a Feather file of the first version. {SAVE_AS}",
    b"**COMPRESSED**": f"a SAS CPORT file. {SAVE_AS}",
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


def first_bytes(path: str, count: int = 4096) -> bytes:
    with open(path, "rb") as file:
        return file.read(count)


def _copy(parts: Iterable[bytes], scratch: Scratch) -> str:
    with scratch.create() as file:
        file.writelines(parts)
    return file.name


def unpack(path: str, label: str, scratch: Scratch, notices: Notices) -> str:
    """The path of a regular, uncompressed file with the same contents."""
    if path == STANDARD_INPUT:
        if sys.stdin is None or sys.stdin.isatty():
            raise InputError("Nothing is piped to standard input. Pipe a table in, or name a file.")
        path = _copy(steps(sys.stdin.buffer), scratch)
    elif not stat.S_ISREG(os.stat(path).st_mode):
        with open(path, "rb") as pipe:
            path = _copy(steps(pipe), scratch)
    if program := PROGRAMS.get(os.path.splitext(label)[1].lower()):
        raise InputError(f"{format_path(label)} is a file of {program}. {SAVE_AS}")
    start = first_bytes(path)
    for _ in range(MOST_LAYERS):
        if formats.recognise(path, start) or (inside := contents(path, start, label, notices)) is None:
            break
        path = _copy(inside, scratch)
        start = first_bytes(path)
    if start[257:263] in (b"ustar\0", b"ustar ") and b"\0" in start[:257]:
        raise InputError(f"{format_path(label)} is a tar archive. Unpack it, and name the files to read.")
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


def to_utf8(path: str, label: str, given: str | None, scratch: Scratch) -> tuple[str, str]:
    """The path of the text in UTF-8, and the encoding that it had."""
    encoding = _detect_encoding(first_bytes(path), given)
    if encoding == "utf-8":
        return path, encoding
    try:
        with open(path, "rb") as file:
            return _copy((text.encode() for text in codecs.iterdecode(steps(file), encoding)), scratch), encoding
    except UnicodeError:
        raise InputError(
            f"{format_path(label)} is not valid {encoding}, or is cut short. Name its encoding with --encoding."
        ) from None
