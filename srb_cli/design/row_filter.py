"""`--where`: a condition in SQL syntax, read by polars."""

import re
from collections.abc import Callable, Mapping

import polars as pl

from srb_cli import limits
from srb_cli.arrays import Array
from srb_cli.errors import InputError, quoted
from srb_cli.tables.columns import Batch, Kind

QUOTED = r"""'(?:[^']|'')*'|"(?:[^"]|"")*"|`[^`]*`"""
DATE_LITERAL = re.compile(r"(?i:(date|timestamp)\s*)?('[0-9]{4}-[0-9]{2}-[0-9]{2}( [0-9:]+)?')")
FAILURES = (pl.exceptions.PolarsError, pl.exceptions.PanicException, UnicodeError)
ADVICE = "Write a condition on each row, such as \"age >= 18 AND region = 'west'\"; text goes in single quotes."


def _parse(text: str) -> pl.Expr:
    bare = re.sub(QUOTED, " ", text)
    if len(text) > limits.EXPRESSION_CHARACTERS or len(re.findall(r"[-+*/%|(]|\b(?i:and|or)\b", bare)) > 1000:
        raise InputError("--where is too long. Shorten it; IN (...) takes a long list of values.")
    # A subquery could read other files.
    if re.search(r"\bselect\b|--|/\*|\$|\\", bare, re.I):
        raise InputError(f"--where cannot hold a subquery or a comment. {ADVICE}")
    try:
        expression = pl.sql_expr(text)
    except FAILURES as error:
        raise InputError(f"--where {quoted(text)} cannot be read: {_reason(error)}. {ADVICE}") from None
    if not expression.meta.is_row_separable():
        raise InputError(f"--where {quoted(text)} looks at more than one row at a time, or at none. {ADVICE}")
    return expression


def _reason(error: BaseException) -> str:
    return str(error).partition("\n")[0][:200].rstrip(". ")


def columns_of(text: str, resolve: Callable[[str], str]) -> dict[str, str]:
    """The table's name for each name in the condition."""
    return {name: resolve(name) for name in _parse(text).meta.root_names()}


def with_typed_dates(text: str, kinds: list[Kind]) -> str:
    """Polars compares a date with DATE '2024-01-31' but not with '2024-01-31', which is what people write."""
    if Kind.DATE not in kinds:
        return text
    return DATE_LITERAL.sub(lambda match: f"{match[1] or ('TIMESTAMP' if match[3] else 'DATE')} {match[2]}", text)


def passing_rows(text: str, columns: Mapping[str, str], batch: Batch) -> Array:
    """As in SQL, a row for which the condition is unknown does not pass."""
    values = [batch.series(column).alias(name) for name, column in columns.items()]
    # Floats throughout, so that small integers cannot overflow and every file format divides alike.
    frame = pl.DataFrame([part.cast(pl.Float64).fill_nan(None) if part.dtype.is_numeric() else part for part in values])
    try:
        passing = frame.select(_parse(text)).to_series()
    except FAILURES as error:
        raise InputError(f"--where {quoted(text)} cannot be applied: {_reason(error)}. {ADVICE}") from None
    if passing.dtype != pl.Boolean or not columns:
        raise InputError(f"--where {quoted(text)} is not a condition on the columns. {ADVICE}")
    return passing.fill_null(False).to_numpy()
