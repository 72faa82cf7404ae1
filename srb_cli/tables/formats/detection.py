"""Files that other programs save: telling them apart, and finding the optional library that reads each."""

import re
from enum import StrEnum
from importlib import import_module
from typing import Any

from srb_cli.common.errors import InputError, format_path

PACKAGES = {"excel": "python-calamine", "stats": "pyreadstat", "delta": "deltalake"}


class Format(StrEnum):
    WORKBOOK = "a workbook"
    STATA = "a Stata file"
    SPSS = "an SPSS file"
    SAS = "a SAS file"
    TRANSPORT = "a SAS transport file"
    ARROW = "an Arrow file"
    ARROW_STREAM = "an Arrow stream"


SIGNATURES = {
    rb"\xd0\xcf\x11\xe0": Format.WORKBOOK,
    # Before Stata 13, a file opens with its release, its byte order and a 1.
    rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01": Format.STATA,
    rb"\$FL[23]": Format.SPSS,
    rb"\x00{12}\xc2\xea\x81\x60": Format.SAS,
    rb"HEADER RECORD\*{7}LIB": Format.TRANSPORT,
    rb"ARROW1\x00\x00": Format.ARROW,
    rb"\xff{4}": Format.ARROW_STREAM,
}


def recognise(path: str, start: bytes) -> Format | None:
    """`start` is the file's first bytes."""
    if start.startswith(b"PK\x03\x04"):
        import zipfile

        try:
            with zipfile.ZipFile(path) as archive:
                return Format.WORKBOOK if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()) else None
        except (zipfile.BadZipFile, UnicodeError):
            return None
    return next((found for signature, found in SIGNATURES.items() if re.match(signature, start)), None)


def library(extra: str, label: str, what: str) -> Any:
    package = PACKAGES[extra]
    try:
        return import_module(package.replace("-", "_"))
    except ImportError:
        raise InputError(
            f"{format_path(label)} is {what}, which needs the extra '{extra}'. Install it with: pip install {package}"
        ) from None


def damaged(label: str, error: BaseException | str) -> Exception:
    if isinstance(error, MemoryError):
        return error
    reason = str(error).splitlines()[0] if str(error) else type(error).__name__
    return InputError(f"{format_path(label)} is damaged or cut short ({reason}). Fetch or save it again.")


def is_panic(error: BaseException) -> bool:
    """Each library that is written in Rust has a class of its own for this, and none is an Exception."""
    return type(error).__name__ == "PanicException"
