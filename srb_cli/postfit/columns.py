"""The values that a column can be set to: as the table has them, as the user writes them, and as the encoder wants."""

from __future__ import annotations

import datetime
import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.errors import InputError, quoted
from srb_cli.design.encoder import Encoder
from srb_cli.design.values import format_number, label_texts
from srb_cli.design.variables import Variables
from srb_cli.formula.expressions import Expression
from srb_cli.formula.trees import ABSENT, Tree
from srb_cli.postfit.new_rows import Columns, Context, Reader, in_turn, model_columns, numbers_in
from srb_cli.tables.columns import Kind, Piece
from srb_cli.tables.numbers import is_plain
from srb_cli.tables.words import TRUTHS

Value = str | float
EPOCH = datetime.datetime(1970, 1, 1)
GRID_POINTS = 25
MOST_LABELS = 1000


class Extent(NamedTuple):
    low: float = np.inf
    high: float = -np.inf
    # The distinct values, as long as they are few.
    values: frozenset[str | float] | None = frozenset()
    # The number of values, their sum, and the sum of their squares.
    moments: Array = np.zeros(3)

    @classmethod
    def of(cls, values: Array, most: int) -> Extent:
        """Of the finite numbers. Up to `most` distinct ones are kept."""
        values = values[np.isfinite(values)]
        few = len(np.unique(values[: 40 * most])) <= most and len(distinct := np.unique(values)) <= most
        low, high = float(values.min(initial=np.inf)), float(values.max(initial=-np.inf))
        return cls(
            low,
            high,
            frozenset(distinct.tolist()) if few else None,
            np.array([len(values), values.sum(), values @ values]),
        )

    def joined(self, other: Extent, most: int) -> Extent:
        values = None if self.values is None or other.values is None else self.values | other.values
        low, high = min(self.low, other.low), max(self.high, other.high)
        return Extent(
            low, high, values if values is not None and len(values) <= most else None, self.moments + other.moments
        )

    @property
    def spread(self) -> float:
        return self.high - self.low if self.high > self.low else abs(self.low) if 0 < abs(self.low) < np.inf else 1.0

    def grid(self, name: str) -> list[str | float]:
        """The values themselves if they are few, and else even steps from the least to the greatest."""
        if self.values is not None and not self.values:
            raise InputError(f"{quoted(name)} has no value in the rows used. Check the table and --where.")
        if self.values is not None:
            return sorted(self.values)
        if self.low > self.high:
            raise InputError(f"{quoted(name)} has over {MOST_LABELS:,} levels. Choose some, as in --at {name}=A,B.")
        inner = np.linspace(self.low, self.high, GRID_POINTS)[1:-1]
        return [self.low, *inner.round(3 - int(np.floor(np.log10(self.spread)))).tolist(), self.high]


def survey(encoder: Encoder, context: Context, names: Sequence[str], most: int = GRID_POINTS) -> dict[str, Extent]:
    """The extents of some of the model's columns, from a pass over just those. Up to `most` numbers are kept."""
    columns = model_columns(context.table, encoder, [*encoder.specification.wanted.keys() - names])
    extents = dict.fromkeys(columns, Extent())
    if columns:
        reader = Reader.of(context, columns)
        for found in in_turn(context.engine, partial(_extents, reader, columns, most), reader.pieces(context.table, 4)):
            for name, (_, kind) in columns.items():
                extents[name] = extents[name].joined(found[name], MOST_LABELS if kind == Kind.TEXT else most)
    return extents


def _extents(reader: Reader, columns: Columns, most: int, piece: Piece) -> dict[str, Extent]:
    batch, extents = reader.read(piece)[0], {}
    for name, (_, kind) in columns.items():
        if kind == Kind.TEXT:
            coded = Variables(batch).coded(Expression.of_name(name))
            labels = label_texts(coded.labels)
            extents[name] = Extent(values=frozenset(filter(None, (labels[code] for code in np.unique(coded.codes)))))
        else:
            extents[name] = Extent.of(numbers_in(batch, name), most)
    return extents


class ColumnValues:
    def __init__(self, encoder: Encoder) -> None:
        self._kinds = encoder.specification.wanted
        # Of the factors whose levels are a column's own values.
        self.levels = {
            # No number stands for a random intercept's new level.
            name: levels.without_new_level() if factor.random and self._kinds[name] != Kind.TEXT else levels
            for factor, levels in encoder.levels.items()
            if (name := column_of(factor.expression.tree))
        }

    def all(self, column: str, extents: Mapping[str, Extent]) -> list[Value]:
        """The column's levels in their own order, or a grid of its values."""
        if levels := self.levels.get(column):
            return [self.parse(column, label) for label in levels.own_order]
        if self._kinds[column] == Kind.BOOLEAN:
            return [0.0, 1.0]
        grid = extents[column].grid(column)
        whole_days = (
            self._kinds[column] == Kind.DATE and extents[column].values is None and extents[column].spread > 100
        )
        return [grid[0], *(round(float(day), 0) for day in grid[1:-1]), grid[-1]] if whole_days else grid

    def parse(self, column: str, text: str, flag: str = "--at") -> Value:
        """The user's text as the encoder takes it."""
        kind, levels = self._kinds[column], self.levels.get(column)
        text = levels.labels[levels.require(text, column, flag)] if levels else text.strip()
        try:
            if kind == Kind.BOOLEAN:
                return float(TRUTHS[text.lower()])
            if kind == Kind.DATE:
                return (datetime.datetime.fromisoformat(text) - EPOCH) / datetime.timedelta(days=1)
            if kind == Kind.TEXT or (is_plain(text) and math.isfinite(float(text))):
                return text if kind == Kind.TEXT else float(text)
        except (KeyError, ValueError, TypeError):
            pass
        form = {Kind.BOOLEAN: "TRUE or FALSE", Kind.DATE: "dates such as 2024-01-31"}.get(kind, "numbers")
        between = "commas" if flag == "--at" else "a colon"
        raise InputError(
            f"{flag} gives {quoted(column)} the value {quoted(text)}. It takes {form}, with {between} between."
        )

    def label(self, column: str, value: Value) -> str:
        return value if isinstance(value, str) else label_of(self._kinds[column], value)


def label_of(kind: Kind, value: float, digits: int = 17) -> str:
    """A number as the user would write it in a column of this kind. One that is not whole is rounded to `digits`."""
    if kind == Kind.DATE:
        return (EPOCH + datetime.timedelta(seconds=round(86400 * value))).isoformat(" ").removesuffix(" 00:00:00")
    if kind == Kind.BOOLEAN:
        return str(bool(value)).upper()
    return format_number(value if value.is_integer() else float(f"{value:.{digits}g}"))


def column_of(tree: Tree) -> str | None:
    """The column whose own values are a factor's levels, if there is one. factor(labels = ...) renames them."""
    if tree[0] in ("relevel", "treatment", "arranged") or (
        tree[0] == "factor" and all(each == ABSENT for each in tree[3:])
    ):
        return column_of(tree[1])
    return str(tree[1]) if tree[0] == "name" else None
