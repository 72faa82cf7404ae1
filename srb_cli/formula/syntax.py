"""Tokens to a syntax tree, with the precedence of R's ?Syntax. Formulas and arithmetic share it, as they do in R."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

from srb_cli.common import limits
from srb_cli.common.errors import InputError, quoted
from srb_cli.formula.tokens import Token, join, spell

COMPARISON_SIGNS = ("<", "<=", ">", ">=", "==", "!=")
# The higher the number, the tighter the operator binds.
INFIX = {"~": 1, "|": 2, "&": 3, **dict.fromkeys(COMPARISON_SIGNS, 5), "+": 6, "-": 6, "*": 7, "/": 7}
INFIX |= {"%%": 8, "%/%": 8, "%in%": 8, ":": 9, "**": 11}
PREFIX = {"!": 4, "+": 10, "-": 10}
# Model files of format 1 were computed with %% as loose as * and /.
STORED_INFIX = INFIX | {"%%": 7}


class Node(NamedTuple):
    """A token and what it acts on. Brackets are the operator ( and a named argument is the kind "argument"."""

    kind: str
    text: str
    parts: tuple[Node, ...] = ()

    def is_operator(self, *texts: str) -> bool:
        return self.kind == "operator" and self.text in texts

    def is_infix(self, *texts: str) -> bool:
        return self.is_operator(*texts) and len(self.parts) == 2

    def is_call(self, *names: str) -> bool:
        return self.kind == "function" and self.text in names

    @property
    def unbracketed(self) -> Node:
        node = self
        while node.is_operator("("):
            node = node.parts[0]
        return node

    def walk(self) -> Iterator[Node]:
        """From left to right, without recursion: a sum of thousands of terms is as deep as it is long."""
        waiting = [self]
        while waiting:
            yield (node := waiting.pop())
            waiting += reversed(node.parts)

    def split(self, *signs: str) -> list[Node]:
        """The operands of a chain such as a + b + c."""
        later, node = [], self
        while node.is_infix(*signs):
            node, last = node.parts
            later.append(last)
        return [node, *reversed(later)]


def too_deep(flag: str) -> InputError:
    return InputError(f"{flag} is nested deeper than the limit of {limits.EXPRESSION_DEPTH}. Simplify it.")


def check_depth(node: Node, flag: str) -> None:
    level = [node]
    for _ in range(limits.EXPRESSION_DEPTH + 1):
        if not (level := [part for each in level for part in each.parts]):
            return
    raise too_deep(flag)


def render(node: Node, rename: Callable[[str], str] = str) -> str:
    """The node as text in one spelling, without blanks."""
    parts = []
    for part in node.parts:
        parts.append(render(part, rename))
    if node.kind == "function":
        return f"{node.text}({','.join(parts)})"
    if node.kind == "argument":
        return f"{node.text}={parts[0]}"
    if node.kind != "operator":
        return spell(rename(node.text)) if node.kind == "name" else node.text
    if node.text == "(":
        return f"({parts[0]})"
    return node.text.join(parts) if parts[1:] else node.text + parts[0]


def parse(tokens: list[Token], flag: str, *, stored: bool = False) -> Node:
    parser = _Parser(tokens, flag, STORED_INFIX if stored else INFIX)
    try:
        node = parser.expression(0, 0)
    except RecursionError:
        raise too_deep(flag) from None
    if parser.position < len(tokens):
        raise parser.unexpected()
    return node


class _Parser:
    """Precedence climbing."""

    def __init__(self, tokens: list[Token], flag: str, infix: dict[str, int]) -> None:
        self.tokens, self.flag, self.infix, self.position = tokens, flag, infix, 0

    def peek(self, ahead: int = 0) -> Token:
        return self.tokens[self.position + ahead] if self.position + ahead < len(self.tokens) else Token("end", "")

    def take(self, sign: str) -> bool:
        found = self.peek().is_operator(sign)
        self.position += found
        return found

    def unexpected(self) -> InputError:
        token = self.peek()
        where = "ends too soon" if token.kind == "end" else f"cannot be read at {quoted(token.text)}"
        cure = "Check its brackets and operators"
        if token.is_operator("="):
            cure = "Write == to compare"
        elif token.is_operator(*COMPARISON_SIGNS):
            cure = "Join two comparisons with &"
        elif token.kind not in ("end", "operator"):
            cure = "Put an operator before it, or `backticks` around a name that holds blanks"
        return InputError(f"{self.flag} {quoted(join(self.tokens, ' '))} {where}. {cure}.")

    def expression(self, looser: int, depth: int) -> Node:
        """Read on for as long as the operators bind tighter than `looser`."""
        if depth > limits.EXPRESSION_DEPTH:
            raise too_deep(self.flag)
        node = self.operand(depth + 1)
        while (token := self.peek()).kind == "operator" and (strength := self.infix.get(token.text, 0)) > looser:
            if token.text in COMPARISON_SIGNS and node.is_infix(*COMPARISON_SIGNS):
                raise self.unexpected()
            self.position += 1
            # Only powers group to the right.
            node = Node(*token, (node, self.expression(strength - (token.text == "**"), depth + 1)))
        return node

    def operand(self, depth: int) -> Node:
        token = self.peek()
        if token.kind == "end" or (token.kind == "operator" and token.text not in ("(", ".", *PREFIX)):
            raise self.unexpected()
        self.position += 1
        if token.is_operator(*PREFIX):
            return Node(*token, (self.expression(PREFIX[token.text], depth),))
        if token.is_operator("."):
            return Node("dot", ".")
        if token.is_operator("("):
            parts = [self.expression(0, depth)]
        elif token.kind == "function" and self.take("("):
            parts = [] if self.peek().is_operator(")") else [self.argument(depth)]
            while self.take(","):
                parts.append(self.argument(depth))
        else:
            return Node(*token)
        if not self.take(")"):
            raise self.unexpected()
        return Node(*token, tuple(parts))

    def argument(self, depth: int) -> Node:
        if (name := self.peek()).kind == "name" and self.peek(1).is_operator("="):
            self.position += 2
            return Node("argument", name.text, (self.expression(0, depth),))
        return self.expression(0, depth)
