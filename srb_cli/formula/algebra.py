"""The operators of a formula (Wilkinson and Rogers, 1973), giving the terms of R's terms() in its order."""

from collections.abc import Callable, Iterable
from functools import reduce
from operator import or_

from srb_cli.common import limits
from srb_cli.common.errors import InputError, quoted
from srb_cli.formula.syntax import Node, render

FLAG = "--formula"
# A term has one bit for each of its variables.
Terms = list[int]
MOST_PRODUCTS = 100 * limits.FORMULA_TERMS


class Algebra:
    """Expands a right-hand side. `leaf` gives the terms of each operand, and is called from left to right."""

    def __init__(self, leaf: Callable[[Node], Terms]) -> None:
        self._leaf, self._products = leaf, 0
        self.intercept = True
        # Every term that stands after a minus sign.
        self.removed: set[int] = set()

    def expand(self, node: Node, adding: bool = True) -> Terms:
        """A node's terms. `adding` is false under a minus sign, where 1 removes the intercept and 0 restores it."""
        node = node.unbracketed
        if node.kind == "number" and float(node.text) in (0, 1):
            self.intercept = (float(node.text) == 1) == adding
            return []
        if node.is_operator("+", "-"):
            return self._sum(node, adding)
        if not node.is_infix(":", "*", "/", "%in%", "**"):
            return self._leaf(node)
        if node.text == "**":
            return self._power(self.expand(node.parts[0], adding), node.parts[1])
        if any(part.unbracketed.kind == "number" for part in node.parts):
            # R reads 1/x and 1*x as no term at all, which nobody means.
            raise InputError(f"{FLAG} has a number inside a term. Put arithmetic inside I(), as in I(1/x).")
        left, right = self.expand(node.parts[0], adding), self.expand(node.parts[1], adding)
        if node.text == ":":
            return self._interact(left, right)
        if node.text == "%in%":
            return self._interact(left, [reduce(or_, right, 0)])
        if not left:
            # As in R, where (a - a) * b is empty.
            return []
        if node.text == "/":
            return _distinct([*left, *self._interact([reduce(or_, left)], right)])
        return _distinct([*left, *right, *self._interact(left, right)])

    def _sum(self, node: Node, adding: bool) -> Terms:
        steps = []
        while node.is_infix("+", "-"):
            steps.append((node.text, node.parts[1]))
            node = node.parts[0]
        steps.append((node.text, node.parts[0]) if node.is_operator("+", "-") else ("+", node))
        terms: dict[int, None] = {}
        for sign, part in reversed(steps):
            if sign == "+":
                terms |= dict.fromkeys(self.expand(part, adding))
                _check(len(terms), limits.FORMULA_TERMS)
                continue
            for term in self.expand(part, not adding):
                terms.pop(term, None)
                self.removed.add(term)
        return list(terms)

    def _interact(self, left: Terms, right: Terms) -> Terms:
        self._products += len(left) * len(right)
        _check(self._products, MOST_PRODUCTS)
        return _distinct(first | second for first in left for second in right)

    def _power(self, base: Terms, exponent: Node) -> Terms:
        if exponent.kind != "number" or not (power := float(exponent.text)).is_integer() or power < 1:
            raise InputError(
                f"In {FLAG}, ^ crosses terms and takes a whole number from 1 up, not {quoted(render(exponent))}. "
                "Put arithmetic inside I()."
            )
        terms = base
        for _ in range(int(power) - 1):
            if terms == (terms := self._interact(base, terms)):
                break
        return terms


def _distinct(terms: Iterable[int]) -> Terms:
    distinct = list(dict.fromkeys(terms))
    _check(len(distinct), limits.FORMULA_TERMS)
    return distinct


def _check(count: int, most: int) -> None:
    if count > most:
        raise InputError(
            f"{FLAG} expands past the limit of {limits.FORMULA_TERMS:,} terms, or has too high a power. "
            "Ask for fewer interactions."
        )
