"""What the user typed to a list of files: globs, folders and Hive partitions."""

import glob
import os
import re
from collections.abc import Iterator, Sequence
from urllib.parse import unquote

from srb_cli.common.classes import structure
from srb_cli.common.errors import InputError, format_path, suggestion

TABLE_NAME = re.compile(r"\.(csv|tsv|txt|tab|psv|dat|data|parquet|parq|pq)(\.(gz|zst|zstd|bz2|xz))?$|^[^.]+$", re.I)
HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"


@structure
class InputFile:
    path: str
    partition: dict[str, str]


def expand(arguments: Sequence[str]) -> list[InputFile]:
    """Each file once, in the order given, and in sorted order within a glob or a folder."""
    files: dict[str, InputFile] = {}
    for argument in arguments:
        for file in _expand(argument):
            files.setdefault(os.path.realpath(file.path), file)
    if not files:
        raise InputError("No data was given. Name a CSV or Parquet file.")
    return list(files.values())


def _expand(argument: str) -> Iterator[InputFile]:
    if argument == "-":
        yield InputFile(argument, {})
        return
    if re.match(r"[A-Za-z][A-Za-z0-9+.-]+://", argument):
        raise InputError(
            f"{format_path(argument)} is a URL, and srb reads local files only. "
            "Download it first, or pipe it in: curl -sL URL | srb fit -"
        )
    argument = os.path.expanduser(argument)
    matches = [argument] if os.path.exists(argument) else sorted(glob.glob(argument, recursive=True))
    if not matches:
        raise InputError(_not_found(argument))
    for match in matches:
        paths = _walk(match) if os.path.isdir(match) else [match]
        if not paths and len(matches) == 1:
            raise InputError(f"The folder {format_path(match)} holds no CSV or Parquet file. Name the files.")
        yield from (InputFile(path, _partition(path)) for path in paths)


def _walk(folder: str) -> list[str]:
    def refuse(error: OSError) -> None:
        raise InputError(f"{format_path(error.filename)} cannot be read: {error.strerror}.")

    paths = []
    for parent, folders, names in os.walk(folder, onerror=refuse, followlinks=True):
        folders[:] = [name for name in folders if "=" in name or name[0] not in "._"]
        names = [name for name in names if name[0] not in "._" and not name.upper().startswith(("README", "LICENSE"))]
        paths += [os.path.join(parent, name) for name in names if TABLE_NAME.search(name)]
    return sorted(paths)


def _partition(path: str) -> dict[str, str]:
    """The `key=value` folders directly above a file."""
    pairs = []
    for folder in reversed(os.path.dirname(path).split(os.sep)):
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
