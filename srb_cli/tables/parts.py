"""Opens the files of a table, each as the kind of source that its content shows."""

from collections.abc import Sequence
from dataclasses import field

from srb_cli.common.classes import structure
from srb_cli.common.errors import InputError
from srb_cli.common.notices import Notices
from srb_cli.common.options import ReadOptions
from srb_cli.common.scratch import Scratch
from srb_cli.tables import decoding
from srb_cli.tables.columns import Source
from srb_cli.tables.paths import InputFile, name_all
from srb_cli.tables.stamps import Stamp
from srb_cli.tables.typed import FrameSource
from srb_cli.tables.words import BLANKS

# A file that is no longer than this, and blank, is an empty part.
BLANK_BYTES = 4096


@structure
class Part:
    source: Source
    stamp: Stamp
    # The values that its folders give it.
    partition: dict[str, str]
    # From the table's name for a column to the source's.
    own_names: dict[str, str] = field(default_factory=dict)


def frame_part(data: object, options: ReadOptions, notices: Notices) -> Part:
    source = FrameSource(data, options, notices)
    return Part(source, Stamp(source.label), {})


def open_parts(files: Sequence[InputFile], options: ReadOptions, scratch: Scratch, notices: Notices) -> list[Part]:
    # All are stamped before any is read, so that a new export cannot slip in between two of them.
    stamps = [Stamp.of(file.path) for file in files]
    parts, empty = [], []
    for file, stamp in zip(files, stamps, strict=True):
        with stamp.reading():
            path = stamp.path if stamp.state else file.path
            source = _open(decoding.unpack(path, stamp.label, scratch, notices), stamp.label, options, scratch, notices)
        if source is None:
            empty.append(stamp.label)
        else:
            # A copy in the scratch folder is safe from later changes.
            parts.append(Part(source, stamp if source.path == stamp.path else Stamp(stamp.label), file.partition))
    if not parts:
        raise InputError(f"{name_all(empty)} holds no rows. Check the file.")
    if empty:
        notices.note("empty_files", f"Passed over, as empty: {name_all(empty)}.")
    return parts


def _open(path: str, label: str, options: ReadOptions, scratch: Scratch, notices: Notices) -> Source | None:
    start = decoding.first_bytes(path, BLANK_BYTES)
    # A file of zeros is damaged, not empty.
    if len(start) < BLANK_BYTES and not decoding.decode(start).strip(BLANKS.replace("\0", '"')):
        return None
    if start.startswith(b"PAR1"):
        from srb_cli.tables.parquet import ParquetFile

        return ParquetFile(path, label, options, notices)
    from srb_cli.tables.text_file import TextFile

    return TextFile(path, label, options, scratch, notices)
