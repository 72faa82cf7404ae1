"""A first look at a few columns: the range of numbers and the labels of text, for grids, steps and contrasts."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from srb_cli.common.errors import InputError, quoted
from srb_cli.design.values import label_texts
from srb_cli.design.variables import Variables
from srb_cli.engine.base import Engine
from srb_cli.formula.expressions import Expression
from srb_cli.postfit.new_rows import Columns, Reader, in_turn
from srb_cli.postfit.slopes import numbers_in
from srb_cli.tables.columns import Kind, Piece
from srb_cli.tables.table import Table

GRID_POINTS = 25
MOST_LABELS = 1000


class Extent(NamedTuple):
    low: float = np.inf
    high: float = -np.inf
    # The distinct values, as long as they are few.
    values: frozenset[str | float] | None = frozenset()

    def joined(self, other: Extent, most: int) -> Extent:
        values = None if self.values is None or other.values is None else self.values | other.values
        low, high = min(self.low, other.low), max(self.high, other.high)
        return Extent(low, high, values if values is not None and len(values) <= most else None)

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


def survey(table: Table, columns: Columns, condition: str | None, engine: Engine) -> dict[str, Extent]:
    extents = dict.fromkeys(columns, Extent())
    if columns:
        reader = Reader.of(table, columns, condition)
        for found in in_turn(engine, partial(_extents, reader, columns), reader.pieces(table, 4)):
            extents = {name: extents[name].joined(found[name], _most(columns[name][1])) for name in columns}
    return extents


def _most(kind: Kind) -> int:
    return MOST_LABELS if kind == Kind.TEXT else GRID_POINTS


def _extents(reader: Reader, columns: Columns, piece: Piece) -> dict[str, Extent]:
    batch, extents = reader.read(piece)[0], {}
    for name, (_, kind) in columns.items():
        if kind == Kind.TEXT:
            coded = Variables(batch).coded(Expression.of_name(name))
            labels = label_texts(coded.labels)
            extents[name] = Extent(values=frozenset(filter(None, (labels[code] for code in np.unique(coded.codes)))))
            continue
        values = (values := numbers_in(batch, name))[np.isfinite(values)]
        few = len(np.unique(values[:1000])) <= GRID_POINTS and len(distinct := np.unique(values)) <= GRID_POINTS
        low, high = float(values.min(initial=np.inf)), float(values.max(initial=-np.inf))
        extents[name] = Extent(low, high, frozenset(distinct.tolist()) if few else None)
    return extents
