"""Which columns make no sense as default predictors: identifiers, free text, dates and nested values."""

import re
from collections.abc import Sequence
from typing import Any

from srb_cli.common.errors import InputError, listed, quoted
from srb_cli.common.notices import Notices
from srb_cli.tables import numbers
from srb_cli.tables.columns import Kind
from srb_cli.tables.table import Table

HEAD_ROWS = 20_000
MANY_LEVELS = 20
IDENTIFIER_NAME = re.compile(r"(?i:(.*[_ .-])?(id|uuid|guid))|.*[a-z](Id|ID)|(?i:id[_ .-].*)")
ROW_NAME = re.compile(r"(?i:index|row_?(num(ber)?|names?|id)?|Unnamed: 0(\.[0-9]+)?|\.\.\.1|__index_level_[0-9]+__)")
UNIT = re.compile(rf"{numbers.PLAIN} ?([^\W\d][^\d]{{0,9}}|°.?)")
# As in 'PC 17599', 'V45.1' and '85123A', but not '12 kg' or '250K'.
CODE = re.compile(r"[A-Z].*[0-9].*|[a-z]+[-_]?[0-9]+|[0-9]{3,}[-/]?[A-JN-Z][A-Z0-9]*|[0-9]+[A-Za-z]+[0-9]+")
LEAST_CODES = 5
BY_KIND = {Kind.DATE: "dates", Kind.NESTED: "nested or unusual values", Kind.EMPTY: "no values"}


def screen(table: Table, names: Sequence[str], declared: frozenset[str], notices: Notices) -> list[str]:
    """Those of `names` that may be default predictors. A column named with --categorical always may."""
    open_names = [name for name in names if name not in declared]
    reasons = {name: table.non_predictors.get(name) or BY_KIND.get(table.kind(name)) for name in open_names}
    mixed = [
        name for name in open_names if not reasons[name] and table.kinds[name] == Kind.NUMBER and table.has_words(name)
    ]
    for name, values in (table.head(dict.fromkeys(mixed, Kind.TEXT), HEAD_ROWS) if mixed else {}).items():
        reasons[name] = "identifiers" if _mixes_codes([str(value) for value in values if value is not None]) else None
    suspects = {
        name: table.kinds[name]
        for name in open_names
        if not reasons[name]
        and (table.kinds[name] == Kind.TEXT or IDENTIFIER_NAME.fullmatch(name) or ROW_NAME.fullmatch(name))
    }
    for name, values in (table.head(suspects, HEAD_ROWS) if suspects else {}).items():
        values = [value for value in values if value is not None]
        if suspects[name] == Kind.TEXT:
            values = list(map(str, values))
        if (
            suspects[name] == Kind.TEXT
            and name not in table.categories
            and _holds_numbers(name, values, table.inferred)
        ):
            table.kinds[name] = Kind.NUMBER
            notices.note("text_as_numbers", f"{quoted(name)} is stored as text and is read as numbers.")
        else:
            reasons[name] = _reason(name, suspects[name], values)
    for reason in dict.fromkeys(filter(None, reasons.values())):
        left_out = [name for name in open_names if reasons[name] == reason]
        cure = "" if reason in (BY_KIND[Kind.NESTED], BY_KIND[Kind.EMPTY]) else " To use one, name it with -x."
        notices.note("left_out", f"Left out of the predictors, as holding {reason}: {listed(left_out)}.{cure}")
    return [name for name in names if not reasons.get(name)]


def _reason(name: str, kind: Kind, values: list[Any]) -> str | None:
    distinct = len(set(values))
    unique = distinct == len(values) > 2
    if kind == Kind.TEXT:
        if distinct > MANY_LEVELS and 2 * sum(text.count(" ") >= 5 for text in values[:200]) > len(values[:200]):
            return "free text"
        if _mixes_codes(values) and 2 * sum(map(numbers.is_plain, set(values))) > distinct:
            return "identifiers"
        return "identifiers or free text" if unique or distinct > max(MANY_LEVELS, len(values) / 2) else None
    if kind != Kind.NUMBER or any(value % 1 != 0 for value in values):
        return None
    if ROW_NAME.fullmatch(name):
        return "row names" if unique or name.startswith(("Unnamed", "__")) else None
    return "identifiers" if unique or distinct > MANY_LEVELS else None


def _mixes_codes(values: list[str]) -> bool:
    """A few typing errors or remarks in a measurement are not codes: those are reported."""
    labels = set(values)
    words = [label for label in labels if not numbers.is_number(label)]
    codes = sum(CODE.fullmatch(word) is not None for word in words)
    return len(labels) > MANY_LEVELS and codes >= max(LEAST_CODES, len(words) / 2)


def _holds_numbers(name: str, values: list[str], inferred: bool) -> bool:
    """Whether text is really a measurement. Digits alone may be a code, so a decimal point is asked for."""
    labels = list(dict.fromkeys(values))[:500]
    if len(labels) <= MANY_LEVELS:
        return False
    refuse_units(name, labels)
    decimals = sum("." in label and numbers.is_plain(label) for label in labels)
    return not inferred and 2 * decimals > len(labels)


def refuse_units(name: str, labels: Sequence[str]) -> None:
    units = [match[1] for label in labels if (match := UNIT.fullmatch(label))]
    if len(units) > max(MANY_LEVELS, 0.9 * len(labels)) and len(set(units)) <= 2:
        example = next(label for label in labels if UNIT.fullmatch(label))
        raise InputError(
            f"Column {quoted(name)} holds numbers with a unit, such as {quoted(example)}. Remove the unit from the "
            "cells, treat them as levels with --categorical, or leave the column out with --exclude."
        )
