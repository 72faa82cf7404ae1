"""One table from many files, with columns matched by name."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import groupby
from typing import TYPE_CHECKING, Any, cast

from srb_cli.common.deferred import pl
from srb_cli.common.errors import InputError, format_path, quoted
from srb_cli.common.notices import Notices
from srb_cli.common.options import ReadOptions
from srb_cli.engine.base import Engine
from srb_cli.tables import names, paths, planning
from srb_cli.tables.columns import Batch, Kind, Piece, Wanted
from srb_cli.tables.parts import Part, frame_part, open_parts
from srb_cli.tables.table_piece import TablePiece
from srb_cli.tables.text import cells, styles
from srb_cli.tables.words import Markers, marker_texts

if TYPE_CHECKING:
    from srb_cli.tables.text.text_file import TextFile

SAMPLE_VALUES = 2000
# Where files disagree on a column, the first of these prevails, so that a file with words among numbers is reported.
PRECEDENCE = (Kind.NESTED, Kind.NUMBER, Kind.DATE, Kind.TEXT, Kind.BOOLEAN, Kind.EMPTY)


class Table:
    def __init__(self, data: object, options: ReadOptions, engine: Engine, notices: Notices) -> None:
        self._engine, self._notices, self._options = engine, notices, options
        self._markers = Markers.of(options, typed=True)
        arguments = path_arguments(data)
        files = [] if arguments is None else planning.plan(paths.expand(arguments, notices), notices)
        self.files = [name for name, _ in groupby(file.table or file.path for file in files)]
        self._parts = (
            open_parts(files, options, engine.workplace, notices) if files else [frame_part(data, options, notices)]
        )
        self.kinds: dict[str, Kind] = {}
        self.bystanders: dict[str, str] = {}
        # Columns that their maker declared to be levels.
        self.categories: set[str] = set()
        self._unreadable: dict[str, str] = {}
        for part in self._parts:
            self._take_in(part)
        self.kinds |= {name: Kind.TEXT for name in self.categories if self.kinds[name] in (Kind.NUMBER, Kind.DATE)}
        self._add_partition_columns()
        self.inferred = all(part.source.inferred for part in self._parts)
        self._texts = [(cast("TextFile", part.source), part.own_names) for part in self._parts if part.source.inferred]
        self._settle_styles()
        engine.check_files([part.source.path for part in self._parts if part.source.path])

    def _take_in(self, part: Part) -> None:
        """Merge a source's columns into the table's, and record its own name for each."""
        source = part.source
        for name in [name for name in part.schema if not names.matches(name, self.kinds)]:
            from srb_cli.tables.formats.parquet import arrow_kind

            self.kinds[name] = arrow_kind(part.schema[name])
        unclaimed = self.kinds.keys() - source.kinds.keys()
        for own, kind in source.kinds.items():
            found = names.matches(own, unclaimed)
            name = found[0] if len(found) == 1 and found[0] not in part.own_names else own
            part.own_names[name] = own
            self.kinds[name] = min(self.kinds.get(name, kind), kind, key=PRECEDENCE.index)
            if own in source.bystanders:
                self.bystanders[name] = source.bystanders[own]
            if own in source.unreadable:
                self._unreadable[name] = f"Column {quoted(name)} of {source.label} {source.unreadable[own]}."
            if own in source.categories:
                self.categories.add(name)

    def _settle_styles(self) -> None:
        witnesses = [
            styles.Witness(
                file.delimiter, {name: file.evidence[own] for name, own in own_names.items()}, file.true_numbers
            )
            for file, own_names in self._texts
        ]
        self._styles = styles.settle(witnesses, self._options.decimal)
        for (file, own_names), settled in zip(self._texts, self._styles, strict=True):
            file.adopt({own_names[name]: style for name, style in settled.items()})

    def _add_partition_columns(self) -> None:
        """They go first, so that the default response stays the files' last column."""
        added, partitions = {}, [part.partition for part in self._parts]
        for name in dict.fromkeys(name for partition in partitions for name in partition):
            values = cells.present([partition.get(name, "") for partition in partitions], self._markers)
            if name not in self.kinds:
                kind = cells.infer_kind(values)
                added[name] = Kind.TEXT if kind == Kind.NUMBER and not cells.all_plain(values) else kind
                if len(self._parts) == 1:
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
        if self.kinds[name] != Kind.NESTED:
            self._require_readable(name)
        if self.kinds[name] == Kind.EMPTY and self._texts:
            markers = Markers.of(self._options, typed=False)
            for batch in self._batches({name: Kind.TEXT}):
                values = batch.series(name).drop_nulls().head(SAMPLE_VALUES).cast(pl.String).to_list()
                if values := cells.present(values, markers):
                    self.kinds[name] = cells.infer_kind(values)
                    for file, own_names in self._texts:
                        file.evidence[own_names.get(name, name)] = styles.Evidence.of(values, self.kinds[name])
                    self._settle_styles()
                    break
        return self.kinds[name]

    def _require_readable(self, name: str) -> None:
        if name in self._unreadable:
            raise InputError(f"{self._unreadable[name]} Convert it, or leave it out.")

    def has_words(self, name: str) -> bool:
        """Whether the first rows of some text file have words in this column of numbers."""
        return any(
            file.evidence[own].has_words or file.kinds[own] == Kind.TEXT
            for file, own_names in self._texts
            if (own := own_names.get(name))
        )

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
        for name in wanted:
            self._require_readable(name)
        pieces: list[Piece] = []
        piece_bytes, width = self._engine.workplace.piece_bytes, max(width, len(wanted), 1)
        for part in self._parts:
            source = part.source
            with part.stamp.reading():
                own = source.pieces(width, piece_bytes, self._engine.map)
            for name in wanted if own else ():
                if name not in part.own_names and name not in part.partition:
                    raise InputError(
                        f"{format_path(source.label)} has no column {quoted(name)}, which other files have. "
                        "Leave that file out, or the column with --exclude."
                    )
            shared = (part.own_names, part.partition, self._markers, source.label, source.path, part.stamp, part.schema)
            pieces += [TablePiece(piece, *shared) for piece in own]
        return pieces

    def note_styles(self, wanted: Wanted) -> None:
        """Tell the user of each way of writing numbers or dates that took a decision to read."""
        for part in self._parts:
            for name in filter(part.own_names.__contains__, wanted):
                part.source.report(part.own_names[name], wanted[name], self._notices)
        for name in [name for name, kind in wanted.items() if kind in (Kind.NUMBER, Kind.DATE)]:
            self.kind(name)
            found = [settled[name] for settled in reversed(self._styles) if name in settled]
            for remark in dict(remark for style in found for remark in style.remarks).values():
                self._notices.note("number_style", f"In {quoted(name)}, {remark}.")
            for doubt in found[0].doubts if found else ():
                self._notices.warn("doubtful_values", f"In {quoted(name)}, {doubt}.")
            files = {part.source.kinds.get(part.own_names.get(name, "")): part.source.label for part in self._parts}
            if wanted[name] == Kind.NUMBER and {Kind.TEXT, Kind.NUMBER} <= files.keys():
                self._notices.warn(
                    "mixed_types",
                    f"{quoted(name)} is text in {format_path(files[Kind.TEXT])} and numbers in "
                    f"{format_path(files[Kind.NUMBER])}, and is read as numbers. "
                    "If they are codes, pass --categorical.",
                )

    def question_padding(self, name: str) -> None:
        """For keys that are never listed, such as clusters: warn if one file writes 01 where another has 1."""
        texts = {file.label: file.evidence[own_names[name]] for file, own_names in self._texts if name in own_names}
        padded = {label: evidence.leading_zero for label, evidence in texts.items() if evidence.leading_zero}
        for label, code in list(padded.items())[:1]:
            for source, own in ((part.source, part.own_names.get(name, "")) for part in self._parts):
                short = source.label not in texts or texts[source.label].shortest < len(code)
                if short and source.label not in padded and source.kinds.get(own) == Kind.NUMBER:
                    self._notices.warn(
                        "padded_codes",
                        f"{quoted(name)} has codes such as {quoted(code)} in {format_path(label)}, but no leading "
                        f"zeros in {format_path(source.label)}, so they do not match. Write them in one way.",
                    )
                    return

    @cached_property
    def category_orders(self) -> dict[str, list[str]]:
        """The levels of each pandas, polars or Arrow category in its own order, from the first file that has one."""
        orders: dict[str, list[str]] = {}
        for part in self._parts:
            with part.stamp.reading():
                own_orders = part.source.category_orders()
            orders = {name: own_orders[own] for name, own in part.own_names.items() if own in own_orders} | orders
        return orders

    def reading_choices(self) -> dict[str, Any]:
        """Each reading option as it was given or detected, and under `flagged` the names of those that were given.

        None stands where nothing settled an option, or where files or columns differ. A detected `skip_rows` counts
        only the lines that hold anything.
        """
        found = {
            name: {file.choices[name] for file, _ in self._texts}
            for name in ("delimiter", "encoding", "skip_rows", "header")
        }
        found["decimal"] = {style.decimal for settled in self._styles for style in settled.values() if style.proven}
        choices: dict[str, Any] = {name: values.pop() if len(values) == 1 else None for name, values in found.items()}
        given = {name: value for name in found if (value := getattr(self._options, name)) is not None}
        given |= {name: tokens for name in ("na", "not_na") if (tokens := marker_texts(getattr(self._options, name)))}
        given |= {} if self._options.labels is None else {"labels": self._options.labels}
        return choices | {"na": [], "not_na": []} | given | {"flagged": sorted(given)}


def path_arguments(data: object) -> list[str] | None:
    """The paths that `data` gives, or None if it is a data frame."""
    items = data if isinstance(data, list | tuple) else [data]
    found = [os.fspath(item) for item in items if isinstance(item, str | os.PathLike)]
    return found if len(found) == len(items) else None
