"""Detects a file that changes while it is read, which would give a mixture of two tables."""

import os
import platform
import stat
from collections.abc import Iterator
from contextlib import contextmanager

from srb_cli.common.classes import structure
from srb_cli.common.errors import InputError, format_path


def _state(path: str) -> tuple[int, ...] | None:
    """A file's size, time of last change and inode, or None if it is not a regular file."""
    try:
        status = os.stat(path)
    except (FileNotFoundError, NotADirectoryError):
        return None
    return (status.st_size, status.st_mtime_ns, status.st_ino) if stat.S_ISREG(status.st_mode) else None


def changed(label: str) -> InputError:
    return InputError(
        f"{format_path(label)} was changed or removed while srb was reading it. Run again once whatever writes it has "
        "finished."
    )


@structure
class Stamp:
    """A file as it was when the run began. Without a state, as for a pipe, nothing is checked."""

    label: str
    path: str = ""
    state: tuple[int, ...] | None = None
    machine: str = ""

    @classmethod
    def of(cls, path: str) -> "Stamp":
        if path == "-":
            return cls("standard input", path)
        with cls(path).reading():
            state = _state(real := os.path.realpath(path))
            return cls(path, real if state else path, state, platform.node())

    def check(self) -> None:
        if self.state is None:
            return
        # Another machine may have a copy of its own, of which only the size is known.
        known = len(self.state) if platform.node() == self.machine else 1
        if (_state(self.path) or ())[:known] != self.state[:known]:
            raise changed(self.label)

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Check the file after reading it, also on an error: a change would be the true cause of that error."""
        try:
            try:
                yield
            except Exception:
                self.check()
                raise
            self.check()
        except OSError as error:
            cure = "its permissions" if isinstance(error, PermissionError) else "the file and the disk that it is on"
            reason = error.strerror or error
            raise InputError(f"{format_path(self.label)} cannot be read: {reason}. Check {cure}.") from None
