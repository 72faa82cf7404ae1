"""Which of the files in a folder are parts of its table."""

import glob
import os
import re
from collections.abc import Callable, Iterator
from contextlib import suppress

from srb_cli.common.errors import InputError, format_path

COMPRESSED = r"\.(gz|gzip|zst|zstd|bz2|bzip2|xz)"
TABLE_NAME = re.compile(
    rf"\.(csv|tsv|txt|tab|psv|dat|data|parquet|parq|pqt?)({COMPRESSED}|\.zip)*$|^[^.]+({COMPRESSED})?$", re.I
)
# Such a file beside the parts is often a codebook or a second copy, so in a folder it counts only if there are none.
OTHER_NAME = re.compile(rf"\.(xls[xmb]?|ods|dta|z?sav|sas7bdat|xpt|arrows?|feather|ipc)({COMPRESSED}|\.zip)*$", re.I)
# What Spark, Hadoop and Dask leave beside the parts, and what Windows and macOS leave in any folder.
BOOKKEEPING = re.compile(
    r"_SUCCESS|_temporary|_(common_)?metadata|_(started|committed)_[\w-]+|.*\.crc|.*_\$folder\$"
    r"|(?i:desktop\.ini|(eh)?thumbs\.db)|.*:Zone\.Identifier|__MACOSX|Icon\r"
)
NO_ROWS = re.compile(
    r"(readme|licen[cs]e).*|.*\.(md|rst|pdf|docx?|html?|png|jpe?g|svg|py|r|sh|sql|ipynb|ya?ml|toml|json|srb|sas7bcat|md5|sha256)",
    re.I,
)
# The files of a table that is kept by a log lie at most this deep, not counting `key=value` folders.
LOG_DEPTH = 4
LOGS = {"a Delta": "_delta_log", "a Hudi": ".hoodie", "an Iceberg": "metadata/*.metadata.json*"}
EXPORT = "Export the table to plain Parquet, and pass that."


def is_hidden(name: str) -> bool:
    # Excel keeps a file such as ~$book.xlsx beside one that is open.
    marked = name.startswith((".", "_", "~$")) and "=" not in name and name not in (os.curdir, os.pardir)
    return marked or BOOKKEEPING.fullmatch(name) is not None


def parts_among(paths: list[str]) -> set[str]:
    """Which of the files under a folder make up its table."""
    if usual := set(filter(is_table, paths)):
        return usual
    return {path for path in paths if OTHER_NAME.search(path) and not is_hidden(os.path.basename(path))}


def is_delta(path: str) -> bool:
    return os.path.isdir(os.path.join(path, "_delta_log"))


def is_table(path: str) -> bool:
    """By its name or, for Parquet under any other, by its first bytes. A `.bak` or `.tmp` copy is not a part."""
    name = os.path.basename(path)
    if is_hidden(name) or NO_ROWS.fullmatch(name):
        return False
    if TABLE_NAME.search(name):
        return True
    if os.path.isfile(path) and not re.search(r"(~|\.(bak|old|orig|tmp|temp|part|partial|crdownload))$", name, re.I):
        with suppress(OSError), open(path, "rb") as file:
            return file.read(4) == b"PAR1"
    return False


def may_hold_rows(path: str) -> bool:
    name = os.path.basename(path)
    return not (name.startswith((".", "~$")) or BOOKKEEPING.fullmatch(name) or NO_ROWS.fullmatch(name))


def walk(folder: str, skip: Callable[[str], None]) -> Iterator[tuple[str, list[str]]]:
    """Each folder once, however many links lead to it, with the names of its files."""

    def refuse(error: OSError) -> None:
        raise InputError(f"{format_path(error.filename)} cannot be read: {error.strerror}.")

    seen = set()
    for parent, folders, names in os.walk(folder, onerror=refuse, followlinks=True):
        if (real := os.path.realpath(parent)) in seen:
            folders.clear()
            continue
        seen.add(real)
        for name in filter(is_hidden, folders):
            skip(os.path.join(parent, name))
        folders[:] = sorted(name for name in folders if not is_hidden(name))
        yield parent, names


def _has_log(folder: str, log: str) -> bool:
    return any(glob.iglob(f"{glob.escape(folder)}/{log}"))


def logged_table(folder: str, has_log: Callable[[str, str], bool] = _has_log) -> str | None:
    """Why the files in a folder, given by its full path or URL, cannot be read one by one, if a log keeps them."""
    child, depth = "", 0
    while depth < LOG_DEPTH and folder != os.path.dirname(folder) and not folder.endswith(":"):
        for kind, log in LOGS.items():
            if (kind != "an Iceberg" or child in ("", "data")) and has_log(folder, log):
                cure = "Name that folder itself." if kind == "a Delta" else EXPORT
                return (
                    f"{format_path(folder)} is {kind} table. Its files also hold deleted and outdated rows, which "
                    f"only its log tells apart. {cure}"
                )
        folder, child = os.path.split(folder)
        depth += "=" not in child
    return None
