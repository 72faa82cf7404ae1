"""Arithmetic on named values, through a fixed list of syntax. The user's text is never run as Python."""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from srb_cli.common.deferred import pl
from srb_cli.common.errors import InputError, quoted, suggestion
from srb_cli.formula.syntax import Node, check_depth, parse, render
from srb_cli.formula.tokens import Token, spell, tokenize
from srb_cli.tables.columns import Kind

# ("name", column), ("number", value), ("string", text), or an operation followed by its operands.
Tree = tuple[Any, ...]


def _keeping_undefined(function: Callable[..., pl.Expr]) -> Callable[..., pl.Expr]:
    """Polars ranks NaN above all numbers, so a comparison would hide an undefined operand."""
    return lambda first, second: function(first, second).cast(pl.Float64) + 0 * first + 0 * second


FUNCTIONS: dict[str, Callable[..., pl.Expr]] = {
    "I": lambda value: value,
    "log": operator.methodcaller("log"),
    "log2": lambda value: value.log(2),
    "log10": operator.methodcaller("log10"),
    "log1p": operator.methodcaller("log1p"),
    "exp": operator.methodcaller("exp"),
    "sqrt": operator.methodcaller("sqrt"),
    "abs": operator.methodcaller("abs"),
    "sin": operator.methodcaller("sin"),
    "cos": operator.methodcaller("cos"),
    "floor": operator.methodcaller("floor"),
    "ceiling": operator.methodcaller("ceil"),
    "plogis": lambda value: 1 / (1 + (-value).exp()),
}
PAIR_FUNCTIONS = {
    "pmin": _keeping_undefined(lambda first, second: pl.min_horizontal(first, second)),
    "pmax": _keeping_undefined(lambda first, second: pl.max_horizontal(first, second)),
}
COMPARISONS = {"Lt": operator.lt, "LtE": operator.le, "Gt": operator.gt, "GtE": operator.ge}
COMPARISONS |= {"Eq": operator.eq, "NotEq": operator.ne}
LOGIC: dict[str, Callable[..., pl.Expr]] = {
    "And": _keeping_undefined(lambda first, second: (first != 0) & (second != 0)),
    "Or": _keeping_undefined(lambda first, second: (first != 0) | (second != 0)),
    "Not": lambda value: (value == 0).cast(pl.Float64) + 0 * value,
}
ARITHMETIC: dict[str, Callable[..., pl.Expr]] = {
    "Add": operator.add,
    "Sub": operator.sub,
    "Mult": operator.mul,
    "Div": operator.truediv,
    "Pow": operator.pow,
    "Mod": operator.mod,
    "USub": operator.neg,
    "UAdd": lambda value: value,
}
OPERATIONS = FUNCTIONS | PAIR_FUNCTIONS | LOGIC | ARITHMETIC
OPERATIONS |= {name: _keeping_undefined(compare) for name, compare in COMPARISONS.items()}
INFIX = {"+": "Add", "-": "Sub", "*": "Mult", "/": "Div", "**": "Pow", "%%": "Mod", "&": "And", "|": "Or"}
INFIX |= {"<": "Lt", "<=": "LtE", ">": "Gt", ">=": "GtE", "==": "Eq", "!=": "NotEq"}
PREFIX = {"+": "UAdd", "-": "USub", "!": "Not"}


@dataclass(frozen=True)
class Expression:
    # In one spelling, which reads back to the same tree.
    text: str
    tree: Tree = field(compare=False)
    names: tuple[str, ...] = field(compare=False)

    @classmethod
    def of_name(cls, name: str) -> Expression:
        return cls(spell(name), ("name", name), (name,))

    @property
    def bare(self) -> str | None:
        """The name, if that is all there is."""
        return self.tree[1] if self.tree[0] == "name" else None

    @property
    def label(self) -> str:
        return self.bare or self.text

    def kind(self, kinds: Mapping[str, Kind]) -> Kind:
        """The kind of the result. Raises where text is used as a number."""

        def visit(tree: Tree) -> Kind:
            if tree[0] in ("name", "number", "string"):
                return kinds[tree[1]] if tree[0] == "name" else Kind.NUMBER if tree[0] == "number" else Kind.TEXT
            operands = [visit(operand) for operand in tree[1:]]
            if Kind.TEXT in operands and not (tree[0] in COMPARISONS and set(operands) == {Kind.TEXT}):
                raise InputError(
                    f"{quoted(self.text)} uses text as a number. Text can only be compared with text, as in "
                    "I(region == 'west')."
                )
            if tree[0] == "I":
                return operands[0]
            return Kind.BOOLEAN if tree[0] in COMPARISONS or tree[0] in LOGIC else Kind.NUMBER

        return visit(self.tree)

    def evaluate(self, values: Mapping[str, pl.Series], rows: int) -> pl.Series:
        """`values` are Float64 or String. Truth comes back as 1 and 0."""
        keys = {name: str(place) for place, name in enumerate(self.names)}
        frame = pl.DataFrame([values[name].alias(key) for name, key in keys.items()])

        def is_text(tree: Tree) -> bool:
            return tree[0] == "string" or (tree[0] == "name" and values[tree[1]].dtype == pl.String)

        def visit(tree: Tree) -> pl.Expr:
            if tree[0] in ("name", "number", "string"):
                return pl.col(keys[tree[1]]) if tree[0] == "name" else pl.lit(pl.Series([tree[1]])).first()
            operands = [visit(operand) for operand in tree[1:]]
            if is_text(tree[1]):
                return COMPARISONS[tree[0]](*operands).cast(pl.Float64)
            # Computed now, since an operand that is written twice would double the expression at each depth.
            if tree[0] in COMPARISONS or tree[0] in LOGIC or tree[0] in PAIR_FUNCTIONS:
                return pl.lit(spread(OPERATIONS[tree[0]](*operands)))
            return OPERATIONS[tree[0]](*operands)

        def spread(expression: pl.Expr) -> pl.Series:
            result = frame.select(expression).to_series()
            return result if len(result) == rows else result.new_from_index(0, rows)

        return spread(visit(self.tree))


def parse_expression(text: str, flag: str, resolve: Callable[[str], str] = str) -> Expression:
    """Reads srb's own spelling of an expression, as any release has stored it."""
    return from_node(parse(tokenize(text, flag), flag, stored=True), flag, resolve)


def from_tokens(tokens: list[Token], flag: str, resolve: Callable[[str], str]) -> Expression:
    return from_node(parse(tokens, flag), flag, resolve)


def from_node(root: Node, flag: str, resolve: Callable[[str], str]) -> Expression:
    check_depth(root, flag)
    names = {node.text: resolve(node.text) for node in root.walk() if node.kind == "name"}
    text = render(root, names.__getitem__)

    def visit(node: Node) -> Tree:
        node = node.unbracketed
        if node.kind == "name":
            return ("name", names[node.text])
        if node.kind in ("number", "string"):
            return (node.kind, float(node.text) if node.kind == "number" else node.text[1:-1])
        if node.kind == "function":
            name = _function_name(node, flag)
        elif not (name := (INFIX if node.parts[1:] else PREFIX).get(node.text, "")) or node.kind != "operator":
            raise InputError(
                f"{flag} {quoted(text)} is not an expression that srb can read. It may hold names, numbers, brackets, "
                "+ - * / **, comparisons and functions such as log(x)."
            )
        return (name, *map(visit, node.parts))

    return Expression(text, visit(root), tuple(dict.fromkeys(names.values())))


def _function_name(node: Node, flag: str) -> str:
    name, operands = node.text.removeprefix("np."), len(node.parts)
    if name not in FUNCTIONS | PAIR_FUNCTIONS:
        hint = (
            "Write the powers out, as x + I(x**2)." if name == "poly" else suggestion(name, FUNCTIONS | PAIR_FUNCTIONS)
        )
        raise InputError(f"{flag} has no function {quoted(name)}. {hint}")
    if operands != (expected := 2 if name in PAIR_FUNCTIONS else 1):
        raise InputError(f"In {flag}, {name}() takes {'one value' if expected == 1 else 'two values'}, not {operands}.")
    return name
