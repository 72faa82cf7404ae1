"""Objects in S3 and Google Cloud Storage, through pyarrow's file systems and each cloud's usual credentials."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from functools import cache, partial
from typing import Any

import pyarrow
import pyarrow.fs

from srb_cli.common.errors import InputError, format_path
from srb_cli.tables.remote.files import TIMEOUT_SECONDS, RangeReader, RemoteFile, TransientError, retry
from srb_cli.tables.stamps import changed

CHUNK_BYTES = 2**23
DENIED = re.compile(r"ACCESS_DENIED|PERMISSION_DENIED|UNAUTHENTICATED|INVALID_ACCESS_KEY|SIGNATURE|status 40[013]")
# The second wording is that of the client on Windows.
OVERFLOWED = re.compile(r"Failed to (flush|write received) response")
ABSENT = re.compile(r"NO_SUCH_(BUCKET|KEY)|NOT_FOUND|status 404")


def endpoint_of(scheme: str) -> str | None:
    """The server that the environment names in place of the cloud's own."""
    variables = ("STORAGE_EMULATOR_HOST",) if scheme == "gs" else ("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL")
    return next(filter(None, map(os.environ.get, variables)), None)


@cache
def _connect(scheme: str, bucket: str, endpoint: str | None) -> Any:
    protocol, _, host = (endpoint or "").rstrip("/").rpartition("://")
    if scheme == "gs":
        emulated = {"anonymous": True, "scheme": protocol or "http", "endpoint_override": host} if host else {}
        return pyarrow.fs.GcsFileSystem(retry_time_limit=timedelta(seconds=5), **emulated)
    patience = {"connect_timeout": 10, "request_timeout": TIMEOUT_SECONDS}
    region = os.environ.get("AWS_REGION") or os.environ.get("AWS_DEFAULT_REGION")
    if host:
        return pyarrow.fs.S3FileSystem(
            scheme=protocol or "https", endpoint_override=host, region=region or "us-east-1", **patience
        )
    with suppress(OSError):
        region = pyarrow.fs.resolve_s3_region(bucket)
    return pyarrow.fs.S3FileSystem(region=region, **patience)


@contextmanager
def connected(url: str) -> Iterator[tuple[Any, str]]:
    """The file system and the path in it, with failures put in srb's words. Each machine uses its own credentials."""
    scheme, _, path = url.partition("://")
    try:
        yield _connect(scheme, path.partition("/")[0], endpoint_of(scheme)), path
    except (OSError, pyarrow.ArrowException, ImportError) as error:
        if isinstance(error, MemoryError):
            raise
        reason = (str(error) or type(error).__name__).splitlines()[0].rstrip(". ")
        if isinstance(error, FileNotFoundError) or ABSENT.search(reason):
            raise absent(url) from None
        if isinstance(error, PermissionError) or DENIED.search(reason):
            # The server's own words may hold the key's name or a token.
            raise InputError(
                f"Access to {format_path(url)} is denied. Check the credentials, on each worker too if there is a "
                "cluster. For a public object, give its https:// address."
            ) from None
        if not isinstance(error, OSError):
            raise InputError(f"{format_path(url)} cannot be read ({reason}). Check the address.") from None
        raise TransientError(reason) from None


def absent(url: str) -> InputError:
    return InputError(f"There is nothing at {format_path(url)}. Check the address.")


def _version(file: Any) -> tuple[object, ...]:
    about = file.metadata()
    return file.size(), *(about.get(name) for name in ("ETag", "VersionId", "Last-Modified", "generation"))


class BucketFile(RemoteFile):
    def __init__(self, url: str) -> None:
        super().__init__(url)
        self._file: Any = None
        retry(url, self._probe)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_file": None}

    def _probe(self) -> None:
        with connected(self.label) as (system, path), system.open_input_file(path) as file:
            self.size, self._version = file.size(), _version(file)
            try:
                # A refusal is written to the buffer that was meant for the bytes, and is lost if that is too short.
                self.in_place = self.size > 4 and file.read_at(min(self.size, 4096), 0).startswith(b"PAR1")
            except OSError as error:
                raise PermissionError() if OVERFLOWED.search(str(error)) else error from None

    def read(self, start: int, length: int) -> bytes:
        with connected(self.label) as (system, path):
            # Kept, as opening is a request of its own.
            if self._file is None:
                self._file = system.open_input_file(path)
            return bytes(self._file.read_at(length, start))

    def stream(self) -> Iterator[bytes]:
        return iter(partial(RangeReader(self).read, CHUNK_BYTES), b"")

    def check(self) -> None:
        retry(self.label, self._check_version)

    def _check_version(self) -> None:
        with connected(self.label) as (system, path):
            with suppress(FileNotFoundError), system.open_input_file(path) as file:
                if _version(file) == self._version:
                    return
            raise changed(self.label)
