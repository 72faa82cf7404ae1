"""Expands an address in a bucket to a list of objects, by the rules for local globs and folders."""

import re
from collections.abc import Callable
from contextlib import suppress
from fnmatch import fnmatchcase
from functools import partial
from typing import Any

from pyarrow.fs import FileSelector, FileType

from srb_cli.common.errors import InputError, format_path
from srb_cli.common.notices import Notices
from srb_cli.tables import folders, paths
from srb_cli.tables.remote.buckets import absent, connected
from srb_cli.tables.remote.files import retry

LOG = re.compile(r"(.*?)/(_delta_log/|\.hoodie/|metadata/[^/]*\.metadata\.json)")


def _look_up(url: str, select: Callable[[str], Any] = str) -> Any:
    def attempt() -> Any:
        with connected(url) as (system, path):
            return system.get_file_info(select(path))

    return retry(url, attempt)


def _list(url: str, recursive: bool) -> list[str]:
    found = _look_up(url, partial(FileSelector, allow_not_found=True, recursive=recursive))
    marked = {each.path for each in found if each.type == FileType.Directory}
    files = (each.path for each in found if each.type == FileType.File and (each.size or each.path not in marked))
    return sorted(f"{url.partition('://')[0]}://{path}" for path in files)


def has_log(folder: str, log: str) -> bool:
    # Permission to read one object need not include permission to list its folder.
    with suppress(InputError):
        if "*" in log:
            return any(fnmatchcase(each, f"*/{log}") for each in _list(f"{folder}/metadata", recursive=False))
        return bool(_look_up(f"{folder}/{log}").type != FileType.NotFound)
    return False


def _fits(names: list[str], pattern: list[str]) -> bool:
    """Whether the pattern matches the object or a folder above it."""
    if not (pattern and names):
        return not pattern
    if pattern[0] == "**":
        return _fits(names, pattern[1:]) or _fits(names[1:], pattern)
    return (names[0] == pattern[0] or fnmatchcase(names[0], pattern[0])) and _fits(names[1:], pattern[1:])


def find(url: str, notices: Notices) -> list[str]:
    segments = url.split("/")
    found = None if "*" in url else _look_up(url)
    # An empty object may only mark a folder of the same name.
    if found and found.type == FileType.File and (found.size or not _list(url, recursive=True)):
        if url.endswith(".parquet") and (reason := folders.logged_table(url.rpartition("/")[0], has_log)):
            notices.warn("logged_table", reason)
        return [url]
    # Brackets are taken for part of a name first, and for a pattern only if that finds nothing.
    for wildcard in (r"\*", r"[*\[]") if "[" in url else (r"\*",):
        fixed = next((index for index, name in enumerate(segments) if re.search(wildcard, name)), len(segments))
        top, pattern = "/".join(segments[:fixed]), segments[fixed:]
        everything = _list(top, recursive=True)
        if objects := [each for each in everything if _fits(each.split("/")[fixed:], pattern)]:
            break
    if not objects:
        raise absent(url)
    roots = sorted({log[1] for each in everything if (log := LOG.match(each))})
    touched = (root for root in roots if any(each.startswith(f"{root}/") for each in objects))
    if reason := folders.logged_table(next(touched, top), has_log):
        raise InputError(reason)
    shown = [each for each in objects if not any(map(folders.is_hidden, each.split("/")[fixed:]))]
    # As on a disk, a pattern that spells out an ending takes what it matches.
    named = [
        each for each in shown if pattern and not url.endswith("*") and fnmatchcase(each.split("/")[-1], segments[-1])
    ]
    parts = set(named) or folders.parts_among(shown)
    if not parts:
        raise InputError(f"{format_path(url)} holds no table, only {paths.name_all(objects)}. Name the files.")
    unfinished = {each for each in objects if "/_temporary/" in each}
    others = [each for each in objects if each not in parts and each not in unfinished]
    others += sorted({each.partition("/_temporary/")[0] + "/_temporary" for each in unfinished})
    paths.report(sorted(parts), others, [], notices)
    return sorted(parts)
