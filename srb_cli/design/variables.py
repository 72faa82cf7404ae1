"""The values of a model's expressions on one batch of rows."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from srb_cli.common import limits
from srb_cli.common.arrays import LARGEST_WHOLE, Array
from srb_cli.common.deferred import pl
from srb_cli.common.errors import InputError, quoted
from srb_cli.design.keys import label_keys, whole_number_keys
from srb_cli.design.specification import Specification
from srb_cli.design.values import NumberLabel, label_texts
from srb_cli.formula import curves, smooths
from srb_cli.formula.computed import Computed, either
from srb_cli.formula.evaluation import Evaluator
from srb_cli.formula.expressions import Expression, Tree
from srb_cli.tables import words
from srb_cli.tables.columns import Batch, Coded
from srb_cli.tables.text import dates


class _Columns(dict[str, Computed]):
    """A batch's columns as `Computed` values. Each is converted when it is first asked for."""

    def __init__(self, batch: Batch) -> None:
        self._batch = batch

    def __missing__(self, name: str) -> Computed:
        column = self._batch.columns[name]
        if not isinstance(column, np.ndarray | Coded) and column.dtype == pl.String:
            column = words.encode(column)
        if isinstance(column, Coded) and (isinstance(column.labels, list) or column.labels.dtype == pl.String):
            labels = label_texts(column.labels)
            present = np.array([label is not None for label in labels], bool)
            indices = np.where(present, present.cumsum() - 1, np.nan)
            computed = Computed(indices[column.codes], None, [label for label in labels if label is not None])
        elif isinstance(column, np.ndarray):
            computed = Computed(np.asarray(column, np.float64), truth=column.dtype.kind == "b")
        else:
            series = self._batch.series(name)
            computed = Computed(_floats(series), truth=series.dtype == pl.Boolean)
        self[name] = computed._replace(missing=either([np.isnan(computed.values)]))
        return self[name]


def _floats(series: pl.Series) -> Array:
    """Times count in days, and a null becomes NaN."""
    return (dates.in_days(series) if series.dtype == pl.Datetime else series.cast(pl.Float64)).to_numpy()


class Variables:
    """Evaluates expressions on a batch. Each result has an entry a row; missing is NaN, or None among labels."""

    def __init__(self, batch: Batch) -> None:
        self.batch = batch
        self._evaluator = Evaluator(_Columns(batch).__getitem__, batch.height)

    def computed(self, tree: Tree) -> Computed:
        return self._evaluator.value(tree)

    def numbers(self, expression: Expression) -> Array:
        """The values, of any numeric type and perhaps read-only: no copy is made of a plain column."""
        if not expression.bare:
            return self.computed(expression.tree).values
        if isinstance(column := self.batch.columns[expression.bare], np.ndarray):
            return column
        series = self.batch.series(expression.bare)
        as_stored = series.dtype == pl.String or (series.dtype.is_numeric() and not series.null_count())
        return series.to_numpy() if as_stored else _floats(series)

    def product(self, expressions: Sequence[Expression]) -> Array:
        result = self.numbers(expressions[0]) if expressions else np.ones(self.batch.height)
        for expression in expressions[1:]:
            result = np.multiply(result, self.numbers(expression), dtype=np.float64)
        return result

    def offset(self, expressions: Sequence[Expression]) -> Array:
        return sum((self.numbers(expression) for expression in expressions), np.zeros(self.batch.height))

    def column_coded(self, name: str) -> Coded:
        return words.coded(self.batch, name)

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
        """The values as int64 if they are a plain integer column, which can be coded without polars. Else None."""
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
        present = np.bincount(indices := numbers - low) > 0
        return Coded(
            (present.cumsum() - 1).take(indices), list(map(NumberLabel, (np.flatnonzero(present) + low).tolist()))
        )

    def labels_at(self, rows: Array, expression: Expression) -> list[str]:
        """The labels of some rows, as text."""
        coded = self.coded(expression)
        return list(map(str, label_texts(coded.label_series().gather(coded.codes[rows]))))

    def keys(self, expression: Expression) -> Array:
        """For each row, the key of its label."""
        numbers = self._whole_numbers(expression)
        return label_keys(self.coded(expression)) if numbers is None else whole_number_keys(numbers)

    def missing(self, name: str) -> Array | None:
        """A mask of the rows in which a column is missing, or None if there are none."""
        column = self.batch.columns[name]
        if isinstance(column, Coded):
            return column.missing()
        if isinstance(column, np.ndarray):
            return nulls if column.dtype.kind == "f" and (nulls := np.isnan(column)).any() else None
        if column.dtype.is_float() and column.is_nan().any():
            column = column.fill_nan(None)
        return column.is_null().to_numpy() if column.null_count() else None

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
        tree, ranges = expression.tree, []
        if tree[0] in smooths.SMOOTHS:
            ranges = [
                (self.computed(each[1]).values, *smooths.knots_of(each)[[0, -1]]) for each in smooths.margins_of(tree)
            ]
        elif tree[0] in ("ns", "bs"):
            ranges = [(self.computed(tree[1]).values, *curves.spline_of(tree).boundary)]
        return either((values < low) | (values > high) for values, low, high in ranges)


def admit(specification: Specification, values: Variables, dropped: Counter[str]) -> Array:
    """A mask of the rows that pass --where and have weight, shape (rows,). The others are counted in `dropped`."""
    admitted, response = np.ones(values.batch.height, bool), specification.response
    if specification.where is not None:
        from srb_cli.formula import row_filter

        admitted &= row_filter.passing_rows(specification.where, specification.where_columns, values.batch)
        dropped["where"] = int((~admitted).sum())
    for expression in specification.multiples.values():
        zero = admitted & (values.numbers(expression) == 0)
        if expression is specification.trials and response and not response.categorical:
            # Events without trials stay, to be reported.
            zero &= ~(values.numbers(response.expression) > 0)
        dropped["zero_weight"] += int(zero.sum())
        admitted &= ~zero
    return admitted
