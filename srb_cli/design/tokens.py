"""Splits a formula or an expression into names, numbers, strings and operators."""

import re
from collections.abc import Collection
from typing import NamedTuple

from srb_cli import limits
from srb_cli.errors import InputError, quoted

BARE_NAME = r"(?:[^\W\d]|\.[^\W\d])[\w.]*"
TOKEN = re.compile(
    r"(?P<blank>\s+)|`(?P<backticked>(?:[^`]|``)+)`|(?P<string>'[^']*'|\"[^\"]*\")"
    r"|(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    rf"|(?P<function>{BARE_NAME})(?=\s*\()|(?P<name>{BARE_NAME})"
    r"|(?P<operator>%in%|\*\*|%%|[<>=!]=|&&|\|\||[-+*/^()<>=!&|~:,.])"
)
SPELLINGS = {"^": "**", "&&": "&", "||": "|"}
TRUTH_VALUES = {"TRUE": "1", "True": "1", "FALSE": "0", "False": "0"}


class Token(NamedTuple):
    kind: str
    text: str

    def is_operator(self, *texts: str) -> bool:
        return self.kind == "operator" and self.text in texts


def spell(name: str) -> str:
    """A name as it must be written in an expression."""
    return name if re.fullmatch(BARE_NAME, name) and name not in TRUTH_VALUES else f"`{name.replace('`', '``')}`"


def tokenize(text: str, flag: str, known: Collection[str] = ()) -> list[Token]:
    """Names in `known`, such as region[west], are recognised without backticks."""
    if len(text) > limits.EXPRESSION_CHARACTERS:
        raise InputError(f"{flag} is longer than the limit of {limits.EXPRESSION_CHARACTERS:,} characters. Shorten it.")
    unusual = [name for name in known if name in text and ("[" in name or "(" in name or ":" in name)]
    unusual.sort(key=len, reverse=True)
    tokens, place = [], 0
    while place < len(text):
        if name := next((name for name in unusual if text.startswith(name, place)), None):
            tokens.append(Token("name", name))
            place += len(name)
            continue
        match = TOKEN.match(text, place)
        if match is None:
            raise InputError(
                f"{flag} {quoted(text)} cannot be read at {quoted(text[place:], 20)}. "
                "Check its quotes, and put an unusual name in `backticks`."
            )
        kind, place = str(match.lastgroup), match.end()
        if kind == "backticked":
            tokens.append(Token("name", match[kind].replace("``", "`")))
        elif kind == "name" and match[0] in TRUTH_VALUES:
            tokens.append(Token("number", TRUTH_VALUES[match[0]]))
        elif kind != "blank":
            tokens.append(Token(kind, SPELLINGS.get(match[0], match[0])))
    return tokens


def split_at(tokens: list[Token], *operators: str) -> list[list[Token]]:
    """Split at the operators that stand outside all brackets."""
    parts: list[list[Token]] = [[]]
    depth = 0
    for token in tokens:
        depth += token.is_operator("(") - token.is_operator(")")
        if depth == 0 and token.is_operator(*operators):
            parts.append([])
        else:
            parts[-1].append(token)
    return parts


def join(tokens: list[Token]) -> str:
    return "".join(spell(token.text) if token.kind == "name" else token.text for token in tokens)
