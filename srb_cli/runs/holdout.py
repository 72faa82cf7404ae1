"""`fit --holdout`: a seeded fraction of the rows, or of the clusters, is kept from the fit and validates it."""

from __future__ import annotations

from dataclasses import dataclass, replace

from srb_cli.bootstrap.draws import HOLDOUT, stream
from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.common.deferred import pl
from srb_cli.common.errors import InputError
from srb_cli.common.notices import Notices
from srb_cli.common.options import require
from srb_cli.design.definitions import DefinedTable, WrappedPiece
from srb_cli.design.keys import crossed, label_keys
from srb_cli.design.specification import Specification
from srb_cli.design.variables import Variables
from srb_cli.engine.base import Engine
from srb_cli.postfit.model_file import SavedModel
from srb_cli.postfit.new_rows import Context, NoRowsError, first_rows
from srb_cli.postfit.validate.validation import validate_table
from srb_cli.results.fit import DataSummary
from srb_cli.runs.validating import BINS, THRESHOLD, Validation
from srb_cli.tables.columns import Batch, Kind, Piece, Wanted

# The held rows are marked in this column and filtered as by --where, so that rows keep their numbers in messages.
HELD = "srb holdout mark"


@structure
class Split:
    fraction: float
    seed: int
    # The column whose clusters stay whole.
    cluster: str | None

    def held(self, batch: Batch, first_row: int) -> Array:
        if self.cluster is None:
            return stream((self.seed,), HOLDOUT, first_row).random(batch.height) < self.fraction
        keys = label_keys(Variables(batch).column_coded(self.cluster))
        salt = stream((self.seed,), HOLDOUT).bit_generator.random_raw(1)
        return crossed([keys + salt, salt]) < self.fraction * 2.0**64


@dataclass
class _MarkedPiece(WrappedPiece):
    split: Split
    first_row: int

    def read(self, wanted: Wanted, limit: int | None = None) -> Batch:
        batch: Batch = self.piece.read({name: kind for name, kind in wanted.items() if name != HELD}, limit)
        if HELD not in wanted:
            return batch
        keyed = batch
        if (cluster := self.split.cluster) is not None and wanted.get(cluster) != Kind.TEXT:
            keyed = self.piece.read({cluster: Kind.TEXT}, limit)
        return Batch(batch.height, {**batch.columns, HELD: pl.Series(HELD, self.split.held(keyed, self.first_row))})


class SplitTable(DefinedTable):
    """A table that gains the column HELD once it is told how to split its rows."""

    _split: Split | None = None

    def mark(self, split: Split) -> None:
        free = self._split is not None or HELD not in self.kinds
        require(free, f"--holdout needs the name '{HELD}' for itself. Rename that column.")
        self._split, self.kinds[HELD] = split, Kind.BOOLEAN

    def pieces(self, wanted: Wanted, width: int = 0) -> list[Piece]:
        if self._split is None:
            return super().pieces(wanted, width)
        pieces = super().pieces({name: kind for name, kind in wanted.items() if name != HELD}, width)
        starts = first_rows(pieces, self._engine) if HELD in wanted and not self._split.cluster else [0] * len(pieces)
        return [_MarkedPiece(piece, self._split, start) for piece, start in zip(pieces, starts, strict=False)]


class Holdout:
    def __init__(
        self, table: SplitTable, whole: Specification, condition: str | None, fraction: float, seed: int, engine: Engine
    ) -> None:
        """Marks the table's held rows. The fit is to take `specification`, which leaves them out."""
        require(
            not whole.counts or bool(whole.clusters),
            "--holdout would keep all the rows behind a count on one side, which misleads. Split the table before it "
            "is counted, and use srb validate.",
        )
        self._table, self._condition, self._fraction, self._engine = table, condition, fraction, engine
        table.mark(Split(fraction, seed, next(iter(whole.clusters), None)))
        self.specification = replace(
            whole,
            wanted=whole.wanted | {HELD: Kind.BOOLEAN},
            where=_both(whole.where, f'NOT "{HELD}"'),
            where_columns=whole.where_columns | {HELD: HELD},
        )

    def validate(
        self, saved: SavedModel, data: DataSummary, level: float, notices: Notices
    ) -> tuple[Validation, DataSummary]:
        """The validation on the held rows, and the fit's summary with those counted apart from --where's."""
        own, condition = Notices(notices.allowed), _both(self._condition, f'"{HELD}"')
        try:
            found = validate_table(saved, Context(self._table, self._engine, condition, level, own), BINS, THRESHOLD)
        except NoRowsError:
            if saved.encoder.effects is not None and saved.encoder.specification.clusters:
                raise InputError(
                    "--holdout keeps whole clusters out of the fit, and their absorbed levels then have no effects to "
                    "predict with. Leave out --cluster for this run, so that single rows are held out."
                ) from None
            raise InputError(
                f"--holdout {self._fraction:g} leaves no row to validate on. Raise it, or try another --seed."
            ) from None
        for tell, told, known in (
            (notices.warn, own.warnings, notices.warnings),
            (notices.note, own.notes, notices.notes),
        ):
            for notice in [each for each in told if each not in known]:
                tell(notice.code, f"In the holdout: {notice.message}")
        held = found.data.rows_read - found.data.rows_dropped.get("where", 0)
        rows = replace(
            found.data, rows_read=held, rows_dropped=_changed(found.data.rows_dropped, where=0), where=self._condition
        )
        dropped = _changed(data.rows_dropped, where=data.rows_dropped.get("where", 0) - held, holdout=held)
        return Validation(**vars(replace(found, data=rows))), replace(data, rows_dropped=dropped)


def _both(condition: str | None, other: str) -> str:
    return other if condition is None else f"({condition}) AND {other}"


def _changed(dropped: dict[str, int], **counts: int) -> dict[str, int]:
    return {reason: count for reason, count in (dropped | counts).items() if count or reason not in counts}
