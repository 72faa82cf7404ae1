"""How an option is declared, and the checks that the groups share."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import Field, field, fields
from typing import Any, NamedTuple, TypeVar, get_origin

from srb_cli.common.errors import InputError, quoted, suggestion

Options = TypeVar("Options")


class Flag(NamedTuple):
    help: str
    # If none is given, the field's name with dashes.
    names: tuple[str, ...]
    # What `--help` shows for the value, and for a default that is worked out later.
    value: str
    shown: str | None
    # If not the group's PANEL.
    panel: str | None


# In Python, one name or several.
Names = str | Sequence[str]


def flag(
    default: Any, help: str, *names: str, value: str = " ", shown: str | None = None, panel: str | None = None
) -> Any:
    """A field that is also a flag. A tuple can be repeated, and a truth value that is not False gets a --no- flag."""
    metadata = {"flag": Flag(help, names, value, shown, panel)}
    return field(default_factory=lambda: default, metadata=metadata | {"default": default})


def flag_names(option: Field[Any]) -> tuple[str, ...]:
    return option.metadata["flag"].names or ("--" + option.name.replace("_", "-"),)


def is_repeatable(option: Field[Any]) -> bool:
    return get_origin(option.type) in (tuple, Mapping)


def choose(flag: str, value: str, choices: Sequence[str]) -> str:
    if value not in choices:
        raise InputError(f"{flag} {quoted(value)} is not known. {suggestion(str(value), choices)}")
    return value


def require(holds: bool, message: str) -> None:
    if not holds:
        raise InputError(message)


def check_gamma(flag: str, gamma: float) -> None:
    require(0 < gamma <= 1, f"{flag} must be above 0 and at most 1, not {gamma:g}. Try 0.8.")


def check_fraction(flag: str, fraction: float) -> None:
    require(0 < fraction < 1, f"{flag} must lie between 0 and 1, not {fraction:g}. Write 95% as 0.95.")


def make_tuples(options: object, *names: str) -> None:
    """Let a caller give one value where several are allowed."""
    for name in names:
        value = getattr(options, name)
        value = () if value is None else (value,) if isinstance(value, str | int | float) else tuple(value)
        object.__setattr__(options, name, value)


def gather(kind: type[Options], values: Mapping[str, Any]) -> Options:
    """One group of options from a function's arguments; None stands for the default."""
    names = [option.name for option in fields(kind)]  # type: ignore[arg-type]
    return kind(**{name: values[name] for name in names if values.get(name) is not None})


def check_positive(flag: str, value: float) -> None:
    require(math.isfinite(value) and value > 0, f"{flag} must be a number above 0, not {value:g}.")
