"""Arrow IPC files, also known as Feather, read by record batch and column; and Arrow streams."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import pyarrow
import pyarrow.ipc
import pyarrow.parquet

from srb_cli.common.classes import structure
from srb_cli.common.deferred import pl, polars_failures
from srb_cli.common.notices import Notices
from srb_cli.common.options import ReadOptions
from srb_cli.common.resources import address_limit
from srb_cli.common.scratch import Scratch
from srb_cli.tables import detection
from srb_cli.tables.columns import Mapper, Piece
from srb_cli.tables.formats import arrow
from srb_cli.tables.formats.typed import USUAL_PIECE, TypedPiece, TypedSource, split_rows
from srb_cli.tables.names import distinct_names

END_OF_STREAM = b"\xff\xff\xff\xff\0\0\0\0"


@contextmanager
def _reader(path: str, label: str, indices: Sequence[int] = ()) -> Iterator[Any]:
    try:
        with pyarrow.OSFile(path) if address_limit() else pyarrow.memory_map(path) as file:
            options = pyarrow.ipc.IpcReadOptions(included_fields=list(indices), use_threads=False)
            yield pyarrow.ipc.open_file(file, options=options)
    except polars_failures(pyarrow.ArrowException, OSError, UnicodeError) as error:
        raise detection.damaged(label, error) from None


@structure
class FeatherPiece(TypedPiece):
    path: str
    indices: dict[str, int]

    def fetch(self, columns: list[str], rows: int) -> pl.DataFrame:
        columns = sorted(columns, key=self.indices.__getitem__)
        with _reader(self.path, self.layout.label, [self.indices[name] for name in columns]) as reader:
            table = pyarrow.Table.from_batches(map(reader.get_batch, self.groups)).slice(self.skip, rows)
            # Arrow trusts a file's offsets unless it is told to check them.
            table.validate(full=True)
            return pl.DataFrame(dict(zip(columns, map(arrow.to_series, table.columns), strict=True)))


class FeatherFile(TypedSource):
    def __init__(self, path: str, label: str, options: ReadOptions, notices: Notices) -> None:
        self.path = self._path = path
        with _reader(path, label) as reader:
            self._schema = schema = reader.schema
            names = distinct_names(schema.names, notices)
            stored = dict(zip(names, schema.types, strict=True))
            kinds = {name: arrow.arrow_kind(kind) for name, kind in stored.items()}
        self._indices = {name: index for index, name in enumerate(names)}
        with _reader(path, label, [0]) as reader:
            self._batches = [reader.get_batch(index).num_rows for index in range(reader.num_record_batches)]
        coded = {name for name, kind in stored.items() if pyarrow.types.is_dictionary(kind)}
        super().__init__(label, kinds, arrow.pandas_categories(schema) & coded, options, notices)
        self._refuse({name: arrow.UNUSUAL for name, kind in stored.items() if not arrow.is_supported(kind)})

    def category_orders(self) -> dict[str, list[str]]:
        names = dict.fromkeys(arrow.ordered_dictionaries(self._schema))
        if not (names and self._batches):
            return {}
        with _reader(self._path, self.label, [self._indices[name] for name in names]) as reader:
            return self._under_tidy_names(arrow.category_orders(reader.get_batch(len(self._batches) - 1)))

    def pieces(self, columns: int, piece_bytes: int, mapper: Mapper) -> list[Piece]:
        most = min(piece_bytes, USUAL_PIECE) // (8 * columns)
        ranges = split_rows(self._batches, most, most)
        return [FeatherPiece(self.layout, *each, self._path, self._indices) for each in ranges]


def _for_parquet(batch: Any) -> Any:
    for index, column in enumerate(batch.columns):
        supported = arrow.is_supported(column.type)
        if (
            plain := arrow.decoded(column) if supported else pyarrow.nulls(len(column), arrow.PLACEHOLDER)
        ) is not column:
            batch = batch.set_column(index, batch.schema.names[index], plain)
    return batch


def stream_to_parquet(path: str, label: str, scratch: Scratch) -> str:
    """A stream has no index, so it can only be read from its start."""
    with pyarrow.OSFile(path) as stream, scratch.create() as file:
        try:
            reader = pyarrow.ipc.open_stream(stream)
            empty = pyarrow.record_batch([pyarrow.nulls(0, kind) for kind in reader.schema.types], reader.schema)
            with pyarrow.parquet.ParquetWriter(file, _for_parquet(empty).schema) as writer:
                for batch in reader:
                    batch.validate(full=True)
                    writer.write_batch(_for_parquet(batch))
        except (pyarrow.ArrowException, OSError) as error:
            raise error if getattr(error, "errno", None) else detection.damaged(label, error) from None
        # Cut between two batches, it would pass for a shorter table.
        if stream.tell() != stream.size() or stream.read_at(8, stream.size() - 8) != END_OF_STREAM:
            raise detection.damaged(label, "the stream does not stop at its end mark")
    return file.name
