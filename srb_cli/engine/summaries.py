"""How the summaries of blocks add up."""

from collections.abc import Iterable
from typing import Any, TypeVar

from srb_cli.common.classes import structure

Summary = TypeVar("Summary")


@structure
class Largest:
    """A summary whose sum is the maximum."""

    value: float

    def __add__(self, other: "Largest") -> "Largest":
        return self if self.value >= other.value else other


def add(total: Any, part: Any) -> Any:
    """Tuples add field by field and None is nothing. Arrays in `total` are changed in place."""
    if total is None or part is None:
        return part if total is None else total
    if isinstance(total, tuple):
        fields = map(add, total, part)
        return type(total)(*fields) if hasattr(total, "_fields") else tuple(fields)
    total += part
    return total


def add_up(parts: Iterable[Summary]) -> Summary:
    total: Any = None
    for part in parts:
        total = add(total, part)
    return total
