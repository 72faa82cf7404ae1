"""Output files: refused before the work if they cannot be written, and replaced whole or not at all."""

import errno
import io
import os
import stat
import sys
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from types import TracebackType
from typing import BinaryIO, Self

from srb_cli.common.errors import InputError, SrbError, format_path
from srb_cli.common.scratch import NO_SPACE

STANDARD_OUTPUT = "-"


class Outputs:
    """Each is written beside its target, and all take their places when the `with` block ends well."""

    def __init__(self, paths: Mapping[str, str | os.PathLike[str] | None], inputs: Iterable[str]) -> None:
        self._paths = {flag: os.path.expanduser(path) for flag, path in paths.items() if path is not None}
        self._staged: dict[str, str] = {}
        taken = {_identity(path): "an input" for path in inputs}
        for flag, path in self._paths.items():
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
                with open(path, "wb") as file:
                    yield file
            else:
                target = os.path.realpath(path)
                handle, self._staged[target] = _temporary_beside(target)
                with os.fdopen(handle, "wb") as file:
                    yield file
                    file.flush()
                    os.fsync(handle)
        except BrokenPipeError:
            raise
        except OSError as error:
            name = "standard output" if path == STANDARD_OUTPUT else format_path(path)
            cure = "Free some space" if error.errno in NO_SPACE else "Check the disk"
            raise SrbError(f"Writing {name} failed: {error.strerror or error}. {cure}; no file was replaced.") from None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: TracebackType | None) -> None:
        try:
            for target, staged in self._staged.items() if error is None else ():
                os.chmod(staged, _mode_for(target))
                os.replace(staged, target)
        finally:
            for staged in self._staged.values():
                with suppress(FileNotFoundError):
                    os.unlink(staged)


def _buffered(stream: BinaryIO) -> AbstractContextManager[BinaryIO]:
    """Under PYTHONUNBUFFERED the stream is raw, and would take part of a write without complaint."""
    return open(stream.fileno(), "wb", closefd=False) if isinstance(stream, io.RawIOBase) else nullcontext(stream)


def _is_standard_output(path: str) -> bool:
    return path in (STANDARD_OUTPUT, "/dev/stdout", "/dev/fd/1")


def _is_stream(path: str) -> bool:
    """Devices and pipes are written as they are; replacing one would destroy it."""
    if _is_standard_output(path) or path.startswith(("/dev/fd/", "/dev/stderr")):
        return True
    return os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path))


def _identity(path: str) -> object:
    """The same for all names of one file, links included."""
    try:
        status = os.fstat(0) if path == "-" else os.stat(path)
    except OSError:
        return os.path.realpath(path)
    return status.st_dev, status.st_ino


def _temporary_beside(target: str) -> tuple[int, str]:
    return tempfile.mkstemp(prefix=".srb-", suffix=".part", dir=os.path.dirname(target))


def _check_writable(flag: str, path: str) -> None:
    try:
        if os.path.isdir(path) or path.endswith(os.sep) or not path:
            raise OSError(errno.EISDIR, "it is a folder")
        with suppress(FileNotFoundError):
            os.stat(path)
            if not os.access(path, os.W_OK):
                raise OSError(errno.EACCES, "it is read-only")
        handle, probe = _temporary_beside(os.path.realpath(path))
        os.close(handle)
        os.unlink(probe)
    except OSError as error:
        reason = "its folder does not exist" if error.errno == errno.ENOENT else error.strerror
        raise InputError(f"{flag} {format_path(path)} cannot be written: {reason}. Name another file.") from None


def _mode_for(target: str) -> int:
    with suppress(FileNotFoundError):
        return stat.S_IMODE(os.stat(target).st_mode)
    mask = os.umask(0o022)
    os.umask(mask)
    return 0o666 & ~mask
