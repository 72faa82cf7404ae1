"""Tells file formats apart by their first bytes, and loads the optional library that reads each."""

import os
import re
from enum import StrEnum
from importlib import import_module
from typing import Any

from srb_cli.common.deferred import install_advice
from srb_cli.common.errors import InputError, SrbError, format_path

# For each optional library, the extra that installs it.
EXTRAS = {"python_calamine": "excel", "olefile": "excel", "pyreadstat": "stats", "deltalake": "delta"}


class Format(StrEnum):
    PARQUET = "a Parquet file"
    WORKBOOK = "a workbook"
    STATA = "a Stata file"
    SPSS = "an SPSS file"
    SAS = "a SAS file"
    TRANSPORT = "a SAS transport file"
    ARROW = "an Arrow file"
    ARROW_STREAM = "an Arrow stream"


SIGNATURES = {
    rb"PAR1": Format.PARQUET,
    rb"\xd0\xcf\x11\xe0": Format.WORKBOOK,
    # Before Stata 13, a file opens with its release, its byte order and a 1.
    rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01": Format.STATA,
    rb"\$FL[23]": Format.SPSS,
    rb"\x00{12}\xc2\xea\x81\x60": Format.SAS,
    rb"HEADER RECORD\*{7}LIB": Format.TRANSPORT,
    rb"ARROW1\x00\x00": Format.ARROW,
    rb"\xff{4}": Format.ARROW_STREAM,
}
# Formats that srb cannot read, by their extension and by their first bytes.
PROGRAMS = {".rds": "R", ".rda": "R", ".rdata": "R", ".por": "SPSS, in its portable form"}
FOREIGN = {
    rb"SQLite format 3": "an SQLite database",
    rb".{8}DUCK..\0\0": "a DuckDB database",
    rb"\0\x01\0\0Standard (Jet|ACE) DB": "an Access database",
    rb"\x89HDF": "an HDF5 file",
    rb"Obj\x01": "an Avro file",
    rb"\x93NUMPY": "a NumPy file",
    rb"\x80[\x04\x05]\x95": "a Python pickle",
    rb"FEA1": "a Feather file of the first version",
    rb"\*\*COMPRESSED\*\*": "a SAS CPORT file",
    rb"%PDF": "a PDF document",
}


def first_bytes(path: str, count: int = 4096) -> bytes:
    with open(path, "rb") as file:
        return file.read(count)


def recognise(path: str, start: bytes) -> Format | None:
    """The format of a file whose first bytes are `start`, or None for text and for compressed files."""
    if start.startswith(b"PK\x03\x04"):
        import zipfile

        try:
            with zipfile.ZipFile(path) as archive:
                return Format.WORKBOOK if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()) else None
        except (zipfile.BadZipFile, UnicodeError):
            return None
    return next((found for signature, found in SIGNATURES.items() if re.match(signature, start)), None)


def refuse_foreign(start: bytes, label: str) -> None:
    """Name a format that would otherwise be taken for text."""
    if start[257:263] in (b"ustar\0", b"ustar ") and b"\0" in start[:257]:
        raise InputError(f"{format_path(label)} is a tar archive. Unpack it, and name the files to read.")
    found = next((name for magic, name in FOREIGN.items() if re.match(magic, start, re.S)), None)
    if program := PROGRAMS.get(os.path.splitext(label)[1].lower()):
        found = f"a file of {program}"
    if found:
        raise InputError(f"{format_path(label)} is {found}. Save the table as CSV or Parquet and pass that file.")


def library(module: str, label: str, what: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise InputError(
            f"{format_path(label)} is {what}, which needs the extra '{EXTRAS[module]}'. "
            + install_advice(module.replace("_", "-"))
        ) from None


def damaged(label: str, error: BaseException | str) -> Exception:
    if isinstance(error, MemoryError):
        return error
    reason = str(error).splitlines()[0] if str(error) else type(error).__name__
    return InputError(f"{format_path(label)} is damaged or cut short ({reason}). Fetch or save it again.")


def is_library_fault(error: BaseException) -> bool:
    """Whether a library failed on its input. One that is written in Rust may panic, which is not an Exception."""
    failed = isinstance(error, Exception) or type(error).__name__ == "PanicException"
    return failed and not isinstance(error, SrbError | MemoryError)
