"""A private folder for a run's temporary files, made on first use and removed with the run."""

import atexit
import errno
import gc
import os
import shutil
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from srb_cli.common.errors import InputError, SrbError, format_path, quoted
from srb_cli.common.resources import format_size

NO_SPACE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)

# Windows cannot delete a file while an array maps it. These folders held such a file when their run ended.
_leftovers: list[Path] = []


@atexit.register
def remove_leftovers() -> None:
    while _leftovers:
        gc.collect()
        shutil.rmtree(_leftovers.pop(), ignore_errors=True)


class Scratch:
    def __init__(self, parent: str | os.PathLike[str] | None = None) -> None:
        if parent is not None and not (os.path.isdir(parent) and os.access(parent, os.W_OK | os.X_OK)):
            raise InputError(f"--scratch {format_path(parent)} is not a folder that can be written. Name another.")
        self._parent = parent
        self._folder: Path | None = None
        self._count = 0
        self._unwanted: set[str] = set()
        self._lock = threading.Lock()

    @property
    def folder(self) -> Path:
        with self._lock:
            if self._folder is None:
                try:
                    self._folder = Path(tempfile.mkdtemp(prefix="srb-", dir=self._parent)).absolute()
                except OSError as error:
                    raise SrbError(f"No scratch folder could be made ({error}). Name one with --scratch.") from None
            return self._folder

    @contextmanager
    def create(self) -> Iterator[BinaryIO]:
        """A new file, open for writing; its `name` is its path."""
        folder = self.folder
        with self._lock:
            self._count += 1
            path = folder / str(self._count)
        try:
            with open(str(path), "wb") as file:
                yield file
        except OSError as error:
            if error.errno in NO_SPACE:
                raise self._full(error.strerror or "") from None
            raise

    def remove(self, path: str) -> None:
        """Delete a file. If it is still mapped, as Windows forbids, each later call tries again."""
        with self._lock:
            self._unwanted.add(path)
            for each in list(self._unwanted):
                with suppress(PermissionError):
                    os.unlink(each)
                    self._unwanted.remove(each)

    def require(self, size: int) -> None:
        free = shutil.disk_usage(self.folder).free
        if size > free:
            raise self._full(f"about {format_size(size)} is needed and {format_size(free)} is free")

    def _full(self, detail: str) -> SrbError:
        return SrbError(
            f"There is too little scratch space in {quoted(self.folder.parent)}: {detail}. "
            "Name a larger disk with --scratch, or raise --memory."
        )

    def close(self) -> None:
        if self._folder is not None:
            shutil.rmtree(self._folder, ignore_errors=True)
            if self._folder.exists():
                _leftovers.append(self._folder)
