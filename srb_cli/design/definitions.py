"""`--define`: columns that are computed from the same row's values, and then serve as any other column does."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np

from srb_cli.common import limits
from srb_cli.common.deferred import pl
from srb_cli.common.errors import InputError, quoted
from srb_cli.common.notices import Notices
from srb_cli.common.options import ReadOptions, require
from srb_cli.design.keys import crossed
from srb_cli.design.survey import SurveyDesign
from srb_cli.design.variables import Variables
from srb_cli.engine.base import Engine
from srb_cli.formula.computed import either
from srb_cli.formula.expressions import Expression, from_node
from srb_cli.formula.grouping import all_levels, makes_levels
from srb_cli.formula.learning import next_to_learn
from srb_cli.formula.syntax import parse
from srb_cli.formula.tokens import tokenize
from srb_cli.formula.trees import Tree, replaced, subtrees
from srb_cli.tables import names
from srb_cli.tables.columns import Batch, Coded, Kind, Piece, Wanted
from srb_cli.tables.table import Table

FLAG = "--define"
DEFINITION = re.compile(r"\s*(?:`((?:[^`]|``)+)`|([^=`<>!\s][^=`<>!]*?))\s*=(?!=)(.*\S.*)", re.S)
# The operation of `--cluster a^b`, which no expression can name.
CROSSED = "crossed"


@dataclass
class WrappedPiece(Piece):
    """A table's piece, for a subclass that changes what is read from it."""

    piece: Any

    def __post_init__(self) -> None:
        piece = self.piece
        self.rows, self.columnar, self.excerpt = piece.rows, piece.columnar, piece.excerpt
        self.label, self.path, self.stamp = piece.label, piece.path, piece.stamp


@dataclass
class _DefinedPiece(WrappedPiece):
    definitions: dict[str, Expression]
    source_kinds: dict[str, Kind]

    def read(self, wanted: Wanted, limit: int | None = None) -> Batch:
        """One reading serves all, unless a column is wanted as one kind and computed with as another."""
        defined = {name: self.definitions[name] for name in wanted if name in self.definitions}
        plain = {name: kind for name, kind in wanted.items() if name not in defined}
        uses = [self._uses(each, wanted[name]) for name, each in defined.items()]
        first = {source: kind for use in uses for source, kind in use.items()} | plain
        batch = self.piece.read(first, limit)
        columns, values = {name: batch.columns[name] for name in plain}, Variables(batch)
        for (name, expression), use in zip(defined.items(), uses, strict=True):
            own = values if use.items() <= first.items() else Variables(self.piece.read(use, limit))
            columns[name] = _column(name, expression, wanted[name], own)
        return Batch(batch.height, columns)

    def _uses(self, expression: Expression, kind: Kind) -> dict[str, Kind]:
        """A column that is only renamed or crossed is read as the result is, so that a code such as 007 stays whole."""
        parts = _parts(expression)
        computed = {source: self.source_kinds[source] for part in parts if not part.bare for source in part.names}
        return {part.bare: kind for part in parts if part.bare} | computed


def _parts(expression: Expression) -> list[Expression]:
    """The expressions that are crossed, or else this one alone."""
    trees = expression.tree[1:] if expression.tree[0] == CROSSED else [expression.tree]
    return [Expression.of_tree(expression.text, tree) for tree in trees]


def _column(name: str, expression: Expression, kind: Kind, values: Variables) -> Any:
    """A defined column as a file's reader would give it. An undefined value, such as log(-1), is missing, as in R."""
    if expression.bare:
        return values.batch.columns[expression.bare]
    if expression.tree[0] == CROSSED:
        # The keys are cut to the whole numbers that a float holds.
        keys = (crossed(map(values.keys, _parts(expression))) >> 11).astype(np.int64)
        missing = either(rows for part in _parts(expression) for _, rows in values.lacking(part))
        return keys if missing is None else pl.Series(name, keys).scatter(np.flatnonzero(missing), None)
    computed = values.computed(expression.tree)
    if computed.labels is not None or (kind == Kind.TEXT and computed.truth):
        require(kind in (Kind.TEXT, Kind.RAW), f"{FLAG} makes {quoted(name)} text, and the model needs numbers there.")
        coded = values.coded(expression)
        return Coded(coded.codes.astype(np.min_scalar_type(len(coded.labels))), coded.labels)
    if computed.truth and kind != Kind.NUMBER:
        return pl.Series(name, computed.values, nan_to_null=True).cast(pl.Boolean)
    return computed.values


class DefinedTable(Table):
    """A table with the columns of `--define`, and with those that a saved model was fitted with.

    A definition may use the ones before it, and may replace a column of the file.
    """

    # The survey design of all rows, where this table gives only some of them.
    whole_survey: SurveyDesign | None = None

    def __init__(
        self, data: object, options: ReadOptions, engine: Engine, notices: Notices, saved: Mapping[str, Any] = {}
    ) -> None:
        super().__init__(data, options, engine, notices)
        # Each definition as it was written, and with the earlier ones written out: in the files' own columns alone.
        self._written: dict[str, Expression] = {}
        self._definitions: dict[str, Expression] = {}
        self._source_kinds: dict[str, Kind] = {}
        # For each saved definition that this table cannot serve, the column that it lacks.
        self._lacking: dict[str, str] = {}
        given = _split(options.define)
        stored, self._saved_kinds = _read_saved(saved)
        # What is given here comes first, since it may supply a column that the saved ones need, unless it needs them.
        later = set(stored)
        for name, text in given.items():
            if name in later or any(names.matches(token.text, later) for token in tokenize(text, FLAG)):
                later.add(name)
            else:
                self._define(name, self._parse(name, text))
        for name in [*stored, *(name for name in given if name in later and name not in stored)]:
            if name in given:
                self._define(name, self._parse(name, given[name]))
            else:
                self._restore(name, stored[name])

    def _parse(self, name: str, text: str) -> Expression:
        expression = from_node(parse(tokenize(text, FLAG), FLAG), FLAG, lambda each: self.resolve(each, FLAG))
        try:
            if call := next(next_to_learn(expression.tree), None):
                raise InputError(
                    f"{FLAG} computes each row from that row alone, and {call[0]}() in {quoted(name)} would need all "
                    "rows. Give the numbers, breaks or levels themselves, or write the call in the formula."
                )
            # Wrong arguments show on no rows as well as on any.
            return Expression.from_document(expression.to_document())
        except InputError as error:
            raise InputError(str(error).replace("--formula", FLAG)) from None

    def _restore(self, name: str, expression: Expression) -> None:
        found = {source: names.matches(source, self.kinds) for source in expression.names}
        if not (absent := [source for source, own in found.items() if not own]):
            renaming: dict[Tree, Tree] = {("name", source): ("name", own[0]) for source, own in found.items()}
            self._define(name, Expression.of_tree(expression.text, replaced(expression.tree, renaming)))
        elif names.matches(name, self.kinds) and not names.matches(name, self._saved_kinds):
            self._notices.note(
                "definition_unused",
                f"The table lacks {quoted(absent[0])}, from which the fit made {quoted(name)}, so its own column of "
                "that name is used.",
            )
        else:
            self._lacking[name] = self._lacking.get(absent[0], absent[0])
            self.kinds = {own: kind for own, kind in self.kinds.items() if not names.matches(name, [own])}

    def _define(self, name: str, written: Expression) -> None:
        for source in set(written.names) - self._definitions.keys():
            kind = next((self._saved_kinds[each] for each in names.matches(source, self._saved_kinds)), None)
            kind = kind or self.kind(source)
            require(kind != Kind.NESTED, f"Column {quoted(source)} holds nested or unusual values. Flatten it.")
            self._source_kinds[source] = Kind.NUMBER if kind == Kind.EMPTY else kind
        tree = replaced(written.tree, {("name", earlier): each.tree for earlier, each in self._definitions.items()})
        too_long = next(islice(subtrees(tree), limits.EXPRESSION_CHARACTERS, None), None)
        require(not too_long, f"{FLAG} {quoted(name)} is too long with the earlier definitions written out.")
        expression = Expression.of_tree(written.text, tree)
        kind = Kind.TEXT if tree[0] == CROSSED else expression.kind(self._source_kinds)
        self._written[name], self._definitions[name] = written, expression
        # New columns go first, as the last column is the default response.
        self.kinds = ({} if name in self.kinds else {name: kind}) | self.kinds
        self.kinds[name] = Kind.NUMBER if kind == Kind.EMPTY else kind
        self.non_predictors.pop(name, None)
        if kind == Kind.TEXT:
            self.categories.add(name)

    def cross(self, parts: list[str]) -> str:
        """Define a column that tells the combinations of these columns apart, and return its name."""
        if (name := "^".join(parts)) not in self.kinds:
            self._define(name, Expression.of_tree(name, (CROSSED, *(("name", part) for part in parts))))
            self.non_predictors[name] = "combinations of clusters"
        return name

    def resolve(self, name: str, role: str) -> str:
        for lacking in names.matches(name, self._lacking):
            raise InputError(
                f"There is no column {quoted(self._lacking[lacking])}, from which the fit made {quoted(name)} "
                f"({role}). Add it to the table, or give {FLAG} anew."
            )
        return super().resolve(name, role)

    def kind(self, name: str) -> Kind:
        return self.kinds[name] if name in self._definitions else super().kind(name)

    def sources(self, name: str) -> tuple[str, ...]:
        """The files' columns that a column is made from: itself, unless it is defined."""
        return self._definitions[name].names if name in self._definitions else (name,)

    def related(self, columns: Collection[str]) -> set[str]:
        """These columns, those that they are made from, and all others that are made from any of those."""
        sources = {source for name in columns for source in self.sources(name)}
        return {*columns, *(name for name in self.kinds if sources.intersection(self.sources(name)))}

    def level_maker(self, name: str | None) -> Tree | None:
        """The call, such as cut(), that gives a defined column its levels and their order."""
        tree = self._definitions[name].tree if name in self._definitions else None
        return tree if tree and makes_levels(tree) else None

    @cached_property
    def category_orders(self) -> dict[str, list[str]]:
        orders = {name: order for name, order in super().category_orders.items() if name not in self._definitions}
        trees = {name: self.level_maker(name) for name in self._definitions}
        return orders | {name: all_levels(tree, ()) for name, tree in trees.items() if tree and tree[0] != "relevel"}

    def _stored(self, wanted: Wanted) -> dict[str, Kind]:
        defined = wanted.keys() & self._definitions.keys()
        sources = {source: self._source_kinds[source] for name in sorted(defined) for source in self.sources(name)}
        return sources | {name: kind for name, kind in wanted.items() if name not in defined}

    def pieces(self, wanted: Wanted, width: int = 0) -> list[Piece]:
        pieces = super().pieces(self._stored(wanted), width)
        if not self._definitions:
            return pieces
        return [_DefinedPiece(piece, self._definitions, self._source_kinds) for piece in pieces]

    def note_styles(self, wanted: Wanted) -> None:
        super().note_styles(self._stored(wanted))

    def saved_definitions(self) -> dict[str, Any]:
        """What a model file keeps, for the `saved` of a later table. Empty if nothing is defined."""
        columns = {
            name: list(each.names) if each.tree[0] == CROSSED else each.to_document()
            for name, each in self._written.items()
        }
        return {"definitions": columns, "source_kinds": self._source_kinds} if columns else {}


def _split(texts: Collection[str]) -> dict[str, str]:
    """Each definition's expression, by its name."""
    found: dict[str, str] = {}
    for text in texts:
        if not (match := DEFINITION.fullmatch(text)):
            raise InputError(f"{FLAG} {quoted(text)} needs a name, = and an expression, as in 'bmi = kg / metres^2'.")
        name = match[2] or match[1].replace("``", "`")
        require(name not in found, f"{FLAG} gives {quoted(name)} twice. Keep one, or give the second another name.")
        found[name] = match[3]
    return found


def _read_saved(saved: Mapping[str, Any]) -> tuple[dict[str, Expression], dict[str, Kind]]:
    try:
        definitions = {
            name: Expression.of_tree(name, (CROSSED, *(("name", str(part)) for part in each)))
            if isinstance(each, list)
            else Expression.from_document(each)
            for name, each in saved.get("definitions", {}).items()
        }
        return definitions, {name: Kind(kind) for name, kind in saved.get("source_kinds", {}).items()}
    except (TypeError, ValueError, AttributeError, LookupError, InputError):
        raise InputError("The model's definitions are damaged. Fit it again with --save.") from None
