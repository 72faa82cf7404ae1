"""The values of a model's expressions on one batch of rows."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from srb_cli.common import limits
from srb_cli.common.arrays import LARGEST_WHOLE, Array
from srb_cli.common.deferred import pl
from srb_cli.common.errors import InputError, quoted
from srb_cli.design.keys import label_keys, whole_number_keys
from srb_cli.design.values import NumberLabel, Values, label_texts
from srb_cli.formula import curves
from srb_cli.formula.computed import Computed, either
from srb_cli.formula.evaluation import Evaluator
from srb_cli.formula.expressions import Expression, Tree
from srb_cli.tables import words
from srb_cli.tables.columns import Batch, Coded
from srb_cli.tables.text import dates


class _Columns(dict[str, Computed]):
    """Each is converted when it is first asked for."""

    def __init__(self, batch: Batch) -> None:
        self._batch = batch

    def __missing__(self, name: str) -> Computed:
        column = self._batch.columns[name]
        if not isinstance(column, np.ndarray | Coded) and column.dtype == pl.String:
            column = words.encode(column)
        if isinstance(column, Coded) and (isinstance(column.labels, list) or column.labels.dtype == pl.String):
            labels = label_texts(column.labels)
            present = np.array([label is not None for label in labels], bool)
            places = np.where(present, present.cumsum() - 1, np.nan)
            computed = Computed(places[column.codes], None, [label for label in labels if label is not None])
        elif isinstance(column, np.ndarray):
            computed = Computed(np.asarray(column, np.float64), truth=column.dtype.kind == "b")
        else:
            series = self._batch.series(name)
            numbers = dates.in_days(series) if series.dtype == pl.Datetime else series.cast(pl.Float64)
            computed = Computed(numbers.to_numpy(), truth=series.dtype == pl.Boolean)
        self[name] = computed._replace(missing=either([np.isnan(computed.values)]))
        return self[name]


class Variables(Values):
    def __init__(self, batch: Batch) -> None:
        super().__init__(batch)
        self._evaluator = Evaluator(_Columns(batch).__getitem__, batch.height)

    def computed(self, tree: Tree) -> Computed:
        return self._evaluator.value(tree)

    def numbers(self, expression: Expression) -> Array:
        return self.column_numbers(expression.bare) if expression.bare else self.computed(expression.tree).values

    def product(self, expressions: Sequence[Expression]) -> Array:
        result = self.numbers(expressions[0]) if expressions else np.ones(self.batch.height)
        for expression in expressions[1:]:
            result = np.multiply(result, self.numbers(expression), dtype=np.float64)
        return result

    def offset(self, expressions: Sequence[Expression]) -> Array:
        return sum((self.numbers(expression) for expression in expressions), np.zeros(self.batch.height))

    def coded(self, expression: Expression) -> Coded:
        if expression.bare:
            return self.column_coded(expression.bare)
        computed = self.computed(expression.tree)
        if computed.truth:
            computed = computed._replace(labels=["FALSE", "TRUE"])
        if computed.labels is None:
            return words.encode(pl.Series(computed.values))
        if "" in computed.labels:
            raise InputError(f"{quoted(expression.text)} has a level with an empty name. Name it, or write NA.")
        return Coded(computed.codes(), [*computed.labels, None])

    def _whole_numbers(self, expression: Expression) -> Array | None:
        """A column of these can be coded without polars."""
        column = self.batch.columns[expression.bare] if expression.bare else None
        if not (isinstance(column, np.ndarray) and column.dtype.kind in "iu" and len(column)):
            return None
        return (
            column.astype(np.int64, copy=False) if max(-int(column.min()), int(column.max())) < LARGEST_WHOLE else None
        )

    def levels(self, expression: Expression) -> Coded:
        """As `coded`, where the labels are wanted only as text."""
        numbers = self._whole_numbers(expression)
        if numbers is None or numbers.max() - (low := int(numbers.min())) >= limits.TERMS:
            return self.coded(expression)
        present = np.bincount(places := numbers - low) > 0
        return Coded(
            (present.cumsum() - 1).take(places), list(map(NumberLabel, (np.flatnonzero(present) + low).tolist()))
        )

    def keys(self, expression: Expression) -> Array:
        """For each row, the key of its label."""
        numbers = self._whole_numbers(expression)
        return label_keys(self.coded(expression)) if numbers is None else whole_number_keys(numbers)

    def lacking(self, expression: Expression) -> Iterator[tuple[str, Array]]:
        """The rows in which it has no value, by the column that is missing there, or else by its own text."""
        if expression.bare:
            if (missing := self.missing(expression.bare)) is not None:
                yield expression.bare, missing
        elif (missing := self.computed(expression.tree).missing) is not None:
            unexplained = missing
            for name in expression.names:
                if (own := self.missing(name)) is not None:
                    yield name, own & missing
                    unexplained = unexplained & ~own
            if unexplained.any():
                yield expression.text, unexplained

    def beyond_knots(self, expression: Expression) -> Array | None:
        """The rows in which a spline is extrapolated."""
        if expression.tree[0] not in ("ns", "bs"):
            return None
        (low, high), values = curves.spline_of(expression.tree).boundary, self.computed(expression.tree[1]).values
        return either([(values < low) | (values > high)])
