"""Arithmetic on named values, through a fixed list of syntax. The user's text is never run as Python."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from srb_cli.common import limits
from srb_cli.common.deferred import pl
from srb_cli.common.errors import InputError, quoted
from srb_cli.formula import curves, trees
from srb_cli.formula.binding import Binder
from srb_cli.formula.computed import Computed
from srb_cli.formula.evaluation import Evaluator
from srb_cli.formula.kinds import kind_of
from srb_cli.formula.signatures import BASES, LEVEL_MAKERS, SUMMARIES
from srb_cli.formula.syntax import Node, check_depth, parse, render
from srb_cli.formula.tokens import Token, spell, tokenize
from srb_cli.formula.trees import Tree
from srb_cli.tables.columns import Kind


@dataclass(frozen=True)
class Expression:
    # In one spelling. The tree is what it reads as, until that takes in what is learnt from the data.
    text: str
    tree: Tree = field(compare=False)
    names: tuple[str, ...] = field(compare=False)

    @classmethod
    def of_name(cls, name: str) -> Expression:
        return cls(spell(name), ("name", name), (name,))

    @classmethod
    def of_tree(cls, text: str, tree: Tree) -> Expression:
        return cls.of_name(tree[1]) if tree[0] == "name" else cls(text, tree, trees.names_in(tree))

    @property
    def bare(self) -> str | None:
        """The column's name if the expression is just a column, else None."""
        return self.tree[1] if self.tree[0] == "name" else None

    @property
    def label(self) -> str:
        """The name in the output. factor(x, levels = ...) goes by the name of its column, as C(x) does."""
        if self.tree[0] == "factor" and self.tree[1][0] == "name" and self.text.startswith(("factor(", "C(")):
            return str(self.tree[1][1])
        return self.bare or self.text

    def basis(self) -> tuple[Expression, ...]:
        """The columns of a curve that has learnt its knots."""
        count = curves.width(self.tree) if self.tree[0] in BASES else 0
        return tuple(
            Expression(f"{self.text}[{index + 1}]", ("column", self.tree, ("number", index)), self.names)
            for index in range(count)
        )

    def kind(self, kinds: Mapping[str, Kind]) -> Kind:
        """The kind of the result. Raises where text is used as a number."""
        return kind_of(self.tree, self.text, kinds)

    def evaluate(self, values: Mapping[str, pl.Series], rows: int) -> pl.Series:
        """The result for these columns of numbers, shape (rows,). Truth comes back as 1 and 0."""
        evaluator = Evaluator(lambda name: Computed(np.asarray(values[name].to_numpy(), np.float64)), rows)
        return pl.Series(evaluator.value(self.tree).values)

    def to_document(self) -> dict[str, Any] | str:
        return spell(self.bare) if self.bare else {"text": self.text, "tree": trees.to_document(self.tree)}

    @classmethod
    def from_document(cls, document: Mapping[str, Any] | str) -> Expression:
        """The inverse of `to_document`. Format 1 stores the text alone, as later ones do for a column."""
        if isinstance(document, str):
            return parse_expression(document, "The model")
        tree = trees.from_document(document["tree"])
        # A tree that cannot be computed fails here, while the file is being read.
        Evaluator(lambda _: Computed(np.zeros(0)), 0).value(tree)
        return cls.of_tree(str(document["text"]), tree)


@dataclass(frozen=True)
class Variable:
    """An expression in its use as numbers or as levels."""

    expression: Expression
    categorical: bool
    # The columns of a basis, such as a spline's, each an expression that holds what was learnt for it.
    basis: tuple[Expression, ...] = field(default=(), compare=False)
    # The call of relevel() or Treatment() that chooses the first level.
    reference: Tree | None = None
    # Whether its levels are those of a random intercept.
    random: bool = False
    # Inside i(), until the terms are coded: the levels that get no column. A number there has none, and stays a number.
    omitted: tuple[str, ...] | None = None

    @property
    def name(self) -> str:
        return self.expression.label

    @property
    def most_levels(self) -> int:
        return limits.RANDOM_LEVELS if self.random else limits.TERMS


def parse_expression(text: str, flag: str, resolve: Callable[[str], str] = str) -> Expression:
    """Reads an expression with the precedence that model files of format 1 were written in."""
    return from_node(parse(tokenize(text, flag), flag, stored=True), flag, resolve)


def from_tokens(tokens: list[Token], flag: str, resolve: Callable[[str], str]) -> Expression:
    """Parse a function of the coefficients. Calls that learn from rows, such as mean(), are refused."""
    expression = from_node(parse(tokens, flag), flag, resolve)
    if any(each[0] in (*SUMMARIES, *LEVEL_MAKERS, "root_mean_square") for each in trees.subtrees(expression.tree)):
        raise InputError(
            f"{flag} {quoted(expression.text)} has a function of all the rows, which is no term. Check its name."
        )
    return expression


def from_node(node: Node, flag: str, resolve: Callable[[str], str], *, whole_term: bool = False) -> Expression:
    check_depth(node, flag)
    binder = Binder(flag, resolve)
    tree = binder.bind(node, whole_term=whole_term)
    return Expression.of_tree(render(node, lambda name: binder.columns.get(name, name)), tree)
