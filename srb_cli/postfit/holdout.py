"""The split of `fit --holdout`, which a saved model keeps so that either side of its table can be found again."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from srb_cli.bootstrap.draws import HOLDOUT, stream
from srb_cli.common.arrays import Array
from srb_cli.common.deferred import pl
from srb_cli.common.options import require
from srb_cli.design.definitions import DefinedTable, WrappedPiece
from srb_cli.design.keys import crossed, label_keys
from srb_cli.design.variables import Variables
from srb_cli.postfit.model_file import Split
from srb_cli.postfit.new_rows import HELD, first_rows, has_columns, in_turn, numbers_in
from srb_cli.tables.columns import Batch, Kind, Piece, Wanted


def _uniforms(split: Split, first_row: int, rows: int) -> Array:
    return stream((split.seed,), HOLDOUT, first_row).random(rows)


@dataclass
class _MarkedPiece(WrappedPiece):
    split: Split
    first_row: int

    def read(self, wanted: Wanted, limit: int | None = None) -> Batch:
        batch: Batch = self.piece.read({name: kind for name, kind in wanted.items() if name != HELD}, limit)
        if HELD not in wanted:
            return batch
        if (cluster := self.split.cluster) is None:
            held = _uniforms(self.split, self.first_row, batch.height) < self.split.fraction
        else:
            keyed = batch if wanted.get(cluster) == Kind.TEXT else self.piece.read({cluster: Kind.TEXT}, limit)
            salt = stream((self.split.seed,), HOLDOUT).bit_generator.random_raw(1)
            keys = label_keys(Variables(keyed).column_coded(cluster))
            held = crossed([keys + salt, salt]) < self.split.fraction * 2.0**64
        return Batch(batch.height, {**batch.columns, HELD: pl.Series(HELD, held)})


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

    def identified(self, split: Split) -> Split:
        """The split with this table's number of rows, and a checksum of `split.column` that depends on their order."""
        wanted = {}
        if split.column and has_columns(self, [split.column]):
            name = self.resolve(split.column, "--rows")
            wanted[name] = Kind.NUMBER if self.kind(name) in (Kind.NUMBER, Kind.BOOLEAN) else Kind.TEXT
        starts = first_rows(pieces := self.pieces(wanted), self._engine)
        sums = in_turn(self._engine, partial(_checksum, split, wanted), pieces, starts[:-1])
        return replace(split, rows=starts[-1], checksum=math.fsum(sums) if wanted else None)

    def mark_again(self, split: Split) -> None:
        """Mark a fit's held rows. Single rows were chosen by their positions, so the table must be the fit's."""
        if split.cluster is not None:
            self.mark(replace(split, cluster=self.resolve(split.cluster, "whose clusters were held out")))
            return
        own, cure = self.identified(split), "Pass the fit's own files, unchanged and in the same order."
        require(own.rows == split.rows, f"--rows: the fit split {split.rows:,} rows, and here are {own.rows:,}. {cure}")
        same = own.checksum is None or math.isclose(own.checksum, split.checksum or 0, rel_tol=1e-9)
        require(same, f"--rows: the responses differ from the fit's, or are in another order. {cure}")
        self.mark(split)


def _checksum(split: Split, wanted: Wanted, piece: Piece, first_row: int) -> float:
    ((name, kind),), batch = wanted.items(), piece.read(wanted)
    values = label_keys(Variables(batch).column_coded(name)) / 2.0**64 if kind == Kind.TEXT else numbers_in(batch, name)
    return float(np.nan_to_num(np.arcsinh(values), posinf=0, neginf=0) @ _uniforms(split, first_row, batch.height))
