"""Expands the user's arguments to a list of files: globs, folders and Hive partitions."""

import glob
import os
import re
from collections.abc import Iterator, Sequence
from fnmatch import fnmatch
from pathlib import PurePath
from urllib.parse import unquote

from srb_cli.common.errors import InputError, format_path, suggestion
from srb_cli.common.notices import Notices
from srb_cli.common.urls import is_url, without_secrets
from srb_cli.tables import folders

MAX_NAMED = 20
HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"


def expand(arguments: Sequence[str], notices: Notices | None = None) -> list[str]:
    """Each file once, in the order given, and in sorted order within a glob or a folder."""
    search, notices = _Search(), notices or Notices()
    files: dict[str, str] = {}
    repeated = []
    for argument in search.without_bookkeeping(arguments):
        for path in dict.fromkeys(search.find(argument)):
            if (real := path if is_url(path) else os.path.realpath(path)) in files:
                repeated.append(path)
            files.setdefault(real, path)
    paths = list(files.values())
    skipped = [path for path in search.skipped if os.path.realpath(path) not in files]
    _refuse_logged_tables(paths, alone=len(paths) == 1 and paths == list(arguments), notices=notices)
    if not arguments:
        raise InputError("No data was given. Name a CSV or Parquet file.")
    if not paths:
        others = f", only {name_all(skipped)}" if skipped else ""
        raise InputError(f"{name_all(arguments)} holds no CSV or Parquet file{others}. Name the files.")
    report(paths, skipped, repeated, notices)
    return paths


def name_all(paths: Sequence[str]) -> str:
    more = f" and {len(paths) - MAX_NAMED:,} more" if paths[MAX_NAMED:] else ""
    return ", ".join(format_path(without_secrets(path)) for path in paths[:MAX_NAMED]) + more


def report(paths: list[str], skipped: list[str], repeated: list[str], notices: Notices) -> None:
    if doubtful := [path for path in skipped if folders.may_hold_rows(path)]:
        notices.warn("files_passed_over", f"Skipped {name_all(doubtful)}. To read one, name it as well.")
    if harmless := [path for path in skipped if not folders.may_hold_rows(path)]:
        notices.note("files_passed_over", f"Skipped, as no part of the table: {name_all(harmless)}.")
    if repeated:
        notices.note("files_passed_over", f"Read once, though reached twice: {name_all(repeated)}.")
    known = set(paths)
    unpacked = {path: re.sub(rf"(?i){folders.COMPRESSED}$|\.zip$", "", path) for path in paths}
    if copies := [path for path in paths if unpacked[path] != path and unpacked[path] in known]:
        notices.warn(
            "packed_copy",
            f"Both {name_all(copies)} and the unpacked file of that name are read. If they hold the same rows, "
            "name only one.",
        )


def _refuse_logged_tables(paths: list[str], *, alone: bool, notices: Notices) -> None:
    local = [path for path in paths if path.endswith(".parquet") and not (is_url(path) or folders.is_delta(path))]
    for folder in dict.fromkeys(map(os.path.dirname, local)):
        if reason := folders.logged_table(os.path.abspath(folder)):
            if not alone:
                raise InputError(reason)
            notices.warn("logged_table", reason)


class _Search:
    def __init__(self) -> None:
        self.skipped: dict[str, None] = {}

    def _keeps(self, path: str, wanted: bool) -> bool:
        if not wanted:
            self.skipped[path] = None
        return wanted

    def without_bookkeeping(self, arguments: Sequence[str]) -> list[str]:
        """Drop Spark's marker files, which are among the arguments if the shell has expanded a glob."""

        def is_bookkeeping(path: PurePath) -> bool:
            return "_temporary" in path.parts or bool(folders.BOOKKEEPING.fullmatch(path.name))

        if all(is_bookkeeping(PurePath(argument)) for argument in arguments):
            return list(arguments)
        return [argument for argument in arguments if self._keeps(argument, not is_bookkeeping(PurePath(argument)))]

    def find(self, argument: str) -> Iterator[str]:
        if argument == "-":
            yield argument
            return
        if is_url(argument):
            yield _checked_url(argument)
            return
        argument = os.path.expanduser(argument)
        if os.path.exists(argument):
            matches = [argument]
        elif matches := sorted(self._glob(_escape_folders(argument))):
            matches = [match for match in matches if self._keeps(match, _is_meant(match, argument))]
        else:
            raise InputError(_not_found(argument))
        for match in matches:
            yield from (
                sorted(self._tables_in(match)) if os.path.isdir(match) and not folders.is_delta(match) else [match]
            )

    def _glob(self, pattern: str) -> Iterator[str]:
        """`glob.glob`, whose own `**` would never leave a loop of symbolic links."""
        parts = PurePath(pattern).parts
        if "**" not in parts:
            yield from glob.glob(pattern)
            return
        above, below = parts[: parts.index("**")], parts[parts.index("**") + 1 :] or ("*",)
        for top in filter(os.path.isdir, glob.glob(os.path.join(*above)) if above else [os.curdir]):
            for folder, _ in folders.walk(top, self.skipped.setdefault):
                yield from self._glob(str(PurePath(glob.escape(folder), *below)))

    def _tables_in(self, top: str) -> Iterator[str]:
        walked = folders.walk(top, self.skipped.setdefault)
        paths = [os.path.join(folder, name) for folder, names in walked for name in sorted(names)]
        parts = folders.parts_among(paths)
        return (path for path in paths if self._keeps(path, path in parts))


def _escape_folders(pattern: str) -> str:
    """A folder that exists is meant as it is written, even with `[` in its name."""
    folder = os.path.dirname(pattern)
    while not os.path.isdir(folder) and folder != os.path.dirname(folder):
        folder = os.path.dirname(folder)
    return glob.escape(folder) + pattern[len(folder) :]


def _checked_url(url: str) -> str:
    """The address with its scheme in the usual spelling. Nothing is fetched until the table is opened."""
    scheme, _, rest = url.strip().partition("://")
    scheme = {"s3a": "s3", "gcs": "gs"}.get(scheme.lower(), scheme.lower())
    shown = format_path(without_secrets(url))
    if scheme not in ("http", "https", "s3", "gs"):
        raise InputError(f"{shown} cannot be fetched: srb reads s3://, gs://, https:// and http://. Download it first.")
    if scheme in ("s3", "gs") and ("?" in rest or not re.fullmatch(r"[\w.-]+", rest.partition("/")[0])):
        raise InputError(f"Write {shown} as {scheme}://BUCKET/PATH, with keys and settings in the environment.")
    return f"{scheme}://{rest}"


def _is_meant(match: str, pattern: str) -> bool:
    """A wildcard skips hidden names that the pattern does not spell out, and a last `*` skips notes and scripts."""
    spelled = list(filter(folders.is_hidden, PurePath(pattern).parts))
    for name in filter(folders.is_hidden, PurePath(match).parts):
        if not any(name == part or fnmatch(name, part) for part in spelled):
            return False
    name = os.path.basename(match)
    return not (pattern.endswith("*") and folders.NO_ROWS.fullmatch(name))


def partition(path: str) -> dict[str, str]:
    """The `key=value` folders directly above a file."""
    pairs = []
    for folder in reversed(PurePath(path).parts[:-1]):
        key, equals, value = folder.partition("=")
        if not (key and equals):
            break
        pairs.append((unquote(key), "" if value == HIVE_NULL else unquote(value)))
    return dict(reversed(pairs))


def _not_found(argument: str) -> str:
    if any(sign in argument for sign in "*?"):
        return f"No file matches {format_path(argument)}. Check the pattern and the working folder."
    folder, name = os.path.split(argument)
    try:
        hint = suggestion(name, os.listdir(folder or "."))
    except (OSError, ValueError):
        hint = ""
    return f"There is no such file: {format_path(argument)}. {hint if hint.startswith('Did') else 'Check the path.'}"
