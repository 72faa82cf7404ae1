"""Compressed files and zip archives, as a stream of the bytes inside."""

import bz2
import gzip
import lzma
import os
import re
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from srb_cli.common.errors import InputError, format_path, listed
from srb_cli.common.notices import Notices
from srb_cli.tables import folders
from srb_cli.tables.formats.detection import damaged

STEP = 2**20


def steps(stream: Any) -> Iterator[bytes]:
    return iter(partial(stream.read, STEP), b"")


def _gzip(path: str) -> Iterator[bytes]:
    with gzip.open(path) as stream:
        yield from steps(stream)


def _zstd(path: str) -> Iterator[bytes]:
    import pyarrow

    with pyarrow.input_stream(path, compression="zstd") as stream:
        yield from steps(stream)


def _every_stream(new: Callable[[], Any], path: str) -> Iterator[bytes]:
    """`bz2.open` and `lzma.open` stop in silence at padding, or at a later stream that starts badly."""
    decompressor = new()
    with open(path, "rb") as file:
        for data in steps(file):
            while data or not (decompressor.eof or decompressor.needs_input):
                if decompressor.eof:
                    if not (data := data.lstrip(b"\0")):
                        break
                    decompressor = new()
                yield decompressor.decompress(data, STEP)
                data = decompressor.unused_data if decompressor.eof else b""
    if not decompressor.eof:
        raise EOFError("it ends inside a compressed stream")


def _zip(path: str, label: str, notices: Notices) -> Iterator[bytes]:
    import zipfile

    try:
        with zipfile.ZipFile(path) as archive:
            members = [each for each in archive.infolist() if not each.is_dir() and "__MACOSX/" not in each.filename]
            with archive.open(members[_only_table([each.filename for each in members], label, notices)]) as stream:
                yield from steps(stream)
    except zipfile.BadZipFile as error:
        raise EOFError(f"as a zip archive or a workbook: {error}") from None
    except RuntimeError:
        raise InputError(
            f"{format_path(label)} has a password, or a compression that srb lacks. Unpack it, and pass the table."
        ) from None


def _only_table(names: list[str], label: str, notices: Notices) -> int:
    tables = [name for name in names if folders.may_hold_rows(name)]
    if len(tables) != 1 or not folders.is_named_as_table(os.path.basename(tables[0])):
        raise InputError(
            f"{format_path(label)} is a zip archive of {listed(names) or 'nothing'}, not of one table. "
            "Unpack it, and name the files to read."
        )
    if others := [name for name in names if name != tables[0]]:
        notices.note("files_passed_over", f"Passed over in {format_path(label)}: {listed(others)}.")
    return names.index(tables[0])


def contents(path: str, start: bytes, label: str, notices: Notices) -> Iterator[bytes] | None:
    """None if the file, whose first bytes are `start`, is not packed."""
    readers: dict[bytes, Callable[[str], Iterator[bytes]]] = {
        rb"\x1f\x8b": _gzip,
        rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18": _zstd,
        rb"BZh[1-9](1AY&SY|\x17rE8P\x90)": partial(_every_stream, bz2.BZ2Decompressor),
        rb"\xfd7zXZ\x00": partial(_every_stream, partial(lzma.LZMADecompressor, lzma.FORMAT_XZ)),
        rb"PK(\x03\x04|\x05\x06)": partial(_zip, label=label, notices=notices),
    }
    return next((_checked(read(path), label) for magic, read in readers.items() if re.match(magic, start)), None)


def _checked(parts: Iterator[bytes], label: str) -> Iterator[bytes]:
    try:
        yield from parts
    except (OSError, EOFError, UnicodeError, zlib.error, lzma.LZMAError) as error:
        raise damaged(label, error) from None
