"""An address in a bucket to a list of objects, by the rules for local globs and folders."""

import re
from contextlib import suppress
from fnmatch import fnmatchcase
from functools import partial

from pyarrow.fs import FileSelector, FileType

from srb_cli.common.errors import InputError, format_path
from srb_cli.common.notices import Notices
from srb_cli.tables import folders, paths
from srb_cli.tables.remote.buckets import absent, connected
from srb_cli.tables.remote.files import retry

LOG = re.compile(r"(.*?)/(?:(_delta_log)/|(\.hoodie)/|metadata/[^/]*\.metadata\.json)")


def _list(url: str, recursive: bool) -> list[str]:
    with connected(url) as (system, path):
        found = system.get_file_info(FileSelector(path, allow_not_found=True, recursive=recursive))
    return sorted(url.removesuffix(path) + each.path for each in found if each.type == FileType.File)


def _type(url: str) -> FileType:
    with connected(url) as (system, path):
        return system.get_file_info(path).type


def is_delta(url: str) -> bool:
    # One who may read a single object may not be allowed to look around it.
    with suppress(InputError):
        return bool(retry(url, partial(_type, f"{url}/_delta_log")) == FileType.Directory)
    return False


def _logs_above(url: str) -> list[str]:
    found, depth = [], 0
    while depth < folders.LOG_DEPTH and url.count("/") > 2:
        url, _, child = url.rpartition("/")
        depth += "=" not in child
        with suppress(InputError):
            for log in ("_delta_log", ".hoodie"):
                if retry(url, partial(_type, f"{url}/{log}")) == FileType.Directory:
                    found.append(f"{url}/{log}/")
            if child == "data":
                found += retry(url, partial(_list, f"{url}/metadata", False))
    return found


def _logged_table(objects: list[str]) -> str | None:
    for match in filter(None, map(LOG.match, objects)):
        return folders.why_not_by_files(match[1], "a Delta" if match[2] else "a Hudi" if match[3] else "an Iceberg")
    return None


def _fits(names: list[str], pattern: list[str]) -> bool:
    """Whether the pattern matches the object or a folder above it."""
    if not (pattern and names):
        return not pattern
    if pattern[0] == "**":
        return _fits(names, pattern[1:]) or _fits(names[1:], pattern)
    return fnmatchcase(names[0], pattern[0]) and _fits(names[1:], pattern[1:])


def find(url: str, notices: Notices) -> list[str]:
    steps = url.split("/")
    fixed = next((place for place, step in enumerate(steps) if place > 2 and re.search(r"[*\[]", step)), len(steps))
    if "*" not in url and retry(url, partial(_type, url)) == FileType.File:
        if url.endswith(".parquet") and (reason := _logged_table(_logs_above(url))):
            notices.warn("logged_table", reason)
        return [url]
    top, pattern = "/".join(steps[:fixed]), steps[fixed:]
    everything = retry(url, partial(_list, top, True))
    objects = [each for each in everything if _fits(each.split("/")[fixed:], pattern)]
    if not objects:
        raise absent(url)
    roots = {log[1]: each for each in everything if (log := LOG.match(each))}
    touched = [log for root, log in roots.items() if any(each.startswith(f"{root}/") for each in objects)]
    if reason := _logged_table(touched or _logs_above(top)):
        raise InputError(reason)
    shown = [each for each in objects if not any(map(folders.is_hidden, each.split("/")[fixed:]))]
    # As on a disk, a pattern that spells out an ending takes what it matches.
    named = [
        each for each in shown if pattern and not url.endswith("*") and fnmatchcase(each.split("/")[-1], steps[-1])
    ]
    parts = set(named) or folders.parts_among(shown)
    if not parts:
        raise InputError(f"{format_path(url)} holds no table, only {paths.name_all(objects)}. Name the files.")
    unfinished = {each for each in objects if "/_temporary/" in each}
    others = [each for each in objects if each not in parts and each not in unfinished]
    others += sorted({each.partition("/_temporary/")[0] + "/_temporary" for each in unfinished})
    paths.report(sorted(parts), others, [], notices)
    return sorted(parts)
