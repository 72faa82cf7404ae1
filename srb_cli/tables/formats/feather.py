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
from srb_cli.tables.columns import Mapper, Piece
from srb_cli.tables.formats import categories
from srb_cli.tables.formats import detection as formats
from srb_cli.tables.formats.parquet import USUAL_PIECE, arrow_kind, readable
from srb_cli.tables.formats.typed import TypedPiece, TypedSource, cut_rows
from srb_cli.tables.names import distinct_names

END_OF_STREAM = b"\xff\xff\xff\xff\0\0\0\0"


@contextmanager
def _reader(path: str, label: str, places: Sequence[int] = ()) -> Iterator[Any]:
    try:
        with pyarrow.OSFile(path) if address_limit() else pyarrow.memory_map(path) as file:
            options = pyarrow.ipc.IpcReadOptions(included_fields=list(places), use_threads=False)
            yield pyarrow.ipc.open_file(file, options=options)
    except polars_failures(pyarrow.ArrowException, OSError, UnicodeError) as error:
        raise formats.damaged(label, error) from None


@structure
class FeatherPiece(TypedPiece):
    path: str
    places: dict[str, int]
    batches: range
    # The rows of the first batch that belong to earlier pieces.
    skip: int

    def fetch(self, columns: list[str], rows: int) -> pl.DataFrame:
        columns = sorted(columns, key=self.places.__getitem__)
        with _reader(self.path, self.layout.label, [self.places[name] for name in columns]) as reader:
            table = pyarrow.Table.from_batches(map(reader.get_batch, self.batches)).slice(self.skip, rows)
            # Arrow trusts a file's offsets unless it is told to check them.
            table.validate(full=True)
            plain = [each.cast(kind) if (kind := readable(each.type)) != each.type else each for each in table.columns]
            return pl.DataFrame(dict(zip(columns, map(pl.Series, plain), strict=True)))


class FeatherFile(TypedSource):
    def __init__(self, path: str, label: str, options: ReadOptions, notices: Notices) -> None:
        self.path = self._path = path
        with _reader(path, label) as reader:
            self._schema = schema = reader.schema
            names = distinct_names(schema.names, notices)
            kinds = dict(zip(names, map(arrow_kind, schema.types), strict=True))
        self._places = {name: place for place, name in enumerate(names)}
        with _reader(path, label, [0]) as reader:
            self._batches = [reader.get_batch(place).num_rows for place in range(reader.num_record_batches)]
        coded = {name for name, kind in zip(names, schema.types, strict=True) if pyarrow.types.is_dictionary(kind)}
        super().__init__(label, kinds, categories.pandas_categories(schema) & coded, options, notices)

    def category_orders(self) -> dict[str, list[str]]:
        names = dict.fromkeys(categories.ordered_dictionaries(self._schema))
        if not (names and self._batches):
            return {}
        with _reader(self._path, self.label, [self._places[name] for name in names]) as reader:
            last = pyarrow.Table.from_batches([reader.get_batch(len(self._batches) - 1)])
            return self._under_tidy_names(categories.arrow_orders(last))

    def pieces(self, columns: int, piece_bytes: int, mapper: Mapper) -> list[Piece]:
        most = min(piece_bytes, USUAL_PIECE) // (8 * columns)
        # The first row, the count of rows, the first batch and the rows to skip in it, and the last batch.
        runs: list[list[int]] = []
        start = 0
        for place, rows in enumerate(self._batches):
            if runs and runs[-1][1] + rows <= most:
                runs[-1][1], runs[-1][4] = runs[-1][1] + rows, place
            else:
                runs += [[first, count, place, first - start, place] for first, count in cut_rows(start, rows, most)]
            start += rows
        return [
            FeatherPiece(self.layout, start, rows, self._path, self._places, range(first, last + 1), skip)
            for start, rows, first, skip, last in runs
        ]


def stream_to_parquet(path: str, label: str, scratch: Scratch) -> str:
    """A stream has no index, so it can only be read from its start."""
    with pyarrow.OSFile(path) as stream, scratch.create() as file:
        try:
            reader = pyarrow.ipc.open_stream(stream)
            with pyarrow.parquet.ParquetWriter(file, reader.schema) as writer:
                for batch in reader:
                    batch.validate(full=True)
                    writer.write_batch(batch)
        except (pyarrow.ArrowException, OSError) as error:
            raise error if getattr(error, "errno", None) else formats.damaged(label, error) from None
        # Cut between two batches, it would pass for a shorter table.
        if stream.tell() != stream.size() or stream.read_at(8, stream.size() - 8) != END_OF_STREAM:
            raise formats.damaged(label, "the stream does not stop at its end mark")
    return file.name
