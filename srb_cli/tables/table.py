"""One table from many files, with columns matched by name."""

from __future__ import annotations

import os
from collections.abc import Collection, Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, cast

from srb_cli.common.deferred import pl
from srb_cli.common.errors import InputError, format_path, quoted
from srb_cli.common.notices import Notices
from srb_cli.common.options import ReadOptions
from srb_cli.engine.base import Engine
from srb_cli.tables import names
from srb_cli.tables.columns import Batch, Kind, Piece, Source, Wanted
from srb_cli.tables.parts import Part, TablePiece, find_parts, open_parts
from srb_cli.tables.stamps import Stamp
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
        self.files: list[str] = []
        if (arguments := path_arguments(data)) is None:
            from srb_cli.tables.formats.frames import open_frames

            frames = open_frames(data, options, engine.workplace, notices)
            self._sources: dict[Part, Source] = {Part(frame.label, Stamp(frame.label)): frame for frame in frames}
        else:
            parts = find_parts(arguments, engine.workplace.scratch, notices)
            self.files = list(dict.fromkeys(part.name for part in parts))
            self._sources = open_parts(parts, options, engine.workplace, notices)
        self.kinds: dict[str, Kind] = {}
        self.non_predictors: dict[str, str] = {}
        # Columns that a file declares to be categorical.
        self.categories: set[str] = set()
        self._unreadable: dict[str, str] = {}
        for part, source in self._sources.items():
            self._merge_columns(part, source)
        self.kinds |= {name: Kind.TEXT for name in self.categories if self.kinds[name] in (Kind.NUMBER, Kind.DATE)}
        self._add_partition_columns()
        self._texts = [
            (cast("TextFile", source), part.own_names) for part, source in self._sources.items() if source.inferred
        ]
        self.inferred = len(self._texts) == len(self._sources)
        self._settle_styles()
        engine.check_files([source.path for source in self._sources.values() if source.path])

    def _merge_columns(self, part: Part, source: Source) -> None:
        """Merge a source's columns into the table's, and record its own name for each."""
        for name in [name for name in part.schema if not names.matches(name, self.kinds)]:
            from srb_cli.tables.formats.arrow import arrow_kind

            self.kinds[name] = arrow_kind(part.schema[name])
        unclaimed = self.kinds.keys() - source.kinds.keys()
        for own, kind in source.kinds.items():
            # The files of a Delta table may also hold columns of bookkeeping, such as row ids.
            if part.schema and not names.matches(own, part.schema):
                continue
            found = names.matches(own, unclaimed)
            name = found[0] if len(found) == 1 and found[0] not in part.own_names else own
            part.own_names[name] = own
            self.kinds[name] = min(self.kinds.get(name, kind), kind, key=PRECEDENCE.index)
            if own in source.non_predictors:
                self.non_predictors[name] = source.non_predictors[own]
            if own in source.unreadable:
                self._unreadable[name] = f"Column {quoted(name)} of {source.label} {source.unreadable[own]}"
            if own in source.categories:
                self.categories.add(name)

    def _settle_styles(self) -> None:
        evidence = [
            styles.FileEvidence(
                file.delimiter, {name: file.evidence[own] for name, own in own_names.items()}, file.from_workbook
            )
            for file, own_names in self._texts
        ]
        self._styles = styles.settle(evidence, self._options.decimal)
        for (file, own_names), settled in zip(self._texts, self._styles, strict=True):
            file.adopt({own_names[name]: style for name, style in settled.items()})

    def _add_partition_columns(self) -> None:
        """Add the columns of `key=value` folders. They go first, as the last column is the default response."""
        added, partitions = {}, [part.partition for part in self._sources]
        for name in dict.fromkeys(name for partition in partitions for name in partition):
            values = cells.present([partition.get(name, "") for partition in partitions], self._markers)
            if name not in self.kinds:
                kind = cells.infer_kind(values)
                added[name] = Kind.TEXT if kind == Kind.NUMBER and not cells.all_plain(values) else kind
                if len(self._sources) == 1:
                    self.non_predictors[name] = "part of the file's path"
        self.kinds = added | self.kinds

    def resolve(self, name: str, role: str) -> str:
        return names.resolve(name, self.kinds, role)

    def resolve_all(self, lists: Sequence[str], role: str) -> list[str]:
        """The columns that some options name. Each item is one name, or names with commas between."""
        items = [[item] if names.matches(item, self.kinds) else item.split(",") for item in lists]
        return list(dict.fromkeys(self.resolve(name, role) for item in items for name in item if name.strip()))

    def kind(self, name: str) -> Kind:
        """A column's kind. If the sample has no value in it, the files are searched for its first values."""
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
            raise InputError(f"{self._unreadable[name]}, or leave the column out.")

    def has_words(self, name: str) -> bool:
        """Whether the first rows of some text file have words in this column of numbers."""
        return any(
            file.evidence[own].has_words or file.kinds[own] == Kind.TEXT
            for file, own_names in self._texts
            if (own := own_names.get(name))
        )

    def head(self, wanted: Wanted, rows: int) -> dict[str, list[Any]]:
        """Exactly the first `rows` rows, so that decisions made from them do not depend on the size of pieces."""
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
        """Split the table. `width` is how many numbers the caller will make of a row, if more than it reads."""
        for name in wanted:
            self._require_readable(name)
        pieces: list[Piece] = []
        piece_bytes, width = self._engine.workplace.piece_bytes, max(width, len(wanted), 1)
        for part, source in self._sources.items():
            with part.stamp.reading():
                own = source.pieces(width, piece_bytes, self._engine.map)
            for name in wanted if own else ():
                if name not in part.own_names and name not in part.partition:
                    raise InputError(
                        f"{format_path(source.label)} has no column {quoted(name)}, which other files have. "
                        "Leave that file out, or the column with --exclude."
                    )
            pieces += [TablePiece(piece, part, self._markers, source.path) for piece in own]
        return pieces

    def note_styles(self, wanted: Wanted) -> None:
        """Tell the user of each guess that is made in reading these columns."""
        for part, source in self._sources.items():
            for name in filter(part.own_names.__contains__, wanted):
                source.report(part.own_names[name], wanted[name], self._notices)
        for name in [name for name, kind in wanted.items() if kind in (Kind.NUMBER, Kind.DATE)]:
            self.kind(name)
            found = [settled[name] for settled in reversed(self._styles) if name in settled]
            for note in dict(note for style in found for note in style.notes).values():
                self._notices.note("number_style", f"In {quoted(name)}, {note}.")
            for warning in found[0].warnings if found else ():
                self._notices.warn("doubtful_values", f"In {quoted(name)}, {warning}.")
            files = {kind: label for label, kind in self._kinds_by_file(name).items()}
            if wanted[name] == Kind.NUMBER and {Kind.TEXT, Kind.NUMBER} <= files.keys():
                self._notices.warn(
                    "mixed_types",
                    f"{quoted(name)} is text in {format_path(files[Kind.TEXT])} and numbers in "
                    f"{format_path(files[Kind.NUMBER])}, and is read as numbers. "
                    "If they are codes, pass --categorical.",
                )

    def check_weights(self, used: Collection[str]) -> None:
        """Warn of a column that a file declares to be its weights, unless it is among those `used` as such."""
        for part, source in self._sources.items():
            for name in [name for name, own in part.own_names.items() if own == source.weights and name not in used]:
                self._notices.warn(
                    "declared_weights",
                    f"{format_path(source.label)} is weighted by {quoted(name)} (WEIGHT BY), but this fit is not. To "
                    f"count each row that many times, as SPSS does, pass --counts {quoted(name)}; see also --weights.",
                )

    def _kinds_by_file(self, name: str) -> dict[str, Kind | None]:
        return {source.label: source.kinds.get(part.own_names.get(name, "")) for part, source in self._sources.items()}

    def check_leading_zeros(self, name: str) -> None:
        """For keys that are never listed, such as clusters: warn if one file writes 01 where another has 1."""
        texts = {file.label: file.evidence[own_names[name]] for file, own_names in self._texts if name in own_names}
        padded = {label: evidence.leading_zero for label, evidence in texts.items() if evidence.leading_zero}
        for label, code in list(padded.items())[:1]:
            for other, kind in self._kinds_by_file(name).items():
                short = other not in texts or texts[other].shortest < len(code)
                if short and other not in padded and kind == Kind.NUMBER:
                    self._notices.warn(
                        "padded_codes",
                        f"{quoted(name)} has codes such as {quoted(code)} in {format_path(label)}, but no leading "
                        f"zeros in {format_path(other)}, so they do not match. Write them in one way.",
                    )
                    return

    @cached_property
    def category_orders(self) -> dict[str, list[str]]:
        """The levels of each pandas, polars or Arrow category in its own order, from the first file that has one."""
        orders: dict[str, list[str]] = {}
        for part, source in self._sources.items():
            with part.stamp.reading():
                own_orders = source.category_orders()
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
