"""Opens the files of a table, each as the kind of source that its content shows."""

from collections.abc import Sequence
from dataclasses import field
from typing import Any

from srb_cli.common.classes import structure
from srb_cli.common.errors import InputError
from srb_cli.common.notices import Notices
from srb_cli.common.options import ReadOptions
from srb_cli.engine.base import Workplace
from srb_cli.tables import decoding, folders, formats
from srb_cli.tables.columns import Kind, Source
from srb_cli.tables.formats import Format
from srb_cli.tables.frames import FrameSource
from srb_cli.tables.paths import InputFile, name_all
from srb_cli.tables.stamps import Stamp
from srb_cli.tables.words import BLANKS

# A file that is no longer than this, and blank, is an empty part.
BLANK_BYTES = 4096


@structure
class Part:
    source: Source
    stamp: Stamp
    # The values that its folders give it.
    partition: dict[str, str]
    # The columns of the Delta table that it belongs to.
    schema: dict[str, Kind] = field(default_factory=dict)
    # From the table's name for a column to the source's.
    own_names: dict[str, str] = field(default_factory=dict)


def frame_part(data: object, options: ReadOptions, notices: Notices) -> Part:
    source = FrameSource(data, options, notices)
    return Part(source, Stamp(source.label), {})


@structure
class _Planned:
    path: str
    stamp: Stamp
    partition: dict[str, str]
    schema: dict[str, Kind] = field(default_factory=dict)
    # Which rows a Delta table has not deleted, if not all.
    kept: Any = None


def _plan(file: InputFile, notices: Notices) -> list[_Planned]:
    if not folders.is_delta(file.path):
        return [_Planned(file.path, Stamp.of(file.path), file.partition)]
    from srb_cli.tables.delta import live_files

    files, schema = live_files(file.path, notices)
    return [
        _Planned(each.path, Stamp.of(each.path), file.partition | each.constants, schema, each.kept) for each in files
    ]


def open_parts(files: Sequence[InputFile], options: ReadOptions, workplace: Workplace, notices: Notices) -> list[Part]:
    # All are stamped before any is read, so that a new export cannot slip in between two of them.
    planned = [each for file in files for each in _plan(file, notices)]
    parts, empty = [], []
    for file in planned:
        with (stamp := file.stamp).reading():
            source = _open(_plain_file(file, workplace, notices), stamp.label, options, workplace, notices)
        if source is None and file.schema:
            raise formats.damaged(stamp.label, "it is empty")
        if source is None:
            empty.append(stamp.label)
        else:
            # A copy in the scratch folder is safe from later changes.
            parts.append(
                Part(source, stamp if source.path == stamp.path else Stamp(stamp.label), file.partition, file.schema)
            )
    if not parts:
        raise InputError(f"{name_all(empty)} holds no rows. Check the file.")
    if empty:
        notices.note("empty_files", f"Passed over, as empty: {name_all(empty)}.")
    if options.sheet is not None and not any(getattr(part.source, "true_numbers", False) for part in parts):
        notices.warn("unused_option", "--sheet is given, but no file is a workbook.")
    return parts


def _plain_file(file: _Planned, workplace: Workplace, notices: Notices) -> str:
    path, label = file.stamp.path if file.stamp.state else file.path, file.stamp.label
    if file.kept is not None:
        from srb_cli.tables.delta import without_deleted

        return without_deleted(path, label, file.kept, workplace.scratch)
    return decoding.unpack(path, label, workplace.scratch, notices)


def _open(path: str, label: str, options: ReadOptions, workplace: Workplace, notices: Notices) -> Source | None:
    start = decoding.first_bytes(path, BLANK_BYTES)
    # A file of zeros is damaged, not empty.
    if len(start) < BLANK_BYTES and not decoding.decode(start).strip(BLANKS.replace("\0", '"')):
        return None
    if start.startswith(b"PAR1"):
        from srb_cli.tables.parquet import ParquetFile

        return ParquetFile(path, label, options, notices)
    if (found := formats.recognise(path, start)) is None:
        from srb_cli.tables.text_file import TextFile

        return TextFile(path, label, options, workplace.scratch, notices)
    if found == Format.WORKBOOK:
        from srb_cli.tables.workbook import Sheet

        return Sheet(path, label, options, workplace.scratch, notices)
    if found == Format.ARROW:
        from srb_cli.tables.feather import FeatherFile

        return FeatherFile(path, label, options, notices)
    if found == Format.ARROW_STREAM:
        from srb_cli.tables.feather import stream_to_parquet

        return _open(stream_to_parquet(path, label, workplace.scratch), label, options, workplace, notices)
    from srb_cli.tables.statistical import open_statistical

    return open_statistical(path, label, found, options, workplace, notices)
