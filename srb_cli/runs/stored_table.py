"""A table that is read once for many models. The engine keeps its columns, with each piece's rows sorted by group."""

from __future__ import annotations

import io
from collections import defaultdict
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from srb_cli.common import limits
from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.common.deferred import pl
from srb_cli.common.errors import InputError, counted, listed
from srb_cli.common.notices import Notices
from srb_cli.design.first_pass import rows_used
from srb_cli.design.levels import settle_levels
from srb_cli.design.loading import Selection
from srb_cli.design.specification import Specification
from srb_cli.design.values import label_texts
from srb_cli.design.variables import Variables
from srb_cli.engine.base import Chunk, Handle
from srb_cli.formula.expressions import Expression, Variable
from srb_cli.postfit.holdout import SplitTable
from srb_cli.postfit.new_rows import Reader, take
from srb_cli.tables import words
from srb_cli.tables.columns import Batch, Coded, Kind, Piece, Wanted

# The chunk's key for its rows' positions in the piece, which it has only if they are sorted or some are left out.
POSITIONS = "positions"
# A group's rows from several pieces are joined up to this many, since every pass pays for each chunk.
JOINED_ROWS = 250_000
FEW_LABELS = 4096


class Form(NamedTuple):
    """How a column lies in a chunk: as numbers, or as codes whose labels are here or, if many, in the chunk too."""

    dtype: str
    labels: list[str | None] | None = None
    markers: tuple[str, ...] = ()
    # Whether the labels are a polars series in the chunk, and whether the reader gave that series uncoded.
    packed: bool = False
    uncoded: bool = False


class Span(NamedTuple):
    """The rows of one group in one chunk."""

    labels: tuple[str | None, ...]
    start: int
    stop: int
    # For each model, a checksum of which of these rows it can use.
    checksums: tuple[int, ...]


class Contents(NamedTuple):
    height: int
    forms: dict[str, Form]
    spans: list[Span]
    # The rows that some models could use, and that --same-rows leaves out.
    unshared: int


def _key(name: str, kind: Kind) -> str:
    return f"{kind} {name}"


@structure
class _Sorter:
    """Turns a piece into the chunk that is stored."""

    reader: Reader
    by: list[str]
    specifications: Sequence[Specification]
    same_rows: bool

    def __call__(self, piece: Piece) -> tuple[Chunk, Contents]:
        batch = self.reader.read(piece)[0]

        def values(wanted: Wanted) -> Variables:
            return Variables(Batch(batch.height, {name: batch.columns[_key(name, wanted[name])] for name in wanted}))

        compared = self.specifications if self.specifications[1:] else ()
        with np.errstate(all="ignore"):
            usable = np.array([rows_used(each, values(each.wanted)) for each in compared], bool)
        usable = usable.reshape(len(compared), batch.height)
        kept = usable.all(axis=0) if self.same_rows else np.ones(batch.height, bool)
        unshared = int(np.count_nonzero(usable.any(axis=0) & ~kept))
        if self.by and (first := self.specifications[0]).where is not None:
            from srb_cli.formula.row_filter import passing_rows

            # A group that --where leaves out is then no group at all.
            kept &= passing_rows(first.where, first.where_columns, values(first.wanted).batch)
        rows, labels, starts = self._sort(values(dict.fromkeys(self.by, Kind.TEXT)), np.flatnonzero(kept))
        chunk, forms = Chunk(), {}
        if moved := bool(self.by) or len(rows) < batch.height:
            chunk[POSITIONS] = rows.astype(np.uint32)
        for key, column in batch.columns.items():
            array, forms[key] = _pack(column, self.reader.columns[key][1], chunk, key)
            chunk[key] = array.take(rows) if moved else array
        salts = np.random.PCG64(0).random_raw(len(rows) if compared else 0)
        sums: list[list[int]] = [
            np.add.reduceat(salts * each[rows], starts).tolist() if starts else [] for each in usable
        ]
        ends = [*starts[1:], len(rows)]
        spans = [
            Span(labels[index], start, ends[index], tuple(each[index] for each in sums))
            for index, start in enumerate(starts)
        ]
        return chunk, Contents(batch.height, forms, spans, unshared)

    def _sort(self, values: Variables, rows: Array) -> tuple[Array, list[tuple[str | None, ...]], list[int]]:
        """The rows in the order of their groups, with each group's labels and its first index among them."""
        if not (self.by and len(rows)):
            return rows, [()], [0] * bool(len(rows))
        columns = [values.levels(Expression.of_name(name)) for name in self.by]
        groups: Array = np.zeros(len(rows), np.int64)
        for column in columns:
            if groups.max() > limits.GROUPS:
                groups = np.unique(groups, return_inverse=True)[1]
            groups = groups * len(column.labels) + column.codes.take(rows)
        # Small integers are sorted by counting, which is several times as fast.
        order = np.argsort(groups.astype(np.min_scalar_type(groups.max())), kind="stable")
        rows, starts = rows.take(order), np.flatnonzero(np.diff(groups.take(order), prepend=-1))
        if len(starts) > limits.GROUPS:
            raise _too_many_groups(self.by)
        texts = [np.array(label_texts(each.labels), object).take(each.codes[rows[starts]]) for each in columns]
        return rows, list(zip(*texts, strict=True)), starts.tolist()


def _too_many_groups(by: list[str]) -> InputError:
    return InputError(
        f"--by {listed(by)} makes more groups than the limit of {limits.GROUPS:,}. For a number, make bands with "
        "--define and cut()."
    )


def _pack(column: Any, kind: Kind, chunk: Chunk, key: str) -> tuple[Array, Form]:
    """A column as one array, and its form. Labels that are no short list of texts are put into the chunk."""
    if not isinstance(column, np.ndarray | Coded) and kind == Kind.NUMBER:
        column = column.cast(pl.Float64).to_numpy()
    if isinstance(column, np.ndarray):
        return column, Form(column.dtype.str)
    coded = column if isinstance(column, Coded) else words.encode(column)
    labels = coded.labels
    if isinstance(labels, list) or (labels.dtype == pl.String and len(labels) <= FEW_LABELS):
        return coded.codes, Form("codes", label_texts(labels), coded.markers)
    labels.to_frame().write_ipc(packed := io.BytesIO())
    chunk[f"labels of {key}"] = np.frombuffer(packed.getbuffer(), np.uint8)
    return coded.codes, Form("packed", None, coded.markers, packed=True, uncoded=coded is not column)


def _unpack(key: str, parts: list[tuple[Chunk, Form, Array | slice]]) -> Any:
    """Some rows of several chunks as one column. The chunks' forms have one `dtype`."""
    arrays, (chunk, form, _) = [chunk[key][rows] for chunk, _, rows in parts], parts[0]
    if form.packed:
        labels, codes = pl.read_ipc(chunk[f"labels of {key}"].tobytes()).to_series(), arrays[0]
        if form.uncoded:
            return labels.gather(codes)
        if len(codes) < len(labels):
            used, codes = np.unique(codes, return_inverse=True)
            labels = labels.gather(used)
        return Coded(codes, labels, form.markers)
    if form.labels is None:
        return np.concatenate(arrays) if parts[1:] else arrays[0]
    forms, texts = [form for _, form, _ in parts], form.labels
    if any(each.labels != texts for each in forms):
        texts = list(dict.fromkeys(label for each in forms for label in each.labels or ()))
        indices, dtype = {label: index for index, label in enumerate(texts)}, np.min_scalar_type(len(texts))
        recodes = [np.array([indices[label] for label in each.labels or ()], dtype) for each in forms]
        arrays = list(map(np.take, recodes, arrays))
    return Coded(np.concatenate(arrays), texts, tuple({marker: 0 for each in forms for marker in each.markers}))


class _Part(NamedTuple):
    """What one stored piece gives to a group."""

    piece: Any
    handle: Handle
    height: int
    forms: dict[str, Form]
    # Several only if the piece spells the group in several ways.
    spans: list[Span]

    @property
    def rows(self) -> int:
        return sum(span.stop - span.start for span in self.spans)

    @property
    def shape(self) -> object:
        """Parts can be joined if this is equal: they are of one file, kept in one place and in the same forms."""
        alone = any(form.packed for form in self.forms.values())
        return self.piece.label, self.handle.place, id(self.piece) * alone, [each.dtype for each in self.forms.values()]


@dataclass
class _StoredPiece(Selection):
    parts: list[_Part]
    sorter: _Sorter

    def __post_init__(self) -> None:
        first = self.parts[0]
        self.label, self.stamp, self.path, self.handle = first.piece.label, first.piece.stamp, None, first.handle
        self.rows = sum(part.rows for part in self.parts)
        others = sum(part.height for part in self.parts) - self.rows
        self.omitted = {"where" if self.sorter.by else "same_rows": others}

    def _open(self, part: _Part) -> tuple[Chunk, Array | slice]:
        """A chunk and the group's rows in it. Where a cluster has not brought the chunk, its piece is read again."""
        chunk = part.handle.open() or self.sorter(part.piece)[0]
        if not part.spans[1:]:
            return chunk, slice(*part.spans[0][1:3]) if part.spans else slice(0)
        rows = np.concatenate([np.arange(span.start, span.stop) for span in part.spans])
        return chunk, rows[np.argsort(chunk[POSITIONS][rows])]

    def _positions(self, part: _Part) -> Array:
        chunk, rows = self._open(part)
        return chunk[POSITIONS][rows] if POSITIONS in chunk else np.arange(part.rows, dtype=np.uint32)

    def positions(self) -> Array:
        starts = np.cumsum([0, *(part.height for part in self.parts)]).astype(np.uint32)
        return np.concatenate([self._positions(part) + start for part, start in zip(self.parts, starts, strict=False)])

    def read(self, wanted: Wanted, limit: int | None = None) -> Batch:
        parts = [part for part in self.parts if part.spans] or self.parts[:1]
        opened, columns = [(part, *self._open(part)) for part in parts], {}
        for name, kind in wanted.items():
            if (key := _key(name, kind)) in parts[0].forms:
                columns[name] = _unpack(key, [(chunk, part.forms[key], rows) for part, chunk, rows in opened])
            else:
                # A step after the fit may want a column as another kind than the fit did.
                batches = [take(part.piece.read({name: kind}), self._positions(part)) for part in parts]
                columns[name] = pl.concat([batch.series(name) for batch in batches])
        return Batch(self.rows, columns)


@structure
class Group:
    by: dict[str, str]
    # By the index of a piece.
    spans: dict[int, list[Span]]

    @cached_property
    def rows(self) -> int:
        return sum(span.stop - span.start for spans in self.spans.values() for span in spans)

    def checksums(self, model: int) -> list[int]:
        """Equal for two models if they can use the same rows of this group."""
        return [span.checksums[model] for spans in self.spans.values() for span in spans if span.checksums]


class StoredTable(SplitTable):
    """Each model takes its own `view`, of which `store` and `of_group` then make one that no longer reads the files."""

    _group: list[Piece] | None = None

    def view(self) -> StoredTable:
        """A table of the same files, in which a model may add columns or change their kinds."""
        view = copy(self)
        view.kinds = dict(self.kinds)
        return view

    def store(
        self, specifications: Sequence[Specification], by: list[str], same_rows: bool, notices: Notices
    ) -> StoredRows:
        """Read all the columns that these models need. This view must have every one of them."""
        pairs = [
            *(pair for each in specifications for pair in each.wanted.items()),
            *((name, Kind.TEXT) for name in by),
        ]
        sorter = _Sorter(Reader({_key(*pair): pair for pair in pairs}, None, {}, None), by, specifications, same_rows)
        pieces = sorter.reader.pieces(self, len(specifications[0].predictors.dense_terms))
        size = 8 * len(sorter.reader.columns) * sum(piece.rows for piece in pieces)
        self._engine.expect(size, False)
        store = self._engine.new_store()
        contents = store.load(sorter, pieces)
        parts = [
            _Part(piece, store.handle(index), each.height, each.forms, [])
            for index, (piece, each) in enumerate(zip(pieces, contents, strict=True))
        ]
        if unshared := sum(each.unshared for each in contents):
            notices.note(
                "same_rows", f"--same-rows leaves out {counted(unshared, 'row')} that only some models can use."
            )
        return StoredRows(sorter, parts, self._groups(by, contents, notices), size)

    def _groups(self, by: list[str], contents: list[Contents], notices: Notices) -> list[Group]:
        """In the order of their levels, which are merged and named as a predictor's are."""
        spans = [(index, span) for index, each in enumerate(contents) for span in each.spans]
        if len({span.labels for _, span in spans}) > limits.GROUPS:
            raise _too_many_groups(by)
        levels, codes = [], []
        for column, name in enumerate(by):
            labels, variable = [span.labels[column] for _, span in spans], Variable(Expression.of_name(name), True)
            levels.append(
                settle_levels(variable, [(labels, np.ones(len(labels)))], True, notices, self.level_maker(name))
            )
            codes.append(levels[-1].recode(labels).tolist())
        found: dict[tuple[int, ...], dict[int, list[Span]]] = defaultdict(lambda: defaultdict(list))
        for number, (index, span) in enumerate(spans):
            found[tuple(each[number] for each in codes)][index].append(span)
        groups = {
            key: Group({name: own.labels[code] for name, own, code in zip(by, levels, key, strict=True)}, found[key])
            for key in sorted(found)
            if -1 not in key
        }
        if lost := sum(Group({}, found[key]).rows for key in found.keys() - groups.keys()):
            notices.note("no_group", f"{counted(lost, 'row')} with a missing value in {listed(by)} went into no model.")
        return list(groups.values())

    def of_group(self, pieces: list[Piece]) -> StoredTable:
        view = self.view()
        view._group = pieces
        return view

    def pieces(self, wanted: Wanted, width: int = 0) -> list[Piece]:
        return super().pieces(wanted, width) if self._group is None else self._group


@structure
class StoredRows:
    sorter: _Sorter
    parts: list[_Part]
    groups: list[Group]
    # At most so many bytes are kept.
    size: int

    def pieces(self, group: Group) -> list[Piece]:
        """They cover all rows of the table, and give the group's alone."""
        runs: list[list[_Part]] = []
        shape, rows, height = None, 0, 0
        for index, part in enumerate(self.parts):
            part = part._replace(spans=group.spans.get(index, []))
            rows, height = rows + part.rows, height + part.height
            if shape != (shape := part.shape) or rows > JOINED_ROWS or height >= 2**32 or not self.sorter.by:
                runs.append([])
                rows, height = part.rows, part.height
            runs[-1].append(part)
        return [_StoredPiece(run, self.sorter) for run in runs]
