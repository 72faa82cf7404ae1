"""Files at http:// and https:// addresses. No library's message is passed on, as it may quote the address whole."""

import re
import ssl
import time
from base64 import b64encode
from collections.abc import Iterator
from contextlib import contextmanager
from email.utils import mktime_tz, parsedate_tz
from functools import cache
from http.client import HTTPException, InvalidURL, responses
from typing import Any
from urllib.error import HTTPError
from urllib.parse import quote, unquote_to_bytes, urlsplit
from urllib.request import HTTPRedirectHandler, HTTPSHandler, OpenerDirector, Request, build_opener

from srb_cli.common.errors import InputError, format_path
from srb_cli.common.urls import without_secrets
from srb_cli.common.version import __version__
from srb_cli.tables.remote.files import TIMEOUT_SECONDS, RemoteFile, TransientError, retry
from srb_cli.tables.stamps import changed
from srb_cli.tables.unpacking import read_chunks

TRANSIENT = (408, 429, 500, 502, 503, 504)
PAGE = re.compile(rb"(\xef\xbb\xbf)?\s*<(!doctype html|html)", re.I)


class _Redirects(HTTPRedirectHandler):
    def redirect_request(self, request: Any, file: Any, code: int, message: str, headers: Any, url: str) -> Any:
        old, new = urlsplit(request.full_url), urlsplit(url)
        if new.scheme not in ("https", old.scheme):
            return None
        following = super().redirect_request(request, file, code, message, headers, url)
        # The password goes only to the server that it was given for.
        if following and old[:2] == new[:2] and (password := request.get_header("Authorization")):
            following.add_unredirected_header("Authorization", password)
        return following


@cache
def _opener() -> OpenerDirector:
    """Kept, as loading the certificates takes longer than a request."""
    return build_opener(_Redirects, HTTPSHandler(context=ssl.create_default_context()))


def _version(response: Any) -> tuple[str | None, str]:
    """The file's validator and size. A weak ETag does not promise the same bytes, so it counts as none."""
    tag = response.headers.get("ETag")
    mark = response.headers.get("Last-Modified") if tag is None else None if tag.startswith("W/") else tag
    return mark, response.headers.get("Content-Range", "").rpartition("/")[2]


def _seconds_to_wait(retry_after: str) -> float:
    """The header holds seconds or a date (RFC 9110, 10.2.3)."""
    if retry_after.strip().isdecimal():
        return float(retry_after)
    return mktime_tz(date) - time.time() if (date := parsedate_tz(retry_after)) else 0


class WebFile(RemoteFile):
    def __init__(self, url: str) -> None:
        super().__init__(without_secrets(url))
        self._url = url
        retry(self.label, self._probe)

    def _probe(self) -> None:
        # HEAD would not do: a presigned address is valid for GET alone.
        with self._get("bytes=0-3") as response:
            self._version = mark, size = _version(response)
            self.size = int(size) if size.isdecimal() else (response.status == 200 and response.length) or 0
            self._encoding = response.headers.get("Content-Encoding")
            self.in_place = response.status == 206 and bool(mark and self.size) and response.read(4) == b"PAR1"

    def _request(self, span: str | None) -> Request:
        parts = urlsplit(self._url)
        user, _, host = parts.netloc.rpartition("@")
        # Reading the port raises if it is no number, as when a password has a bare slash in it.
        if not parts.hostname or parts.port == 0:
            raise ValueError
        path, query = (quote(each, safe="%/:=&?~+!$,;'@()*[]") for each in (parts.path, parts.query))
        headers = {"User-Agent": f"srb/{__version__}"} | ({"Range": span} if span else {})
        request = Request(parts._replace(netloc=host, path=path, query=query, fragment="").geturl(), headers=headers)
        if user:
            pair = unquote_to_bytes(user if ":" in user else f"{user}:")
            request.add_unredirected_header("Authorization", f"Basic {b64encode(pair).decode()}")
        return request

    @contextmanager
    def _get(self, span: str | None = None) -> Iterator[Any]:
        label = format_path(self.label)
        try:
            with _opener().open(self._request(span), timeout=TIMEOUT_SECONDS) as response:
                yield response
        except HTTPError as error:
            error.close()
            status = f"the server responds {error.code} {responses.get(error.code, '')}".strip()
            if error.code in TRANSIENT:
                raise TransientError(status, _seconds_to_wait(error.headers.get("Retry-After", ""))) from None
            if error.code == 416:
                raise changed(self.label) if hasattr(self, "size") else InputError(f"{label} is empty.") from None
            cure = "its password or signature, which may have expired" if error.code in (401, 403) else "the address"
            raise InputError(f"{label} cannot be fetched: {status}. Check {cure}.") from None
        except (OSError, HTTPException, ValueError) as error:
            cause = getattr(error, "reason", error)
            if isinstance(cause, ssl.SSLCertVerificationError):
                raise InputError(
                    f"The certificate of {label} is not trusted ({cause.verify_message}). For a private authority, "
                    "name its certificate in SSL_CERT_FILE."
                ) from None
            if isinstance(error, ValueError | InvalidURL):
                raise InputError(
                    f"{label} is not a valid address. In a password, write / as %2F, ? as %3F and # as %23."
                ) from None
            raise TransientError(getattr(cause, "strerror", None) or type(cause).__name__) from None

    def read(self, start: int, length: int) -> bytes:
        with self._get(f"bytes={start}-{start + length - 1}") as response:
            if response.status != 206:
                raise TransientError("the server has stopped sending ranges")
            if _version(response) != self._version:
                raise changed(self.label)
            if not (sent := re.match(rf"bytes {start}-([0-9]+)/", response.headers["Content-Range"])):
                raise TransientError("the server sends another range than was asked for")
            if len(content := response.read(length := min(length, int(sent[1]) + 1 - start))) < length:
                raise TransientError("the response was cut short")
            return bytes(content)

    def stream(self) -> Iterator[bytes]:
        with self._get() as response:
            # Without a Content-Length, a lost connection looks like the end. Then the first response's size counts.
            same = response.headers.get("Content-Encoding") == self._encoding
            expected, received = self.size * same if response.length is None else response.length, 0
            for chunk in read_chunks(response):
                if not received and PAGE.match(chunk):
                    raise InputError(
                        f"{format_path(self.label)} is a web page, not a table. Give the address of the file itself, "
                        "one that needs no signing in."
                    )
                received += len(chunk)
                yield chunk
            if received < expected:
                raise TransientError("the response was cut short")
