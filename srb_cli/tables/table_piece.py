"""A piece of one file, as a piece of the table."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from srb_cli.common.deferred import pl
from srb_cli.common.errors import format_path
from srb_cli.tables.columns import Batch, Kind, Piece, Wanted
from srb_cli.tables.stamps import Stamp
from srb_cli.tables.text import cells
from srb_cli.tables.words import Markers


@dataclass
class TablePiece(Piece):
    """A source's piece under the table's names, with the values that its folders give it."""

    piece: Piece
    own_names: dict[str, str]
    partition: dict[str, str]
    markers: Markers
    label: str
    path: str | None
    stamp: Stamp
    schema: dict[str, Any]

    def __post_init__(self) -> None:
        self.rows, self.columnar, self.excerpt = self.piece.rows, self.piece.columnar, self.piece.excerpt

    def read(self, wanted: Wanted, limit: int | None = None) -> Batch:
        stored = {name: self.own_names[name] for name in wanted if name in self.own_names}
        with self.stamp.reading():
            batch = self.piece.read({own: wanted[name] for name, own in stored.items()}, limit)
        columns = {name: batch.columns[own] for name, own in stored.items()}
        for name in wanted.keys() - stored.keys():
            if wanted[name] == Kind.RAW and name in self.schema:
                from srb_cli.tables.formats.delta import constant

                columns[name] = constant(self.partition[name], self.schema[name], batch.height)
                continue
            values = pl.repeat(self.partition[name], batch.height, dtype=pl.String, eager=True).alias(name)
            place = f"in the path {format_path(self.label)}"
            columns[name] = cells.convert(values, wanted[name], cells.Style(), self.markers, lambda _: place)  # noqa: B023
        return Batch(batch.height, columns)
