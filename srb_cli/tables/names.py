"""Column names: making them distinct, and finding the one a user means."""

import unicodedata
from collections.abc import Collection, Sequence

from srb_cli.common.errors import InputError, listed, quoted, suggestion
from srb_cli.common.notices import Notices
from srb_cli.tables.words import BLANKS


def distinct_names(names: Sequence[str], notices: Notices) -> list[str]:
    """Blank names become column_3 and the like; a repeated `x` becomes `x.1`, as in R and pandas."""
    names = [name or f"column_{index}" for index, name in enumerate(names, start=1)]
    taken, used = set(names), {}
    for name in names:
        candidate, count = name, 0
        while candidate in used or (count and candidate in taken):
            count += 1
            candidate = f"{name}.{count}"
        if count:
            notices.warn("repeated_name", f"The name {quoted(name)} is repeated; the later is {quoted(candidate)}.")
        used[candidate] = name
    return list(used)


def tidy(name: str) -> str:
    return unicodedata.normalize("NFC", name.strip(BLANKS))


def matches(name: str, names: Collection[str]) -> list[str]:
    """The name itself, or else those that differ from it only in letter case or padding."""
    if name in names:
        return [name]
    return [other for other in names if other.casefold() == tidy(name).casefold()]


def resolve(name: str, names: Collection[str], role: str) -> str:
    found = matches(name, names)
    if len(found) > 1:
        raise InputError(f"{quoted(name)} ({role}) could be {listed(found)}. Write it in its exact letter case.")
    if not found:
        raise InputError(f"There is no column {quoted(name)} ({role}). {suggestion(name, names)}")
    return found[0]
