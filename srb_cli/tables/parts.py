"""The parts of a table: its files, each opened by the reader of its format, and their pieces.

A reader is imported only when a file needs it, to keep short runs short.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from srb_cli.common.classes import structure
from srb_cli.common.deferred import pl
from srb_cli.common.errors import InputError, format_path
from srb_cli.common.notices import Notices
from srb_cli.common.options import ReadOptions
from srb_cli.common.scratch import Scratch
from srb_cli.common.urls import is_url, without_secrets
from srb_cli.engine.base import Workplace
from srb_cli.tables import detection, folders, paths
from srb_cli.tables.columns import Batch, Kind, Piece, Source, Wanted
from srb_cli.tables.detection import Format
from srb_cli.tables.remote.files import RemoteFile
from srb_cli.tables.stamps import Stamp
from srb_cli.tables.text import cells, decoding
from srb_cli.tables.unpacking import unpack
from srb_cli.tables.words import BLANKS, Markers

# A file that is shorter than this, and blank, is an empty part.
BLANK_BYTES = 4096


@structure
class Part:
    """Where some rows of the table come from."""

    # As the result lists it. The files of a Delta table share the name of its folder.
    name: str
    stamp: Stamp
    # The columns that are constant in it, such as the year in `year=2024/`.
    partition: dict[str, str] = field(default_factory=dict)
    # Of a Delta table: the Arrow type of each column, and a mask of this file's rows if some are deleted.
    schema: dict[str, Any] = field(default_factory=dict)
    live_rows: Any = None
    # From the table's name for a column to the file's.
    own_names: dict[str, str] = field(default_factory=dict)


def find_parts(arguments: Sequence[str], scratch: Scratch, notices: Notices) -> list[Part]:
    """All files are stamped before any is read, so that two exports of a table cannot be mixed."""
    found: dict[str, list[Part]] = {}
    for path in paths.expand(arguments, notices):
        for address, is_delta in _addresses(path, notices):
            if address in found:
                paths.report([], [], [address], notices)
            else:
                found[address] = _delta_parts(address, scratch, notices) if is_delta else [_file_part(address)]
    return [part for parts in found.values() for part in parts]


def _addresses(path: str, notices: Notices) -> Iterator[tuple[str, bool]]:
    """The files and Delta tables that a path stands for, each with whether it is a Delta table."""
    if not path.startswith(("s3://", "gs://")):
        yield path, folders.is_delta(path)
        return
    from srb_cli.tables.remote import bucket_listing

    if "*" not in (url := path.rstrip("/")) and bucket_listing.has_log(url, "_delta_log"):
        yield url, True
    else:
        yield from ((each, False) for each in bucket_listing.find(url, notices))


def _file_part(address: str) -> Part:
    if not is_url(address):
        return Part(address, Stamp.of(address), paths.partition(address))
    if address.startswith("http"):
        from srb_cli.tables.remote.web import WebFile

        # In a web address, `key=value` may be a token.
        return Part(without_secrets(address), WebFile(address))
    from srb_cli.tables.remote.buckets import BucketFile

    return Part(address, BucketFile(address), paths.partition(address))


def _delta_parts(folder: str, scratch: Scratch, notices: Notices) -> list[Part]:
    from srb_cli.tables.formats.delta import live_files

    files, schema = live_files(folder, scratch, notices)
    above = paths.partition(folder.rstrip("/"))
    return [Part(folder, _file_part(path).stamp, above | values, schema, live) for path, values, live in files]


def open_parts(parts: list[Part], options: ReadOptions, workplace: Workplace, notices: Notices) -> dict[Part, Source]:
    """The source of each part that is not empty."""
    sources, empty = {}, []
    for part in parts:
        with (stamp := part.stamp).reading():
            source = _open(part, options, workplace, notices)
        if source is None and part.schema:
            raise detection.damaged(stamp.label, "it is empty")
        if source is None:
            empty.append(stamp.label)
        else:
            # A copy in the scratch folder is safe from later changes.
            in_place = source.path in (stamp.path, None)
            sources[replace(part, stamp=stamp if in_place else Stamp(stamp.label), live_rows=None)] = source
    if not sources:
        raise InputError(f"{paths.name_all(empty)} holds no rows. Check the file.")
    if empty:
        notices.note("empty_files", f"Skipped, as empty: {paths.name_all(empty)}.")
    if options.sheet is not None and not any(source.from_workbook for source in sources.values()):
        notices.warn("unused_option", "--sheet is given, but no file is a workbook.")
    return sources


def _open(part: Part, options: ReadOptions, workplace: Workplace, notices: Notices) -> Source | None:
    stamp, label, scratch = part.stamp, part.stamp.label, workplace.scratch
    if isinstance(stamp, RemoteFile) and stamp.in_place and part.live_rows is None:
        from srb_cli.tables.formats.parquet import ParquetFile

        return ParquetFile(stamp, label, options, notices)
    path = stamp.download(scratch) if isinstance(stamp, RemoteFile) else stamp.path
    if part.live_rows is not None:
        from srb_cli.tables.formats.delta import without_deleted

        path = without_deleted(path, label, part.live_rows, scratch)
    path = unpack(path, label, scratch, notices)
    detection.refuse_foreign(start := detection.first_bytes(path, BLANK_BYTES), label)
    # A file of zeros is damaged, not empty.
    if len(start) < BLANK_BYTES and not decoding.decode(start).strip(BLANKS.replace("\0", '"')):
        return None
    if (found := detection.recognise(path, start)) is None:
        from srb_cli.tables.text.text_file import TextFile

        return TextFile(path, label, options, scratch, notices)
    if found == Format.WORKBOOK:
        from srb_cli.tables.formats.workbook import Sheet

        return Sheet(path, label, options, scratch, notices)
    if found == Format.ARROW:
        from srb_cli.tables.formats.feather import FeatherFile

        return FeatherFile(path, label, options, notices)
    if found == Format.ARROW_STREAM:
        from srb_cli.tables.formats.feather import stream_to_parquet

        path, found = stream_to_parquet(path, label, scratch), Format.PARQUET
    if found == Format.PARQUET:
        from srb_cli.tables.formats.parquet import ParquetFile

        return ParquetFile(path, label, options, notices)
    from srb_cli.tables.formats.statistical import open_statistical

    return open_statistical(path, label, found, options, workplace, notices)


@dataclass
class TablePiece(Piece):
    """A source's piece under the table's column names, with its part's constant columns added."""

    piece: Piece
    part: Part
    markers: Markers
    path: str | None

    def __post_init__(self) -> None:
        self.rows, self.columnar, self.excerpt = self.piece.rows, self.piece.columnar, self.piece.excerpt
        self.stamp, self.label = self.part.stamp, self.part.stamp.label

    def read(self, wanted: Wanted, limit: int | None = None) -> Batch:
        stored = self.part.own_names
        with self.stamp.reading():
            batch = self.piece.read({stored[name]: kind for name, kind in wanted.items() if name in stored}, limit)
        columns = {
            name: batch.columns[stored[name]] if name in stored else self._constant(name, kind, batch.height)
            for name, kind in wanted.items()
        }
        return Batch(batch.height, columns)

    def _constant(self, name: str, kind: Kind, rows: int) -> Any:
        if kind == Kind.RAW and name in self.part.schema:
            from srb_cli.tables.formats.delta import constant

            return constant(self.part.partition[name], self.part.schema[name], rows)
        values = pl.repeat(self.part.partition[name], rows, dtype=pl.String, eager=True).alias(name)
        location = f"in the path {format_path(self.label)}"
        return cells.convert(values, kind, cells.Style(), self.markers, lambda _: location)
