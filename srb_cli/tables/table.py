"""One table from many files, with columns matched by name."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from srb_cli.common.deferred import pl
from srb_cli.common.errors import InputError, format_path, quoted
from srb_cli.common.notices import Notices
from srb_cli.common.options import ReadOptions
from srb_cli.common.scratch import Scratch
from srb_cli.engine.base import Engine
from srb_cli.tables import cells, decoding, names, paths
from srb_cli.tables.columns import Batch, Kind, Piece, Source, Wanted
from srb_cli.tables.typed import FrameSource
from srb_cli.tables.words import Markers

SAMPLE_VALUES = 2000


@dataclass
class TablePiece(Piece):
    """A source's piece under the table's names, with the values that its folders give it."""

    piece: Piece
    own_names: dict[str, str]
    partition: dict[str, str]
    markers: Markers
    label: str
    path: str | None

    def __post_init__(self) -> None:
        self.rows, self.columnar = self.piece.rows, self.piece.columnar

    def read(self, wanted: Wanted, limit: int | None = None) -> Batch:
        stored = {name: self.own_names[name] for name in wanted if name in self.own_names}
        batch = self.piece.read({own: wanted[name] for name, own in stored.items()}, limit)
        columns = {name: batch.columns[own] for name, own in stored.items()}
        for name in wanted.keys() - stored.keys():
            values = pl.repeat(self.partition[name], batch.height, dtype=pl.String, eager=True).alias(name)
            place = f"in the path {format_path(self.label)}"
            columns[name] = cells.convert(values, wanted[name], cells.Style(), self.markers, lambda _: place)  # noqa: B023
        return Batch(batch.height, columns)


class Table:
    def __init__(self, data: object, options: ReadOptions, engine: Engine, notices: Notices) -> None:
        self._engine, self._notices = engine, notices
        self._markers = Markers.of(options, typed=True)
        arguments = path_arguments(data)
        if arguments is None:
            self.files: list[str] = []
            self._sources: list[Source] = [FrameSource(data, options, notices)]
            self._partitions: list[dict[str, str]] = [{}]
        else:
            files = paths.expand(arguments)
            self.files = [file.path for file in files]
            self._sources = [_open_file(file.path, options, engine.workplace.scratch, notices) for file in files]
            self._partitions = [file.partition for file in files]
        self.kinds: dict[str, Kind] = {}
        self.bystanders: dict[str, str] = {}
        self._own_names = [self._take_in(source) for source in self._sources]
        self._add_partition_columns()
        self.inferred = all(source.inferred for source in self._sources)
        engine.check_files([source.path for source in self._sources if source.path])

    def _take_in(self, source: Source) -> dict[str, str]:
        """Merge a source's columns into the table's, and give its own name for each."""
        unclaimed = self.kinds.keys() - source.kinds.keys()
        own_names: dict[str, str] = {}
        for own, kind in source.kinds.items():
            found = names.matches(own, unclaimed)
            name = found[0] if len(found) == 1 and found[0] not in own_names else own
            own_names[name] = own
            # Numbers prevail, so that a file with words in that column is reported.
            if self.kinds.get(name, Kind.EMPTY) == Kind.EMPTY or (kind == Kind.NUMBER and source.inferred):
                self.kinds[name] = kind
            if own in source.bystanders:
                self.bystanders[name] = source.bystanders[own]
        return own_names

    def _add_partition_columns(self) -> None:
        """They go first, so that the default response stays the files' last column."""
        added = {}
        for name in dict.fromkeys(name for partition in self._partitions for name in partition):
            values = cells.present([partition.get(name, "") for partition in self._partitions], self._markers)
            if name not in self.kinds:
                kind = cells.infer_kind(values)
                added[name] = Kind.TEXT if kind == Kind.NUMBER and not cells.all_plain(values) else kind
                if len(self._sources) == 1:
                    self.bystanders[name] = "part of the file's path"
        self.kinds = added | self.kinds

    def resolve(self, name: str, role: str) -> str:
        return names.resolve(name, self.kinds, role)

    def resolve_all(self, lists: Sequence[str], role: str) -> list[str]:
        """Each item is a name, or names with commas between."""
        items = [[item] if names.matches(item, self.kinds) else item.split(",") for item in lists]
        return list(dict.fromkeys(self.resolve(name, role) for item in items for name in item if name.strip()))

    def kind(self, name: str) -> Kind:
        """A column with no value in the sample is searched for its first ones."""
        if self.kinds[name] == Kind.EMPTY and self.inferred:
            for batch in self._batches({name: Kind.TEXT}):
                values = batch.series(name).drop_nulls().head(SAMPLE_VALUES).to_list()
                if values := cells.present(values, self._markers):
                    self.kinds[name] = cells.infer_kind(values)
                    break
        return self.kinds[name]

    def head(self, wanted: Wanted, rows: int) -> dict[str, list[Any]]:
        """Exactly the first rows, however the files are cut, so that what is decided from them is too."""
        values: dict[str, list[Any]] = {name: [] for name in wanted}
        for batch in self._batches(wanted, rows):
            for name in wanted:
                values[name] += batch.first(name, rows)
            if not (rows := rows - min(batch.height, rows)):
                break
        return values

    def _batches(self, wanted: Wanted, limit: int | None = None) -> Iterator[Batch]:
        return (piece.read(wanted, limit) for piece in self.pieces(wanted))

    def pieces(self, wanted: Wanted, width: int = 0) -> list[Piece]:
        """`width` is how many numbers the reader will make of each row, if more than the columns read."""
        pieces: list[Piece] = []
        piece_bytes, width = self._engine.workplace.piece_bytes, max(width, len(wanted), 1)
        for source, own_names, partition in zip(self._sources, self._own_names, self._partitions, strict=True):
            for name in wanted:
                if name not in own_names and name not in partition:
                    raise InputError(
                        f"{format_path(source.label)} has no column {quoted(name)}, which other files have. "
                        "Leave that file out, or the column with --exclude."
                    )
            for piece in source.pieces(width, piece_bytes, self._engine.map):
                pieces.append(TablePiece(piece, own_names, partition, self._markers, source.label, source.path))
        return pieces

    def note_styles(self, wanted: Wanted) -> None:
        """Tell the user of each way of writing numbers or dates that took a decision to read."""
        for name, kind in wanted.items():
            if kind in (Kind.NUMBER, Kind.DATE) and (own := self._own_names[0].get(name)):
                self._sources[0].report_style(own, self._notices)


def path_arguments(data: object) -> list[str] | None:
    """The paths that `data` gives, or None if it is a data frame."""
    items = data if isinstance(data, list | tuple) else [data]
    found = [os.fspath(item) for item in items if isinstance(item, str | os.PathLike)]
    return found if len(found) == len(items) else None


def _open_file(path: str, options: ReadOptions, scratch: Scratch, notices: Notices) -> Source:
    label = "standard input" if path == decoding.STANDARD_INPUT else path
    try:
        plain = os.path.realpath(decoding.unpack(path, label, scratch))
        if decoding.first_bytes(plain, 4) == b"PAR1":
            from srb_cli.tables.parquet import ParquetFile

            return ParquetFile(plain, label, options, notices)
        from srb_cli.tables.text_file import TextFile

        return TextFile(plain, label, options, scratch, notices)
    except (PermissionError, FileNotFoundError) as error:
        raise InputError(f"{format_path(label)} cannot be read: {error.strerror}. Check its permissions.") from None
