"""Opens the files of a table, each as the kind of source that its content shows."""

from collections.abc import Sequence
from dataclasses import field
from typing import Any

from srb_cli.common.classes import structure
from srb_cli.common.errors import InputError
from srb_cli.common.notices import Notices
from srb_cli.common.options import ReadOptions
from srb_cli.engine.base import Workplace
from srb_cli.tables.columns import Source
from srb_cli.tables.formats import detection as formats
from srb_cli.tables.formats.detection import Format
from srb_cli.tables.paths import name_all
from srb_cli.tables.planning import Planned
from srb_cli.tables.stamps import Stamp
from srb_cli.tables.text import decoding
from srb_cli.tables.words import BLANKS

# A file that is no longer than this, and blank, is an empty part.
BLANK_BYTES = 4096


@structure
class Part:
    source: Source
    stamp: Stamp
    # The values that its folders give it.
    partition: dict[str, str]
    # The Arrow type of each column of the Delta table that it belongs to.
    schema: dict[str, Any] = field(default_factory=dict)
    # From the table's name for a column to the source's.
    own_names: dict[str, str] = field(default_factory=dict)


def frame_part(data: object, options: ReadOptions, notices: Notices) -> Part:
    from srb_cli.tables.formats.frames import FrameSource

    source = FrameSource(data, options, notices)
    return Part(source, Stamp(source.label), {})


def open_parts(planned: Sequence[Planned], options: ReadOptions, workplace: Workplace, notices: Notices) -> list[Part]:
    parts, empty = [], []
    for file in planned:
        with (stamp := file.stamp).reading():
            source = _open_planned(file, options, workplace, notices)
        if source is None and file.schema:
            raise formats.damaged(stamp.label, "it is empty")
        if source is None:
            empty.append(stamp.label)
        else:
            # A copy in the scratch folder is safe from later changes.
            in_place = source.path in (stamp.path, None)
            parts.append(Part(source, stamp if in_place else Stamp(stamp.label), file.partition, file.schema))
    if not parts:
        raise InputError(f"{name_all(empty)} holds no rows. Check the file.")
    if empty:
        notices.note("empty_files", f"Passed over, as empty: {name_all(empty)}.")
    if options.sheet is not None and not any(getattr(part.source, "true_numbers", False) for part in parts):
        notices.warn("unused_option", "--sheet is given, but no file is a workbook.")
    return parts


def _open_planned(file: Planned, options: ReadOptions, workplace: Workplace, notices: Notices) -> Source | None:
    path, label = file.stamp.path if file.stamp.state else file.path, file.stamp.label
    if file.remote and file.remote.in_place and file.kept is None:
        from srb_cli.tables.formats.parquet import ParquetFile

        return ParquetFile(file.remote, label, options, notices)
    if file.remote:
        path = file.remote.download(workplace.scratch)
    if file.kept is not None:
        from srb_cli.tables.formats.delta import without_deleted

        path = without_deleted(path, label, file.kept, workplace.scratch)
    return _open(decoding.unpack(path, label, workplace.scratch, notices), label, options, workplace, notices)


def _open(path: str, label: str, options: ReadOptions, workplace: Workplace, notices: Notices) -> Source | None:
    start = decoding.first_bytes(path, BLANK_BYTES)
    # A file of zeros is damaged, not empty.
    if len(start) < BLANK_BYTES and not decoding.decode(start).strip(BLANKS.replace("\0", '"')):
        return None
    if start.startswith(b"PAR1"):
        from srb_cli.tables.formats.parquet import ParquetFile

        return ParquetFile(path, label, options, notices)
    if (found := formats.recognise(path, start)) is None:
        from srb_cli.tables.text.text_file import TextFile

        return TextFile(path, label, options, workplace.scratch, notices)
    if found == Format.WORKBOOK:
        from srb_cli.tables.formats.workbook import Sheet

        return Sheet(path, label, options, workplace.scratch, notices)
    if found == Format.ARROW:
        from srb_cli.tables.formats.feather import FeatherFile

        return FeatherFile(path, label, options, notices)
    if found == Format.ARROW_STREAM:
        from srb_cli.tables.formats.feather import stream_to_parquet

        return _open(stream_to_parquet(path, label, workplace.scratch), label, options, workplace, notices)
    from srb_cli.tables.formats.statistical import open_statistical

    return open_statistical(path, label, found, options, workplace, notices)
