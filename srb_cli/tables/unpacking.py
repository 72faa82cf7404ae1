"""Copies a pipe, a compressed file or a zip archive to a plain file that can be read at any offset."""

import bz2
import gzip
import lzma
import os
import re
import stat
import sys
import zlib
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

from srb_cli.common.errors import InputError, format_path, listed
from srb_cli.common.notices import Notices
from srb_cli.common.scratch import Scratch
from srb_cli.tables import detection, folders

CHUNK_BYTES = 2**20
# As in a gzipped table inside a zip archive.
MAX_LAYERS = 3


def read_chunks(stream: Any) -> Iterator[bytes]:
    return iter(partial(stream.read, CHUNK_BYTES), b"")


def save(chunks: Iterable[bytes], scratch: Scratch) -> str:
    with scratch.create() as file:
        file.writelines(chunks)
    return file.name


def _gzip(path: str) -> Iterator[bytes]:
    with gzip.open(path) as stream:
        yield from read_chunks(stream)


def _zstd(path: str) -> Iterator[bytes]:
    import pyarrow

    with pyarrow.input_stream(path, compression="zstd") as stream:
        yield from read_chunks(stream)


def _every_stream(new: Callable[[], Any], path: str) -> Iterator[bytes]:
    """`bz2.open` and `lzma.open` stop in silence at padding, or at a later stream that starts badly."""
    decompressor = new()
    with open(path, "rb") as file:
        for data in read_chunks(file):
            while data or not (decompressor.eof or decompressor.needs_input):
                if decompressor.eof:
                    if not (data := data.lstrip(b"\0")):
                        break
                    decompressor = new()
                yield decompressor.decompress(data, CHUNK_BYTES)
                data = decompressor.unused_data if decompressor.eof else b""
    if not decompressor.eof:
        raise EOFError("it ends inside a compressed stream")


def _zip(path: str, label: str, notices: Notices) -> Iterator[bytes]:
    import zipfile

    try:
        with zipfile.ZipFile(path) as archive:
            members = [each for each in archive.infolist() if not each.is_dir() and "__MACOSX/" not in each.filename]
            with archive.open(members[_only_table([each.filename for each in members], label, notices)]) as stream:
                yield from read_chunks(stream)
    except zipfile.BadZipFile as error:
        raise EOFError(f"as a zip archive or a workbook: {error}") from None
    except RuntimeError:
        raise InputError(
            f"{format_path(label)} has a password, or a compression that srb lacks. Unpack it, and pass the table."
        ) from None


def _only_table(names: list[str], label: str, notices: Notices) -> int:
    tables = [name for name in names if folders.may_hold_rows(name)]
    name = os.path.basename(tables[0]) if len(tables) == 1 else ""
    if not (folders.TABLE_NAME.search(name) or folders.OTHER_NAME.search(name)):
        raise InputError(
            f"{format_path(label)} is a zip archive of {listed(names) or 'nothing'}, not of one table. "
            "Unpack it, and name the files to read."
        )
    if others := [name for name in names if name != tables[0]]:
        notices.note("files_passed_over", f"Skipped in {format_path(label)}: {listed(others)}.")
    return names.index(tables[0])


def unpack(path: str, label: str, scratch: Scratch, notices: Notices) -> str:
    """The path of a regular, uncompressed file with the same contents."""
    if path == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise InputError("Nothing is piped to standard input. Pipe a table in, or name a file.")
        path = save(read_chunks(sys.stdin.buffer), scratch)
    elif not stat.S_ISREG(os.stat(path).st_mode):
        with open(path, "rb") as pipe:
            path = save(read_chunks(pipe), scratch)
    readers: dict[bytes, Callable[[str], Iterator[bytes]]] = {
        rb"\x1f\x8b": _gzip,
        rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18": _zstd,
        rb"BZh[1-9](1AY&SY|\x17rE8P\x90)": partial(_every_stream, bz2.BZ2Decompressor),
        rb"\xfd7zXZ\x00": partial(_every_stream, partial(lzma.LZMADecompressor, lzma.FORMAT_XZ)),
        rb"PK(\x03\x04|\x05\x06)": partial(_zip, label=label, notices=notices),
    }
    for _ in range(MAX_LAYERS):
        start = detection.first_bytes(path)
        read = next((read for magic, read in readers.items() if re.match(magic, start)), None)
        if read is None or detection.recognise(path, start):
            break
        path = save(_checked(read(path), label), scratch)
    return path


def _checked(chunks: Iterator[bytes], label: str) -> Iterator[bytes]:
    try:
        yield from chunks
    except (OSError, EOFError, UnicodeError, zlib.error, lzma.LZMAError) as error:
        raise detection.damaged(label, error) from None
