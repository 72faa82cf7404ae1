"""A file on a server: read by ranges or copied whole, with retries after transient failures."""

import io
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import TypeVar

from srb_cli.common.errors import SrbError, format_path
from srb_cli.common.scratch import Scratch
from srb_cli.tables.stamps import Stamp

# The seconds to wait before each further try.
PAUSES: tuple[float, ...] = (0.5, 2, 5)
TIMEOUT_SECONDS = 30
MAX_WAIT_SECONDS = 120
Result = TypeVar("Result")


class TransientError(Exception):
    """A failure that is worth another attempt, after at least `wait` seconds."""

    def __init__(self, reason: str, wait: float = 0) -> None:
        super().__init__(reason)
        self.wait = wait


def retry(label: str, attempt: Callable[[], Result]) -> Result:
    pauses = list(PAUSES)
    while True:
        try:
            return attempt()
        except TransientError as error:
            if not pauses:
                raise SrbError(
                    f"{format_path(label)} could not be fetched in {len(PAUSES) + 1} tries: {error}. Check the "
                    "address and the network, and run again."
                ) from None
            if error.wait > MAX_WAIT_SECONDS:
                raise SrbError(
                    f"{format_path(label)} could not be fetched: {error}, and asks for a wait of {error.wait:,.0f} "
                    "seconds. Run again after that."
                ) from None
            time.sleep(max(pauses.pop(0), error.wait))


class RemoteFile(Stamp, ABC):
    """A remote file as it was when the run began. It goes to Dask's workers, so it holds no connection."""

    size: int
    # Whether it is Parquet that can be read by ranges, with each range known to be of one version.
    in_place: bool

    @abstractmethod
    def read(self, start: int, length: int) -> bytes:
        """One attempt to fetch a range of bytes. A server may send only the start of it."""

    @abstractmethod
    def stream(self) -> Iterator[bytes]:
        """One attempt to fetch the whole file."""

    def download(self, scratch: Scratch) -> str:
        with scratch.create() as file:

            def attempt() -> None:
                file.seek(0)
                file.truncate()
                file.writelines(self.stream())

            retry(self.label, attempt)
        return file.name


class RangeReader(io.RawIOBase):
    """A remote file as a file object, for pyarrow. It raises srb's own errors, so that none looks like damage."""

    def __init__(self, file: RemoteFile) -> None:
        self._file, self._position = file, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._file.size)[whence]
        return self._position

    def read(self, size: int = -1) -> bytes:
        left = max(self._file.size - self._position, 0)
        end, chunks = self._position + (left if size < 0 else min(size, left)), []

        def attempt() -> bytes:
            if not (content := self._file.read(self._position, end - self._position)):
                raise TransientError("the response was cut short")
            return content

        while self._position < end:
            chunks.append(retry(self._file.label, attempt))
            self._position += len(chunks[-1])
        return b"".join(chunks)
