"""The errors that srb raises on purpose, each with its exit code."""

import difflib
from collections.abc import Iterable

from srb_cli.common.urls import without_secrets


class SrbError(Exception):
    """A failure whose message names the cause and the cure."""

    exit_code = 1


class InputError(SrbError):
    """The call or the input is wrong."""

    exit_code = 2


class NoEstimateError(SrbError):
    """The model has no estimate: no convergence, or complete separation."""

    exit_code = 3


def quoted(text: object, limit: int = 80) -> str:
    """A user's name or value as it appears inside a message."""
    text = str(text)
    return f"'{text}'" if len(text) <= limit else f"'{text[:limit]}...'"


def format_path(path: object) -> str:
    """A path is shown whole: its end is what tells files apart."""
    return quoted(without_secrets(str(path)), limit=4096)


def listed(names: Iterable[object], limit: int = 8) -> str:
    names = list(names)
    shown = ", ".join(quoted(name) for name in names[:limit])
    return shown if len(names) <= limit else f"{shown} and {len(names) - limit:,} more"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + ("" if count == 1 else "s")


def suggestion(name: str, choices: Iterable[str]) -> str:
    """The sentence that follows "there is no such ...": the nearest choice, or else the choices."""
    by_folded = {choice.casefold(): choice for choice in choices}
    nearest = difflib.get_close_matches(name.casefold(), by_folded, n=1, cutoff=0.5)
    if nearest:
        return f"Did you mean {quoted(by_folded[nearest[0]])}?"
    return f"The choices are {listed(by_folded.values(), 12)}." if by_folded else ""
