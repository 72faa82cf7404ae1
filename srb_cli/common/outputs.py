"""Output files: refused before the work if they cannot be written, and replaced whole or not at all."""

import errno
import io
import os
import re
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from types import TracebackType
from typing import BinaryIO, Self

from srb_cli.common.errors import InputError, SrbError, format_path
from srb_cli.common.replacing import create_beside, replace_all
from srb_cli.common.scratch import NO_SPACE
from srb_cli.common.urls import is_url, without_secrets

STANDARD_OUTPUT = "-"
DESCRIPTOR_NAMES = {"/dev/stdout": "/dev/fd/1", "/dev/stderr": "/dev/fd/2"}
MOST_LINKS = 40
# From Windows' winerror.h.
SHARING_VIOLATION = 32


class Outputs:
    """Each is written beside its target, and all take their places when the `with` block ends well."""

    def __init__(self, paths: Mapping[str, str | os.PathLike[str] | None], inputs: Iterable[str]) -> None:
        self._paths = {flag: os.path.expanduser(path) for flag, path in paths.items() if path is not None}
        self._staged: dict[str, str] = {}
        taken = {_identity(path): "an input" for path in inputs}
        for flag, path in self._paths.items():
            if is_url(path):
                raise InputError(f"{flag} {format_path(without_secrets(path))} is a URL. Name a local file.")
            if _is_stream(path):
                continue
            if (owner := taken.setdefault(_identity(path), flag)) != flag:
                raise InputError(
                    f"{flag} {format_path(path)} is also {owner}, and would replace it. Name another file."
                )
            _check_writable(flag, path)

    def __contains__(self, flag: str) -> bool:
        return flag in self._paths

    @contextmanager
    def open(self, flag: str) -> Iterator[BinaryIO]:
        """A flag that was not given stands for standard output."""
        path = self._paths.get(flag, STANDARD_OUTPUT)
        try:
            if _is_standard_output(path):
                if sys.stdout is None:
                    raise BrokenPipeError
                with _buffered(sys.stdout.buffer) as stream:
                    yield stream
                    stream.flush()
            elif _is_stream(path):
                # Opening a descriptor's name anew would empty the log that it appends to.
                number = _descriptor(path)
                with open(path if number is None else os.dup(number), "wb") as file:
                    yield file
            else:
                target = os.path.realpath(path)
                handle, self._staged[target] = create_beside(target)
                with os.fdopen(handle, "wb") as file:
                    yield file
                    file.flush()
                    os.fsync(handle)
        except BrokenPipeError:
            raise
        except OSError as error:
            if sys.platform == "win32" and error.errno == errno.EINVAL and _is_standard_output(path):
                # This is how Windows reports a closed pipe.
                raise BrokenPipeError from None
            if error.filename not in (None, path) and not str(error.filename).endswith(".part"):
                # The work that feeds the output failed, on a file of its own.
                raise
            name = "standard output" if path == STANDARD_OUTPUT else format_path(path)
            cure = "Free some space" if error.errno in NO_SPACE else "Check the disk"
            raise SrbError(f"Writing {name} failed: {error.strerror or error}. {cure}; no file was replaced.") from None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: TracebackType | None) -> None:
        try:
            if error is None:
                replace_all(self._staged)
        finally:
            for staged in self._staged.values():
                with suppress(FileNotFoundError):
                    os.unlink(staged)


def _buffered(stream: BinaryIO) -> AbstractContextManager[BinaryIO]:
    """Under PYTHONUNBUFFERED the stream is raw, and would take part of a write without complaint."""
    return open(stream.fileno(), "wb", closefd=False) if isinstance(stream, io.RawIOBase) else nullcontext(stream)


def _descriptor(path: str) -> int | None:
    """The open file that a name such as /dev/stderr, or a link to one, stands for."""
    for _ in range(MOST_LINKS):
        path = os.path.abspath(path)
        if match := re.fullmatch(r"/(?:dev|proc/self)/fd/([0-9]{1,9})", DESCRIPTOR_NAMES.get(path, path)):
            return int(match[1])
        if not os.path.islink(path):
            break
        path = os.path.join(os.path.dirname(path), os.readlink(path))
    return None


def _is_standard_output(path: str) -> bool:
    return path == STANDARD_OUTPUT or _descriptor(path) == 1


def _is_stream(path: str) -> bool:
    """Devices and pipes are written as they are; replacing one would destroy it."""
    if path == STANDARD_OUTPUT or _descriptor(path) is not None:
        return True
    return os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path))


def _identity(path: str) -> object:
    """The same for all names of one file, links included."""
    with suppress(OSError):
        status = os.fstat(0) if path == "-" else os.stat(path)
        # Some of Windows' network and cloud drives number every file 0.
        if status.st_ino:
            return status.st_dev, status.st_ino
    return os.path.normcase(os.path.realpath(path))


def _check_writable(flag: str, path: str) -> None:
    try:
        if os.path.isdir(path) or path.endswith((os.sep, "/")) or not path:
            raise OSError(errno.EISDIR, "it is a folder")
        with suppress(FileNotFoundError):
            os.stat(path)
            if not os.access(path, os.W_OK):
                raise OSError(errno.EACCES, "it is read-only")
            if sys.platform == "win32":
                # This changes nothing, but fails as the replacement would if another program has the file open.
                os.replace(path, path)
        handle, probe = create_beside(os.path.realpath(path))
        os.close(handle)
        os.unlink(probe)
    except OSError as error:
        if getattr(error, "winerror", None) == SHARING_VIOLATION:
            raise InputError(
                f"{flag} {format_path(path)} is open in another program, such as Excel. Close it, or name another file."
            ) from None
        reason = "its folder does not exist" if error.errno == errno.ENOENT else error.strerror
        raise InputError(f"{flag} {format_path(path)} cannot be written: {reason}. Name another file.") from None
