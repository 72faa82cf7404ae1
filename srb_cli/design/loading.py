"""One piece of the input to a chunk of arrays and a tally of what was in it."""

from __future__ import annotations

from abc import abstractmethod
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from srb_cli.common import limits, pages
from srb_cli.common.arrays import Array
from srb_cli.common.errors import InputError, quoted
from srb_cli.design.keys import crossed
from srb_cli.design.specification import Specification, Variable
from srb_cli.design.values import label_texts
from srb_cli.design.variables import Variables, admit
from srb_cli.engine.base import Chunk
from srb_cli.formula.expressions import Expression
from srb_cli.tables import words
from srb_cli.tables.columns import Coded, Kind, Piece

# Plain columns are read this many bytes at a time, so that a wide piece is never in memory twice.
GROUP_BYTES, EXCERPT_GROUP_BYTES = 8 * 2**20, 4 * 2**20
CENTRE_ROWS = 1001


@dataclass
class Tally:
    """What one piece held: counts of rows, labels, and each dense column's centre and sum of squares."""

    rows_read: int
    rows_used: int = 0
    dropped: Counter[str] = field(default_factory=Counter)
    missing: Counter[str] = field(default_factory=Counter)
    markers: dict[str, tuple[str, ...]] = field(default_factory=dict)
    # Rows with a value that cannot be used, by variable and fault.
    faults: Counter[tuple[str, str]] = field(default_factory=Counter)
    # By spline, the rows used that lie beyond its boundary knots.
    beyond: Counter[str] = field(default_factory=Counter)
    # By the chunk's key for a variable: its labels, and the rows with each.
    levels: dict[str, tuple[list[str | None], Array]] = field(default_factory=dict)
    centres: Array = field(default_factory=lambda: np.zeros(0))
    squares: Array = field(default_factory=lambda: np.zeros(0))


class Selection(Piece):
    """A piece that gives only some of the rows that it covers, such as one group's."""

    # How many others there are, by the reason under which they count as dropped.
    omitted: dict[str, int]

    @abstractmethod
    def positions(self) -> Array:
        """The position of each row given, among those covered."""


def factor_key(index: int) -> str:
    return f"factor{index}"


def load_piece(
    specification: Specification, centres: Array | None, threads: int, piece: Piece, *, strict: bool = True
) -> tuple[Chunk, Tally]:
    """A piece as a chunk, and its tally. Dense columns are stored less `centres`, which None lets the piece choose.

    Unless `strict`, as for new rows, there may be any number of labels, and rows with a fault are dropped.
    """
    with np.errstate(all="ignore"):
        return _Loader(specification, centres, piece, strict).load(threads)


class _Loader:
    def __init__(self, specification: Specification, centres: Array | None, piece: Piece, strict: bool) -> None:
        self.specification, self.predictors, self.piece = specification, specification.predictors, piece
        self.strict, self.response = strict, specification.response
        self.plain = self._plain_columns()
        self.values = self._read([name for name in specification.wanted if not (piece.columnar and name in self.plain)])
        self.tally = Tally(self.values.batch.height)
        # The index of the first dense term that is stored, as the intercept is not.
        self.first = int(self.predictors.intercept)
        self.choosing = centres is None and self.predictors.intercept
        self.tally.centres = np.zeros(len(self.predictors.dense_terms)) if centres is None else centres
        self.tally.squares = np.zeros(len(self.predictors.dense_terms))
        # The rows that --where and the weights let in. Every array below has one entry for each of these.
        self.admitted: Array | slice = slice(None)
        self.rows = self._admit()
        self.missing = np.zeros(self.rows, bool)
        self.lacking: dict[str, Array] = {}
        self.faults: dict[tuple[str, str], Array] = {}

    def _plain_columns(self) -> dict[str, int]:
        """The number columns whose one use is to be a row of the dense matrix, with that row."""
        uses = Counter(name for variable in self.specification.variables for name in variable.expression.names)
        uses.update(self.specification.where_columns.values())
        uses.update(number.label for term in self.predictors.terms if term.variables[1:] for number in term.numbers)
        others = (*self.predictors.offsets, *self.specification.multiples.values())
        uses.update(name for expression in others for name in expression.names)
        return {
            name: row
            for row, term in enumerate(self.predictors.dense_terms)
            if len(term.variables) == 1
            and (name := term.numbers[0].bare)
            and uses[name] == 1
            and self.specification.wanted[name] == Kind.NUMBER
        }

    def _read(self, names: list[str]) -> Variables:
        return Variables(self.piece.read({name: self.specification.wanted[name] for name in names}))

    def _admit(self) -> int:
        admitted = admit(self.specification, self.values, self.tally.dropped)
        if not admitted.all():
            self.admitted = np.flatnonzero(admitted)
        return int(np.count_nonzero(admitted))

    def load(self, threads: int) -> tuple[Chunk, Tally]:
        specification, values = self.specification, self.values
        for expression, categorical in ((each.expression, each.categorical) for each in specification.variables):
            if expression.bare not in self.plain:
                self._count_missing(expression, values)
                if not (expression.bare and categorical):
                    self._check_finite(expression, values)

        chunk = {"numbers": self._numbers(threads)}
        coded = {factor_key(index): factor for index, factor in enumerate(self.predictors.factors)}
        if self.response is None:
            chunk["response"] = np.zeros(self.rows)
        elif self.response.categorical:
            coded["response"] = self.response
        else:
            chunk["response"] = self._floats(values.numbers(self.response.expression))
        labels = {key: self._coded(variable, chunk, key) for key, variable in coded.items()}
        for index, numbers in enumerate(self.predictors.multipliers):
            chunk[f"multiplier{index}"] = self._floats(values.product(numbers))
        if self.predictors.offsets:
            chunk["offset"] = self._floats(values.offset(self.predictors.offsets))
        for key, expression in specification.multiples.items():
            chunk[key] = self._floats(values.numbers(expression))
            self.faults[expression.label, "negative"] = chunk[key] < 0
        if specification.counts:
            self.faults[specification.counts.label, "not a whole number"] = chunk["counts"] % 1 > 0
        if specification.keyed:
            keys = [values.keys(Expression.of_name(name)) for name in specification.keyed]
            chunk["clusters"] = np.array(keys)[:, self.admitted]
        if specification.folds:
            chunk["folds"] = values.keys(Expression.of_name(specification.folds))[self.admitted]
        if absorbed := self.predictors.absorbed:
            keys = [crossed(map(values.keys, each)) for each in absorbed]
            chunk["absorbed"] = np.array(keys)[:, self.admitted]

        tally, complete = self.tally, ~self.missing
        tally.dropped["missing"] = int(np.count_nonzero(self.missing))
        tally.faults.update({fault: int((rows & complete).sum()) for fault, rows in self.faults.items()})
        for rows in () if self.strict else self.faults.values():
            tally.dropped["undefined"] += int((rows & complete).sum())
            complete &= ~rows
        tally.rows_used = int(np.count_nonzero(complete))
        for variable in self.predictors.variables:
            if (beyond := values.beyond_knots(variable.expression)) is not None:
                tally.beyond[variable.name] = int((beyond[self.admitted] & complete).sum())
        if tally.rows_used < self.rows:
            chunk = {key: pages.compress(array, complete, overwrite=True) for key, array in chunk.items()}
            tally.squares[self.first :] = [_sum_of_squares(column) for column in chunk["numbers"]]
        if tally.rows_used < tally.rows_read:
            chunk["origin"] = np.arange(tally.rows_read, dtype=np.uint32)[self.admitted][complete]
        if isinstance(self.piece, Selection) and any(self.piece.omitted.values()):
            chunk["origin"] = self.piece.positions()[chunk.get("origin", slice(None))]
            tally.dropped.update(self.piece.omitted)
            tally.rows_read += sum(self.piece.omitted.values())
        if "response" not in coded:
            chunk["response"] = _compact(chunk["response"])
        tally.levels = {key: (texts, np.bincount(chunk[key], minlength=len(texts))) for key, texts in labels.items()}
        return chunk, tally

    def _floats(self, numbers: Array) -> Array:
        return np.array(numbers[self.admitted], np.float64)

    def _count_missing(self, expression: Expression, values: Variables) -> None:
        for name, missing in values.lacking(expression):
            self.lacking[name] = self.lacking.get(name, False) | missing[self.admitted]
            self.missing |= self.lacking[name]
            self.tally.missing[name] = int(self.lacking[name].sum())
        for name in expression.names:
            if isinstance(column := values.batch.columns[name], Coded) and column.markers:
                self.tally.markers[name] = column.markers

    def _check_finite(self, expression: Expression, values: Variables) -> None:
        numbers = values.numbers(expression)
        if numbers.dtype.kind == "f" and not np.isfinite(numbers.sum()):
            fault = "infinite" if expression.bare else "infinite or undefined"
            self.faults[expression.label, fault] = ~np.isfinite(np.atleast_2d(numbers)).all(axis=0)[self.admitted]

    def _numbers(self, threads: int) -> Array:
        terms = self.predictors.dense_terms
        dense = pages.empty(len(terms) - self.first, self.rows)
        self.centre_rows = ~self.missing[:CENTRE_ROWS]
        plain_rows = set(self.plain.values())
        for row, term in enumerate(terms):
            if term.numbers and row not in plain_rows:
                self._store(dense, row, self.values.product(term.numbers))
        names = list(self.plain)
        room = EXCERPT_GROUP_BYTES if self.piece.excerpt else GROUP_BYTES
        step = max(room // threads // (8 * max(self.tally.rows_read, 1)), 2)
        groups = [names[start : start + step] for start in range(0, len(names), step)]
        with ThreadPoolExecutor(threads) as executor:
            for doubtful in (executor.map if threads > 1 else map)(partial(self._store_plain, dense), groups):
                for name, values in doubtful.items():
                    self._count_missing(Expression.of_name(name), values)
                    self._check_finite(Expression.of_name(name), values)
        return dense

    def _store_plain(self, dense: Array, names: list[str]) -> dict[str, Variables]:
        """Store these columns, and return those in which some value is not finite."""
        values = self._read(names) if self.piece.columnar else self.values
        with np.errstate(all="ignore"):
            finite = [self._store(dense, self.plain[name], values.numbers(Expression.of_name(name))) for name in names]
        return {name: values for name, whole in zip(names, finite, strict=True) if not whole}

    def _store(self, dense: Array, row: int, numbers: Array) -> bool:
        """Write one centred column into `dense`, and return whether all its values are finite."""
        numbers = numbers[self.admitted]
        if self.choosing and len(first := np.sort(numbers[:CENTRE_ROWS][self.centre_rows])):
            first = first[np.isfinite(first)]
            self.tally.centres[row] = first[len(first) // 2] if len(first) else 0
        stored = np.subtract(numbers, self.tally.centres[row], out=dense[row - self.first], dtype=np.float64)
        self.tally.squares[row] = _sum_of_squares(stored)
        return bool(np.isfinite(self.tally.squares[row]))

    def _coded(self, variable: Variable, chunk: Chunk, key: str) -> list[str | None]:
        coded = self.values.levels(variable.expression)
        codes, labels = coded.codes[self.admitted], coded.labels
        if len(labels) > limits.TERMS:
            used = words.encode(coded.label_series().gather(codes))
            codes, labels = used.codes, used.labels
            if len(labels) > variable.most_levels and self.strict:
                raise too_many_levels(variable)
        chunk[key] = codes.astype(np.min_scalar_type(len(labels)), copy=False)
        return label_texts(labels)


def _compact(response: Array) -> Array:
    """Outcomes and small counts take a byte each."""
    small = response.astype(np.uint8)
    return small if np.array_equal(small, response) else response


def _sum_of_squares(column: Array) -> float:
    """Zero only for a column of zeros, so that one whose squares underflow cannot pass for a constant."""
    return float(column @ column) or 1e-300 * bool(column.any())


def too_many_levels(factor: Variable) -> InputError:
    return InputError(
        f"{quoted(factor.name)} has more levels than the limit of {factor.most_levels:,} terms. Pass it to --absorb "
        "to fit its effects without reporting them, to --cluster if it only says which rows belong together, or to "
        "--exclude."
    )
