"""A file on a server: read by ranges or copied whole, with another try after a passing failure."""

import io
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import TypeVar

from srb_cli.common.classes import structure
from srb_cli.common.errors import SrbError, format_path
from srb_cli.common.scratch import Scratch
from srb_cli.tables.stamps import Stamp

# The seconds to wait before each further try.
PAUSES: tuple[float, ...] = (0.5, 2, 5)
SILENT_SECONDS = 30
Answer = TypeVar("Answer")


class PassingError(Exception):
    """A failure that another try may not meet."""


def retry(label: str, attempt: Callable[[], Answer]) -> Answer:
    pauses = list(PAUSES)
    while True:
        try:
            return attempt()
        except PassingError as error:
            if not pauses:
                raise SrbError(
                    f"{format_path(label)} could not be fetched in {len(PAUSES) + 1} tries: {error}. Check the "
                    "address and the network, and run again."
                ) from None
            time.sleep(pauses.pop(0))


class RemoteFile(ABC):
    """As it was when the run began. It goes to Dask's workers, so it holds no connection."""

    # Its address without secrets.
    label: str
    size: int
    # Whether it is Parquet that can be read by ranges, with each range known to be of one version.
    in_place: bool

    @abstractmethod
    def read(self, start: int, length: int) -> bytes:
        """One try."""

    @abstractmethod
    def stream(self) -> Iterator[bytes]:
        """One try at the whole."""

    @abstractmethod
    def check(self) -> None:
        """Raise if what has been read may be of another version."""

    def download(self, scratch: Scratch) -> str:
        with scratch.create() as file:

            def attempt() -> None:
                file.seek(0)
                file.truncate()
                file.writelines(self.stream())

            retry(self.label, attempt)
        return file.name


class RangeReader(io.RawIOBase):
    """What pyarrow takes for a file. Its failures are srb's own errors, so that none is taken for damage."""

    def __init__(self, file: RemoteFile) -> None:
        self._file, self._place = file, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._place = offset + (0, self._place, self._file.size)[whence]
        return self._place

    def read(self, size: int = -1) -> bytes:
        left = max(self._file.size - self._place, 0)
        length = left if size < 0 else min(size, left)

        def attempt() -> bytes:
            if len(content := self._file.read(self._place, length)) != length:
                raise PassingError("the answer was cut short")
            return content

        content = retry(self._file.label, attempt) if length else b""
        self._place += length
        return content


@structure
class RemoteStamp(Stamp):
    file: RemoteFile | None = None

    def check(self) -> None:
        assert self.file is not None
        retry(self.label, self.file.check)
