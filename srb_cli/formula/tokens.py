"""Splits a formula or an expression into names, numbers, strings and operators."""

import re
from collections.abc import Collection
from itertools import pairwise
from typing import NamedTuple

from srb_cli.common import limits
from srb_cli.common.errors import InputError, quoted

BARE_NAME = r"(?:[^\W\d]|\.[^\W\d])[\w.]*"
TOKEN = re.compile(
    r"(?P<blank>\s+)|`(?P<backticked>(?:[^`]|``)+)`|(?P<string>'[^']*'|\"[^\"]*\")"
    r"|(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)(?:L\b)?"
    r"|Q\(\s*(?P<patsy_quoted>'[^']+'|\"[^\"]+\")\s*\)"
    rf"|(?P<function>(?:\w+::)?{BARE_NAME})(?=\s*\()|(?P<name>{BARE_NAME})"
    r"|(?P<operator>%in%|\*\*|%/?%|[<>=!]=|&&|\|\||[-+*/^()<>=!&|~:,.])"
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


def _squeezed(text: str) -> str:
    return "".join(text.split()).replace("^", "**")


def _any_spelling(name: str) -> re.Pattern[str]:
    """A pattern for the name with or without blanks, and with either sign for a power."""
    parts = re.findall(r"\*\*|\S", name)
    return re.compile(r"\s*".join(r"(?:\*\*|\^)" if part in ("**", "^") else re.escape(part) for part in parts))


def tokenize(text: str, flag: str, known: Collection[str] = ()) -> list[Token]:
    """A text's tokens. Names in `known`, such as region[west] and I(age**2), are recognised without backticks."""
    if len(text) > limits.EXPRESSION_CHARACTERS:
        raise InputError(f"{flag} is longer than the limit of {limits.EXPRESSION_CHARACTERS:,} characters. Shorten it.")
    squeezed = _squeezed(text)
    unusual = {name: _any_spelling(name) for name in known if set(name) & set("[(:") and _squeezed(name) in squeezed}
    tokens, position, open_lists = list[Token](), 0, 0
    while position < len(text):
        # The bracket after a function is its own, as in exp(Intercept).
        candidates = () if tokens and tokens[-1].kind == "function" else unusual
        if ends := {name: found.end() for name in candidates if (found := unusual[name].match(text, position))}:
            # The longest, and of levels that differ only in blanks the one that is written.
            name = max(ends, key=lambda name: (ends[name], text.startswith(name, position)))
            tokens.append(Token("name", name))
            position = ends[name]
            continue
        in_argument = bool(tokens) and tokens[-1].is_operator("=", ",")
        if (text[position] == "[" and in_argument) or (text[position] == "]" and open_lists):
            # A list of Python's, as in knots=[25, 40], is R's c().
            opening = text[position] == "["
            tokens += [Token("function", "c"), Token("operator", "(")] if opening else [Token("operator", ")")]
            position, open_lists = position + 1, open_lists + (1 if opening else -1)
            continue
        match = TOKEN.match(text, position)
        if match is None:
            raise _unreadable(text, position, flag)
        kind, position = str(match.lastgroup), match.end()
        if kind == "backticked":
            tokens.append(Token("name", match[kind].replace("``", "`")))
        elif kind == "patsy_quoted":
            tokens.append(Token("name", match[kind][1:-1]))
        elif kind == "name" and match[0] in TRUTH_VALUES:
            # Beside an operator it is a number, also in the term's name.
            argument = in_argument or (len(tokens) > 1 and tokens[-2].kind == "function")
            tokens.append(Token("truth", match[0].upper()) if argument else Token("number", TRUTH_VALUES[match[0]]))
        elif kind != "blank":
            tokens.append(Token(kind, SPELLINGS.get(match[kind], match[kind])))
    return tokens


def _unreadable(text: str, position: int, flag: str) -> InputError:
    rest = text[position:]
    if rest.startswith("$") or re.match(r"""\[\[?\s*,?\s*['"]""", rest):
        return InputError(
            f"{flag} cannot take a column from a data frame, as data$x and data['x'] do. Write the column's name "
            "alone, in `backticks` if it is unusual."
        )
    if re.match(r"\[[^]]*~", rest):
        return misplaced_part(flag)
    return InputError(
        f"{flag} {quoted(text)} cannot be read at {quoted(rest, 20)}. "
        "Check its quotes, and put an unusual name in `backticks`."
    )


def misplaced_part(flag: str) -> InputError:
    return InputError(
        f"{flag} has a ~ or a | out of place. Write fixed effects as 'y ~ x | firm + year', and instruments as "
        "'y ~ x | d ~ z' or 'y ~ x | firm | d ~ z', where d is endogenous. With no x, write 1."
    )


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


def join(tokens: list[Token], gap: str = "") -> str:
    """The tokens as text. `gap` stands between two that no operator parts."""
    texts = [spell(token.text) if token.kind == "name" else token.text for token in tokens]
    gaps = [gap * ("operator" not in (first.kind, second.kind)) for first, second in pairwise(tokens)]
    return "".join(text + after for text, after in zip(texts, [*gaps, ""], strict=False))
