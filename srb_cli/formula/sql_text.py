"""Brackets the long chains of AND and OR in a condition, since polars takes time as the cube of its depth."""

import re

from srb_cli.common import limits
from srb_cli.common.errors import InputError, quoted

TEXT = r"'(?:[^']|'')*'"
QUOTED_NAME = r'"(?:[^"]|"")*"|`[^`]*`'
QUOTED = f"{TEXT}|{QUOTED_NAME}"
CLOSERS = {"(": ")", "case": "end"}
# No AND or OR reaches across these.
BARRIERS = (",", "when", "then", "else", "as")
SHORT_CHAIN = 8

# A word, a sign or a whole bracket, and the depth of the operations in it.
Item = tuple[str, int]


def balance(text: str) -> str:
    groups: list[list[Item]] = [[]]
    awaited = [""]
    for word in re.findall(rf"{QUOTED}|\w+|.", text, re.S):
        if word.lower() in CLOSERS:
            groups.append([(word, 0)])
            awaited.append(CLOSERS[word.lower()])
        elif word.lower() == awaited[-1]:
            awaited.pop()
            (opening, _), *inner = groups.pop()
            inside, depth = _sections(inner)
            groups[-1].append((opening + inside + word, depth + 1))
        elif word == ")":
            awaited.append("(")
            break
        else:
            groups[-1].append((word, int(word in "+-*/%" or word.lower() == "not")))
    if awaited[1:]:
        raise InputError(f"--where {quoted(text)} has a bracket or a CASE without its partner. Check them.")
    balanced, depth = _sections(groups[0])
    if depth > limits.EXPRESSION_DEPTH:
        raise InputError(f"--where is nested deeper than the limit of {limits.EXPRESSION_DEPTH}. Simplify it.")
    return balanced


def _sections(items: list[Item]) -> Item:
    ends = [place for place, (word, _) in enumerate(items) if word.lower() in BARRIERS]
    parts = [_chain(section, "or") for section in _cut(items, ends)]
    barriers = [*(items[end][0] for end in ends), ""]
    return "".join(text + barrier for (text, _), barrier in zip(parts, barriers, strict=True)), _deepest(parts)


def _chain(items: list[Item], joint: str) -> Item:
    joints, ranges = [], 0
    for place, (word, _) in enumerate(items):
        if word.lower() == "between":
            ranges += 1
        elif word.lower() == "and" and ranges:
            ranges -= 1
        elif word.lower() == joint:
            joints.append(place)
    parts = [
        _chain(part, "and") if joint == "or" else ("".join(word for word, _ in part), sum(depth for _, depth in part))
        for part in _cut(items, joints)
    ]
    return _halves(parts, joint)


def _halves(parts: list[Item], joint: str) -> Item:
    if len(parts) > SHORT_CHAIN:
        halves = (_halves(half, joint) for half in (parts[: len(parts) // 2], parts[len(parts) // 2 :]))
        parts = [(f" ({text}) ", depth) for text, depth in halves]
    return joint.upper().join(text for text, _ in parts), _deepest(parts) + len(parts) - 1


def _cut(items: list[Item], places: list[int]) -> list[list[Item]]:
    return [items[start + 1 : stop] for start, stop in zip([-1, *places], [*places, len(items)], strict=True)]


def _deepest(parts: list[Item]) -> int:
    return max(depth for _, depth in parts)
