"""The values that a column can be set to: as the user writes them, and as the encoder takes them."""

import datetime
import math
from collections.abc import Mapping

from srb_cli.common.errors import InputError, quoted
from srb_cli.design.encoder import Encoder
from srb_cli.design.values import format_number
from srb_cli.formula.trees import ABSENT, Tree
from srb_cli.postfit.effects.column_summaries import Extent
from srb_cli.tables.columns import Kind
from srb_cli.tables.numbers import is_plain
from srb_cli.tables.words import TRUTHS

Value = str | float
EPOCH = datetime.datetime(1970, 1, 1)


class ColumnValues:
    def __init__(self, encoder: Encoder) -> None:
        self._kinds = encoder.specification.wanted
        # Of the factors whose levels are a column's own values.
        self.levels = {
            name: levels for factor, levels in encoder.levels.items() if (name := _column_of(factor.expression.tree))
        }

    def all(self, column: str, extents: Mapping[str, Extent]) -> list[Value]:
        if levels := self.levels.get(column):
            return [self.parse(column, label) for label in levels.labels]
        if self._kinds[column] == Kind.BOOLEAN:
            return [0.0, 1.0]
        grid = extents[column].grid(column)
        whole_days = (
            self._kinds[column] == Kind.DATE and extents[column].values is None and extents[column].spread > 100
        )
        return [grid[0], *(round(float(day), 0) for day in grid[1:-1]), grid[-1]] if whole_days else grid

    def parse(self, column: str, text: str) -> Value:
        """As the encoder takes it."""
        kind, levels = self._kinds[column], self.levels.get(column)
        text = levels.labels[levels.require(text, column, "--at")] if levels else text.strip()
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
        raise InputError(f"--at gives {quoted(column)} the value {quoted(text)}. It takes {form}, with commas between.")

    def label(self, column: str, value: Value) -> str:
        if isinstance(value, str):
            return value
        if self._kinds[column] == Kind.DATE:
            return (EPOCH + datetime.timedelta(seconds=round(86400 * value))).isoformat(" ").removesuffix(" 00:00:00")
        return str(bool(value)).upper() if self._kinds[column] == Kind.BOOLEAN else format_number(value)


def _column_of(tree: Tree) -> str | None:
    """Labels given to factor() are no values of the column, but a new order of its levels changes none."""
    if tree[0] in ("relevel", "treatment", "arranged") or (
        tree[0] == "factor" and all(each == ABSENT for each in tree[3:])
    ):
        return _column_of(tree[1])
    return str(tree[1]) if tree[0] == "name" else None
