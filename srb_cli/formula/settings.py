"""The arguments that are the same for all rows, such as df = 4 and c(0, seq(20, 60, 10), Inf)."""

import math

import numpy as np

from srb_cli.common import limits
from srb_cli.common.arrays import Array
from srb_cli.common.errors import InputError
from srb_cli.formula.arithmetic import OPERATIONS
from srb_cli.formula.signatures import settings_of
from srb_cli.formula.trees import ABSENT, Tree

Constant = float | str | None


def constants(tree: Tree) -> list[Constant]:
    """The values of a tree that uses no column, with None for NA."""
    if tree[0] in ("number", "string"):
        return [] if tree == ABSENT else [tree[1]]
    if tree[0] in ("c", "I"):
        return [value for branch in tree[1:] for value in constants(branch)]
    if tree[0] == "seq":
        return list(_sequence(Settings(tree)).tolist())
    if tree[0] in OPERATIONS:
        operands = list(map(constants, tree[1:]))
        numeric = not any(isinstance(value, str) for operand in operands for value in operand)
        if numeric and len({len(operand) for operand in operands} - {1}) < 2:
            with np.errstate(all="ignore"):
                result = OPERATIONS[tree[0]](*(np.array(operand, np.float64) for operand in operands))
            return [None if math.isnan(value) else value for value in result.tolist()]
    raise InputError("In --formula, an argument's values can be made with c(), seq(), a:b and arithmetic. Check them.")


def evenly(first: float, last: float, count: int) -> Array:
    """`count` even steps, to the last bit as R's seq(), since a value on a break must fall into the same band."""
    values = first + np.arange(count) * ((last - first) / max(count - 1, 1))
    values[-1] = last if count > 1 else first
    return values


class Settings:
    """The settings of one call, by name. Each is checked as it is read."""

    def __init__(self, tree: Tree) -> None:
        self._function, self._trees = tree[0], settings_of(tree)

    def __contains__(self, name: str) -> bool:
        return self._trees.get(name, ABSENT) != ABSENT

    def wrong(self, name: str, expected: str) -> InputError:
        return InputError(f"In --formula, the {name} of {self._function}() must be {expected}. Change it.")

    def values(self, name: str) -> list[Constant]:
        return constants(self._trees[name])

    def numbers(self, name: str, *, finite: bool = True) -> Array:
        values = self.values(name)
        if not all(isinstance(value, float | bool) and (math.isfinite(value) or not finite) for value in values):
            raise self.wrong(name, "finite numbers" if finite else "numbers")
        return np.array(values, np.float64)

    def number(self, name: str) -> float:
        if len(values := self.numbers(name)) != 1:
            raise self.wrong(name, "one number")
        return float(values[0])

    def whole(self, name: str, default: int, least: int, most: int) -> int:
        value = self.number(name) if name in self else float(default)
        if not (value.is_integer() and least <= value <= most):
            raise self.wrong(name, f"a whole number from {least} to {most:,}")
        return int(value)

    def truth(self, name: str, default: bool) -> bool:
        if name in self and self.values(name) not in ([True], [False]):
            raise self.wrong(name, "TRUE or FALSE")
        return self.values(name) == [True] if name in self else default

    def text(self, name: str, default: str) -> str:
        match self.values(name):
            case []:
                return default
            case [str(text)]:
                return text
        raise self.wrong(name, "one text in quotes")


def _sequence(settings: Settings) -> Array:
    first, last = settings.number("from"), settings.number("to")
    if "length.out" in settings:
        if "by" in settings:
            raise settings.wrong("by", "left out beside length.out")
        return evenly(first, last, settings.whole("length.out", 0, 1, limits.TERMS))
    step = settings.number("by") if "by" in settings else math.copysign(1, last - first)
    if not step or not 0 <= (steps := (last - first) / step) < limits.TERMS:
        raise settings.wrong("by", f"a step that reaches the end in fewer than {limits.TERMS:,} values")
    values = first + np.arange(int(steps + 1e-10) + 1) * step
    return np.minimum(values, last) if step > 0 else np.maximum(values, last)
