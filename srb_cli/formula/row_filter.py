"""`--where`: a condition in SQL syntax, read by polars."""

from __future__ import annotations

import operator
import re
from collections.abc import Mapping
from functools import lru_cache, reduce
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from srb_cli.common import limits
from srb_cli.common.arrays import LARGEST_WHOLE, Array
from srb_cli.common.deferred import pl, polars_failures
from srb_cli.common.errors import InputError, quoted, suggestion
from srb_cli.formula.syntax import too_deep
from srb_cli.tables.columns import Batch, Kind
from srb_cli.tables.numbers import PLAIN, is_plain
from srb_cli.tables.words import TRUTHS

if TYPE_CHECKING:
    from srb_cli.tables.table import Table

TEXT = r"'(?:[^']|'')*'"
QUOTED_NAME = r'"(?:[^"]|"")*"|`[^`]*`'
QUOTED = f"{TEXT}|{QUOTED_NAME}"
CLOSERS = {"(": ")", "case": "end", "between": "and"}
NAME, LITERAL, SIGN = rf"{QUOTED_NAME}|\b[^\W\d]\w*", f"(?:{TEXT}|{PLAIN})", r"\s*[<>=!]+\s*"
# A column and the values that it is compared with. The last choice passes over text, which may look like either.
COMPARISON = re.compile(
    rf"(?P<name>{NAME})(?P<values>{SIGN}{LITERAL}"
    rf"|\s+(?:not\s+)?(?:between\s+{LITERAL}\s+and\s+{LITERAL}|in\s*\(\s*{LITERAL}(?:\s*,\s*{LITERAL})*))"
    rf"|(?P<values_first>{LITERAL}{SIGN})(?P<name_last>{NAME})|{TEXT}",
    re.I,
)
DATE_LITERAL = re.compile(r"(?i:(date|timestamp)\s*)?('[0-9]{4}-[0-9]{2}-[0-9]{2}( [0-9:]+)?')")
# The words that may stand before a bracket. An aggregate would see one piece of the table at a time.
KEYWORDS = ["and", "or", "not", "in", "between", "case", "when", "then", "else"]
ROW_BY_ROW = [
    "abs", "ln", "exp", "sqrt", "power", "round", "extract", "lower", "substr", "coalesce", "cast", "sign", "ceil",
    "ceiling", "floor", "log", "log2", "log10", "log1p", "pow", "mod", "least", "greatest", "ifnull", "nullif", "if",
    "try_cast", "date_part", "date", "upper", "trim", "ltrim", "rtrim", "length", "left", "right", "substring",
    "replace", "concat", "starts_with", "ends_with", "regexp_like",
]  # fmt: skip
ADVICE = "Write a condition on each row, such as \"age >= 18 AND region = 'west'\"; text goes in single quotes."
# Floats would merge such numbers with their neighbours. They are looked for in so many rows.
LONG_WHOLE, SEARCHED_ROWS = re.compile(r"(?<![\w.])[1-9][0-9]{15,37}(?![\w.])"), 2000


# The commonest conditions, such as `age >= 18 AND year = 2024`, are left to NumPy. That spares the import of polars,
# which takes as long as a fit to half a million rows.
SIMPLE = re.compile(
    r"\s*(?!(?i:true|false|null)\b)([A-Za-z_]\w*)\s*([<>!=]=|[<>=])\s*(-?[0-9]{1,14}(?:\.[0-9]+)?)\s*", re.A
)
OPERATORS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge, "!=": operator.ne}


class Condition(NamedTuple):
    # As polars needs it.
    text: str
    # The table's column for each name in the text, and the kind to read each column as.
    columns: dict[str, str]
    kinds: dict[str, Kind]


def _split(text: str, keyword: str) -> list[str]:
    """Cut at each AND, or each OR, outside all brackets, CASEs and BETWEENs. Empty if a bracket lacks its partner."""
    parts, start, awaited = [], 0, [""]
    for match in re.finditer(rf"{QUOTED}|\w+|[()]", text):
        if (word := match[0].lower()) == awaited[-1]:
            awaited.pop()
        elif word in CLOSERS:
            awaited.append(CLOSERS[word])
            if len(awaited) > limits.EXPRESSION_DEPTH:
                raise too_deep("--where")
        elif word == ")":
            return []
        elif word == keyword and not awaited[1:]:
            parts.append(text[start : match.start()])
            start = match.end()
    return [] if awaited[1:] else [*parts, text[start:]]


def _expression(text: str) -> pl.Expr:
    """Polars parses a chain of ANDs or ORs in a time that grows as its cube, so it is given the operands singly."""
    for keyword, join in (("or", operator.or_), ("and", operator.and_)):
        if (parts := _split(text, keyword))[1:]:
            return reduce(join, map(_expression, parts))
    if (found := re.fullmatch(r"\s*(not\s*)?\((.*)\)\s*", text, re.I | re.S)) and _split(found[2], "or"):
        return ~_expression(found[2]) if found[1] else _expression(found[2])
    # Without brackets, polars takes a word after the condition for its alias.
    return pl.sql_expr(f"({text})")


@lru_cache(8)
def _parse(text: str) -> pl.Expr:
    if not _split(text, "or"):
        raise InputError(f"--where {quoted(text)} has a bracket, CASE or BETWEEN without its partner. Check them.")
    try:
        return _expression(text)
    except polars_failures(UnicodeError) as error:
        raise InputError(f"--where {quoted(text)} cannot be read: {_reason(error)}. {ADVICE}") from None


def _reason(error: BaseException) -> str:
    return str(error).partition("\n")[0][:200].rstrip(". ")


def _check(text: str) -> None:
    bare = re.sub(QUOTED, " quoted ", text)
    if len(text) > limits.EXPRESSION_CHARACTERS or len(re.findall(r"[-+*/%|&(]|\b(?i:and|or)\b", bare)) > 1000:
        raise InputError("--where is too long. Shorten it; IN (...) takes a long list of values.")
    sums = re.split(r",|\b(?i:and|or|when|then|else)\b", bare)
    if max(each.count("+") + each.count("-") for each in sums) > limits.EXPRESSION_DEPTH:
        raise too_deep("--where")
    # A subquery could read other files.
    if re.search(r"\bselect\b|--|/\*|\$|\\", bare, re.I):
        raise InputError(f"--where cannot hold a subquery or a comment. {ADVICE}")
    for function in re.findall(r"\b(\w+)\s*\(", bare):
        if function.lower() not in KEYWORDS + ROW_BY_ROW:
            raise InputError(
                f"--where has no function {quoted(function)} that works row by row. {suggestion(function, ROW_BY_ROW)}"
            )
    if _has_chain(bare):
        raise InputError("--where chains two comparisons, which SQL does not read as a range. Join them with AND.")


def _has_chain(bare: str) -> bool:
    """As in 0 < x < 1. Each depth of brackets counts its own comparisons."""
    counts = [0]
    for token in re.findall(r"[<>=!]+|[(),&|]|\b(?i:and|or|when|then|else)\b", bare):
        if token == "(":
            counts.append(0)
        elif token == ")":
            counts = counts[:-1] or [0]
        else:
            counts[-1] = counts[-1] + 1 if token[0] in "<>=!" else 0
        if counts[-1] > 1:
            return True
    return False


def _simple_comparisons(text: str) -> list[tuple[str, ...]]:
    """Each column, sign and number of a condition that is only such comparisons joined by AND. Otherwise empty."""
    found = [SIMPLE.fullmatch(part) for part in re.split(r"(?i)\sand\s", text)]
    return [each.groups() for each in found if each] if all(found) else []


def prepare(text: str, table: Table) -> Condition:
    """Check a condition, and rewrite its values in the types of the table's columns."""
    _check(text)
    simple = {name: name for name, *_ in _simple_comparisons(text)}
    if simple and all(name in table.kinds and table.kind(name) == Kind.NUMBER for name in simple):
        return Condition(text, simple, dict.fromkeys(simple, Kind.NUMBER))
    text = re.sub(rf"{QUOTED}|&+|\|+", lambda match: {"&": " AND ", "|": " OR "}.get(match[0][0], match[0]), text)
    columns = {name: table.resolve(name, "--where") for name in _parse(text).meta.root_names()}
    kinds = {name: table.kind(column) for name, column in columns.items()}

    def retype(match: re.Match[str]) -> str:
        if not (written := match["name"] or match["name_last"]):
            return match[0]
        name = written.strip('"`')
        values = re.sub(
            LITERAL, lambda value: _typed(value[0], name, kinds.get(name)), match["values"] or match["values_first"]
        )
        return written + values if match["name"] else values + written

    text = COMPARISON.sub(retype, text)
    if Kind.DATE in kinds.values():
        # Polars compares a date with DATE '2024-01-31' but not with '2024-01-31', which is what people write.
        text = DATE_LITERAL.sub(lambda match: f"{match[1] or ('TIMESTAMP' if match[3] else 'DATE')} {match[2]}", text)
    read_as = {columns[name]: Kind.NUMBER if kind == Kind.EMPTY else kind for name, kind in kinds.items()}
    long = _long_identifiers(text, table, [column for column, kind in read_as.items() if kind == Kind.NUMBER])

    def exactly(match: re.Match[str]) -> str:
        return f"CAST({match[0]} AS HUGEINT)" if columns.get(match[0].strip('"`')) in long else match[0]

    return Condition(re.sub(f"{TEXT}|{NAME}", exactly, text), columns, read_as | dict.fromkeys(long, Kind.TEXT))


def _long_identifiers(text: str, table: Table, numbers: list[str]) -> list[str]:
    """The columns of whole numbers that have, or may be compared with, more digits than a float holds."""
    found = []
    for column, values in table.head(dict.fromkeys(numbers, Kind.TEXT), SEARCHED_ROWS).items() if numbers else ():
        cells = " ".join(str(value) for value in values if value is not None)
        if re.fullmatch(r"[-0-9 ]*", cells) and LONG_WHOLE.search(f"{text} {cells}"):
            found.append(column)
    return found


def _typed(literal: str, name: str, kind: Kind | None) -> str:
    """A value in its column's own type. Polars would convert the column, and then match all rows or none."""
    value = literal.strip("'")
    if kind == Kind.BOOLEAN:
        if value.lower() not in TRUTHS:
            raise InputError(f"In --where, {quoted(name)} is TRUE or FALSE, and never {quoted(value)}.")
        return str(TRUTHS[value.lower()]).upper()
    if kind == Kind.DATE and value == literal:
        raise InputError(
            f"In --where, {quoted(name)} is a date. Put the date that it is compared with in quotes: '2024-01-31'."
        )
    return value if kind == Kind.NUMBER and is_plain(value) else literal


def _widened(values: pl.Series) -> pl.Series:
    """Floats wherever they are exact, so that small integers cannot overflow and every file format divides alike."""
    if not values.dtype.is_numeric():
        return values
    floats = values.cast(pl.Float64).fill_nan(None)
    return values.cast(pl.Int128) if values.dtype.is_integer() and (floats.abs() >= LARGEST_WHOLE).any() else floats


def _compare(values: Any, sign: str, number: str) -> Array:
    return np.asarray(OPERATORS.get(sign, operator.eq)(values, np.float64(number)) & (values == values))


def passing_rows(text: str, columns: Mapping[str, str], batch: Batch) -> Array:
    """A mask of the batch's rows that meet the condition. As in SQL, an unknown result does not."""
    if (simple := _simple_comparisons(text)) and all(
        isinstance(batch.columns[each], np.ndarray) for each in columns.values()
    ):
        return np.logical_and.reduce(
            [_compare(batch.columns[columns[name]], sign, number) for name, sign, number in simple]
        )
    frame = pl.DataFrame([_widened(batch.series(column).alias(name)) for name, column in columns.items()])
    try:
        passing = frame.select(_parse(text)).to_series()
    except polars_failures(UnicodeError) as error:
        raise InputError(f"--where {quoted(text)} cannot be applied: {_reason(error)}. {ADVICE}") from None
    if passing.dtype != pl.Boolean or not columns:
        raise InputError(f"--where {quoted(text)} is not a condition on the columns. {ADVICE}")
    return passing.fill_null(False).to_numpy()
