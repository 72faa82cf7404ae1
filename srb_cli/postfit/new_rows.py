"""A table read for a saved model: its columns found, --where applied, and each row that is lost counted."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import accumulate
from typing import Any, NamedTuple, TypeVar

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.common.errors import InputError, counted, listed, quoted
from srb_cli.common.notices import Notices
from srb_cli.design.dataset import LARGE_FRACTION
from srb_cli.design.encoder import Encoded, Encoder, note_extrapolation
from srb_cli.design.variables import Variables
from srb_cli.engine.base import Engine
from srb_cli.formula.expressions import Expression
from srb_cli.linalg.matrix import Matrix
from srb_cli.results.findings import RowsUsed
from srb_cli.tables import names
from srb_cli.tables.columns import Batch, Coded, Kind, Piece
from srb_cli.tables.table import Table

Summary = TypeVar("Summary")
# By a key of the reader's choice: a column of the table, and the kind to read it as.
Columns = dict[str, tuple[str, Kind]]
# No column's name holds this, so keys that start with it cannot clash with the model's.
PRIVATE = "\0"
LOSSES = ("missing", "undefined", "unseen", "undetermined", "zero_weight", "where", "holdout")
# The column that marks the rows of a holdout. The fit filters it as by --where, so rows keep their numbers in messages.
HELD = "srb holdout mark"
PIECES_FOR_A_THREAD = 4


class Context(NamedTuple):
    """What every command after the fit works with. `condition` is that of --where."""

    table: Table
    engine: Engine
    condition: str | None
    level: float
    notices: Notices
    # True for only the held rows of a table that has the column HELD, and False for only the others.
    held: bool | None = None


class NoRowsError(InputError):
    """The table has rows, but none can be used."""


@dataclass
class RowCounts:
    """How many rows were read and used, and how many were dropped or are doubtful for each reason."""

    read: int = 0
    used: int = 0
    reasons: Counter[str] = field(default_factory=Counter)
    missing: Counter[str] = field(default_factory=Counter)
    beyond: Counter[str] = field(default_factory=Counter)
    unseen: dict[str, list[str]] = field(default_factory=dict)

    def __iadd__(self, other: RowCounts) -> RowCounts:
        self.read, self.used = self.read + other.read, self.used + other.used
        self.reasons.update(other.reasons)
        self.missing.update(other.missing)
        self.beyond.update(other.beyond)
        for name, labels in other.unseen.items():
            self.unseen[name] = list(dict.fromkeys([*self.unseen.get(name, ()), *labels]))[:4]
        return self

    def take_in(self, encoded: Encoded) -> None:
        tally = encoded.tally
        self += RowCounts(0, len(encoded.rows), tally.dropped, tally.missing, tally.beyond, encoded.unseen)

    @property
    def chosen(self) -> int:
        """The rows that were asked for."""
        return self.read - self.reasons["where"] - self.reasons["holdout"]

    def summary(self, context: Context) -> RowsUsed:
        dropped = {reason: self.reasons[reason] for reason in LOSSES if self.reasons[reason]}
        return RowsUsed(context.table.files, self.read, self.used, dropped, context.condition)

    def report(self, notices: Notices, loss: str, usual_missing: float = 0) -> None:
        """Warn of each kind of dropped row, which has `loss`. Missing values under `usual_missing` get a note."""
        note_extrapolation(self.beyond, notices)
        missing = ", ".join(f"{count:,} in {quoted(name)}" for name, count in (+self.missing).most_common(8))
        unseen = "; ".join(f"{listed(labels, 3)} in {quoted(name)}" for name, labels in self.unseen.items())
        messages = {
            "missing": f"a missing value ({missing}), and so {loss}",
            "undefined": f"a value or a transform that is infinite or undefined, and so {loss}",
            "unseen": f"a level that the fit did not see, or set aside ({unseen}), and so {loss}",
            "undetermined": f"a separated term or an unseen combination of levels, and so {loss}",
            "aliased": "aliased columns that no longer agree; as in R, those left out of the fit count for nothing",
            "no_interval": "a term that rests on a single row or cluster, and so no interval",
            "range": "a mean or an interval that leaves the family's range, and so null in its place",
            "outside": "a mean outside the family's range, which counts as it is",
            "new_level": "a level that the random intercept did not see, and so its mean, 0",
            "zero_weight": f"a weight, a count or trials of 0, and so {loss}",
        }
        for reason, message in messages.items():
            if count := self.reasons[reason]:
                rows = f"{counted(count, 'row')} of {self.chosen:,}"
                usual = reason in ("zero_weight", "new_level") or (
                    reason == "missing" and count < usual_missing * (count + self.used)
                )
                tell = notices.note if usual else notices.warn
                tell(f"predict_{reason}", f"{rows} {'has' if count == 1 else 'have'} {message}.")

    def require_rows(self, notices: Notices, purpose: str) -> None:
        # An average can spare a few rows, as the fit did. A total cannot.
        self.report(notices, f"no part in the {purpose}", 0 if purpose == "totals" else LARGE_FRACTION)
        if not self.read:
            raise InputError("The table has no rows. Check the file.")
        if not self.used:
            cause = "--where lets none through" if not self.chosen else "none can be predicted"
            raise NoRowsError(f"No rows are left of {self.read:,}: {cause}. Check the table against the model.")


@structure
class Reader:
    columns: Columns
    where: str | None
    # From each name in the condition to its key.
    where_keys: dict[str, str]
    held: bool | None

    @classmethod
    def of(cls, context: Context, columns: Columns) -> Reader:
        table, condition = context.table, context.condition
        found, kinds = dict[str, str](), dict[str, Kind]()
        if condition is not None:
            from srb_cli.formula import row_filter

            condition, found, kinds = row_filter.prepare(condition, table)
        keys = {name: f"{PRIVATE}where {own}" for name, own in found.items()}
        columns = columns if context.held is None else columns | {HELD: (HELD, Kind.BOOLEAN)}
        reader = cls(
            columns | {keys[name]: (own, kinds[own]) for name, own in found.items()}, condition, keys, context.held
        )
        for wanted in reader._readings():
            table.note_styles(wanted)
        return reader

    def _readings(self) -> list[dict[str, Kind]]:
        """The columns to read at once. It takes several readings if a column is wanted as two kinds."""
        readings: list[dict[str, Kind]] = [{}]
        for own, kind in self.columns.values():
            if not any(wanted.setdefault(own, kind) == kind for wanted in readings):
                readings.append({own: kind})
        return readings

    def pieces(self, table: Table, width: int) -> list[Piece]:
        return table.pieces(dict(self.columns.values()), width + len(self.columns))

    def read(self, piece: Piece) -> tuple[Batch, Array, RowCounts]:
        """The rows that meet the condition, and their positions in the piece."""
        found: dict[tuple[str, Kind], Any] = {}
        for wanted in self._readings():
            batch = piece.read(wanted)
            found |= {pair: batch.columns[pair[0]] for pair in wanted.items()}
        batch = Batch(batch.height, {key: found[pair] for key, pair in self.columns.items()})
        positions = np.arange(batch.height)
        if self.where is not None:
            from srb_cli.formula import row_filter

            positions = np.flatnonzero(row_filter.passing_rows(self.where, self.where_keys, batch))
        reasons = Counter(where=batch.height - len(positions))
        if self.held is not None:
            side = numbers_in(batch, HELD)[positions] == self.held
            positions, reasons["holdout"] = positions[side], int(np.count_nonzero(~side))
        return take(batch, positions), positions, RowCounts(batch.height, 0, reasons)


def model_columns(table: Table, encoder: Encoder, without: Sequence[str] = ()) -> Columns:
    """The table's column, and the kind to read it as, for each that the model needs but those `without`."""
    wanted = {name: kind for name, kind in encoder.specification.wanted.items() if name not in without}
    return {name: (table.resolve(name, "which the model needs"), kind) for name, kind in wanted.items()}


def numbers_in(batch: Batch, column: str) -> Array:
    return np.asarray(Variables(batch).numbers(Expression.of_name(column)), np.float64)


def has_columns(table: Table, wanted: Sequence[str]) -> bool:
    return all(names.matches(name, table.kinds) for name in wanted)


def take(batch: Batch, rows: Array) -> Batch:
    """The rows at some indices, which must rise."""
    if len(rows) == batch.height:
        return batch
    columns = {
        key: Coded(column.codes[rows], column.labels, column.markers) if isinstance(column, Coded) else column[rows]
        for key, column in batch.columns.items()
    }
    return Batch(len(rows), columns)


def first_rows(pieces: Sequence[Piece], engine: Engine) -> list[int]:
    """Each piece's position in the table, and last the number of rows. Text has to be counted for it."""
    guessed = [piece for piece in pieces if not piece.columnar]
    heights = iter(list(engine.map(_height, guessed)) if guessed else ())
    return list(accumulate((piece.rows if piece.columnar else next(heights) for piece in pieces), initial=0))


def _height(piece: Piece) -> int:
    return piece.read({}).height


def in_turn(engine: Engine, function: Callable[..., Summary], *arguments: Sequence[object]) -> Iterator[Summary]:
    """`map` on the engine. A cluster would hand back all results at once, so it gets a few pieces at a time."""
    items = list(zip(*arguments, strict=True))
    step = PIECES_FOR_A_THREAD * len(getattr(engine, "seats", ())) or len(items) or 1
    waves = (engine.map(partial(_call, function), items[start : start + step]) for start in range(0, len(items), step))
    yield from engine.workplace.progress.track((result for wave in waves for result in wave), len(items))


def _call(function: Callable[..., Summary], arguments: tuple[object, ...]) -> Summary:
    with np.errstate(all="ignore"):
        return function(*arguments)


def not_estimable(matrix: Matrix, vectors: Array, tolerance: float = 1e-7) -> Array:
    """Which rows are not orthogonal to all the fit's null vectors, given as (block columns, vectors)."""
    if not vectors.size:
        return np.zeros(matrix.rows, bool)
    sizes = matrix.absolute.times(np.abs(vectors))
    return np.asarray((np.abs(matrix.times(vectors)) > tolerance * sizes).any(axis=1))
