"""From --of and --at to estimands, and to the pairs of averages that each effect compares."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from functools import partial
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from srb_cli.common.errors import InputError, listed, quoted, suggestion
from srb_cli.design.encoder import Encoder
from srb_cli.design.loading import factor_key
from srb_cli.design.specification import Term, Variable
from srb_cli.design.variables import Variables
from srb_cli.formula.expressions import Tree
from srb_cli.formula.settings import Settings
from srb_cli.formula.trees import LEAVES
from srb_cli.postfit.columns import ColumnValues, Extent, Value, survey
from srb_cli.postfit.effects.slopes import PlainSlopes, Slope
from srb_cli.postfit.estimands import Estimand, OneMore, SetColumns, SetFactor, Shifts
from srb_cli.postfit.groups import band_ends
from srb_cli.postfit.new_rows import Context
from srb_cli.postfit.terms import as_batch, columns_of, names_in, term_design
from srb_cli.tables import names
from srb_cli.tables.columns import Kind

# The operations that make a step function of a number.
STEPS = {"Lt", "LtE", "Gt", "GtE", "Eq", "NotEq", "And", "Or", "Not", "In", "Mod", "FloorDiv", "ifelse", "cut"}
STEPS |= {"factor", "floor", "ceiling", "round", "trunc", "sign", "as.integer"}
MOST_SETTINGS = 5000


class Comparison(NamedTuple):
    variable: str
    level: str | None
    reference: str | None
    # Indices among all the estimands' averages. A slope has no second.
    first: int
    second: int | None

    @property
    def name(self) -> str:
        return self.variable if self.level is None else f"{self.variable}[{self.level}]"


def _jumps(tree: Tree, column: str, inside: bool = False) -> bool:
    if tree[0] in LEAVES:
        return inside and tree == ("name", column)
    return any(_jumps(branch, column, inside or tree[0] in STEPS) for branch in tree[1:])


class Plan:
    def __init__(self, encoder: Encoder, context: Context) -> None:
        self._layout, self._levels, self._kinds = encoder.layout, encoder.levels, encoder.specification.wanted
        self._encoder, self._predictors = encoder, encoder.specification.predictors
        self._survey, self._notices = partial(survey, encoder, context), context.notices
        self._variables = list(dict.fromkeys(each for term in self._predictors.terms for each in term.variables))
        # The encoder adds absorbed effects to the offset.
        offsets = sum(self._predictors.absorbed, self._predictors.offsets)
        self._in_offsets = {name for offset in offsets for name in offset.names}
        self.columns = list(dict.fromkeys(name for each in self._variables for name in each.expression.names))
        self._values = ColumnValues(encoder)
        self.estimands: list[Estimand] = []
        self.comparisons: list[Comparison] = []
        self.settings: list[dict[str, Value]] = []
        # For each setting, its values as they are reported.
        self.shown: list[dict[str, Value]] = []
        # By column, the ends of the band that each of its shown values stands for.
        self.bands: dict[str, dict[Value, tuple[float, float]]] = {}

    def _add(self, estimand: Estimand) -> int:
        """Returns the index of its first average."""
        self.estimands.append(estimand)
        return sum(map(len, self.estimands[:-1]))

    def _resolve(self, name: str, choices: Collection[str], flag: str) -> str:
        if len(found := names.matches(name, choices)) != 1:
            raise InputError(
                f"{flag} names {quoted(name)}, which is no column among the model's predictors. "
                f"{suggestion(name, choices)}"
            )
        return found[0]

    def _uses(self, column: str) -> list[Variable]:
        return [each for each in self._variables if column in each.expression.names]

    def _set(self, settings: list[dict[str, Value]]) -> int:
        columns = settings[0].keys()
        terms = [term for term in self._predictors.terms if names_in(term) & columns]
        if self._in_offsets.isdisjoint(columns) and all(names_in(term) <= columns for term in terms):
            design = term_design(self._encoder, terms, settings)
            if np.isfinite(design).all():
                return self._add(Shifts(columns_of(self._layout, terms), design))
        return self._add(SetColumns(settings))

    def _way(self, column: str) -> str:
        """How a column's effect is found: by its factors' levels, by its own labels, or as a plain or curved slope."""
        uses = self._uses(column)
        if len(uses) == 1 and column not in self._in_offsets:
            if uses[0].categorical and len(uses[0].expression.names) == 1:
                return "factors"
            terms = [term for term in self._predictors.terms if uses[0] in term.variables]
            if uses[0].expression.bare and terms == [Term((uses[0],))]:
                return "plain"
        if self._values.levels.get(column) or self._kinds[column] in (Kind.TEXT, Kind.BOOLEAN):
            return "labels"
        return "factors" if all(each.categorical for each in uses) else "curve"

    def compare(self, lists: Sequence[str], ratio: bool) -> None:
        """Plan the effects of the columns that --of names, or of all."""
        items = [part for item in lists for part in ([item] if names.matches(item, self.columns) else item.split(","))]
        chosen = [self._resolve(item, self.columns, "--of") for item in items if item.strip()] or self.columns
        if not (ways := {column: self._way(column) for column in chosen}):
            raise InputError("The model has no predictors, and so no effects. For its mean, use srb predict --total.")
        needed = ("curve", "labels", "plain") if ratio else ("curve", "labels")
        extents = self._survey([name for name in ways if ways[name] in needed and not self._values.levels.get(name)])
        if ratio:
            # One unit more than 1 would be a value that no row can have.
            ways |= {name: "labels" for name, extent in extents.items() if extent.values == {0, 1}}
        plain = {
            name: self._predictors.dense_terms.index(Term((self._uses(name)[0],)))
            for name in ways
            if ways[name] == "plain"
        }
        if plain and ratio:
            added = np.zeros((len(plain) + 1, self._layout.width))
            added[np.arange(len(plain)) + 1, list(plain.values())] = 1
            start = self._add(Shifts(np.zeros(self._layout.width, bool), added))
        elif plain:
            start = self._add(PlainSlopes(list(plain.values())))
        done: set[Variable] = set()
        for column, way in ways.items():
            if way == "plain":
                index = start + list(plain).index(column)
                self.comparisons.append(Comparison(column, None, None, index + ratio, start if ratio else None))
            elif way == "labels":
                levels = self._values.levels.get(column)
                values = (
                    [self._values.parse(column, each) for each in levels.labels]
                    if levels
                    else self._values.all(column, extents)
                )
                labels = [self._values.label(column, each) for each in values]
                self._contrast(column, labels, self._set([{column: each} for each in values]))
            elif way == "curve":
                self._curve(column, extents[column], ratio)
            for factor in self._uses(column) if way in ("factors", "curve") else ():
                if factor.categorical and factor not in done:
                    done.add(factor)
                    self._factor(factor)
        if not self.comparisons:
            raise InputError(
                f"{listed(ways)} has one level in the rows used, and so no effect. Check --of and --where."
            )

    def _contrast(self, name: str, labels: Sequence[str], start: int) -> None:
        self.comparisons += [
            Comparison(name, label, labels[0], start + index, start) for index, label in enumerate(labels) if index
        ]

    def _factor(self, factor: Variable) -> None:
        labels = self._levels[factor].labels
        terms = [term for term in self._predictors.terms if factor in term.variables]
        estimand: Estimand = SetFactor(factor_key(self._predictors.factors.index(factor)), len(labels))
        if [term.variables for term in terms] == [(factor,)]:
            own = columns_of(self._layout, terms)
            estimand = Shifts(own, np.eye(len(labels), len(own), int(own.argmax())))
        self._contrast(factor.name, labels, self._add(estimand))
        if any(self._uses(name)[1:] for name in factor.expression.names):
            self._notices.note(
                "effects_of_step",
                f"The levels of {quoted(factor.name)} are compared with the other terms in its columns held as they "
                "are. For the whole curve, use --at.",
            )

    def _curve(self, column: str, extent: Extent, ratio: bool) -> None:
        if ratio:
            start = self._add(OneMore(column))
            self.comparisons.append(Comparison(column, None, None, start + 1, start))
            return
        uses = self._uses(column)
        terms = [term for term in self._predictors.terms if any(column in number.names for number in term.numbers)]
        jumping = [each.name for each in uses if not each.categorical and _jumps(each.expression.tree, column)]
        stepped = bool(jumping) or any(each.categorical for each in uses)
        start = self._add(Slope(column, extent.spread, columns_of(self._layout, terms), stepped))
        self.comparisons.append(Comparison(column, None, None, start, None))
        if jumping:
            self._notices.warn(
                "slope_without_jumps",
                f"The slope of {quoted(column)} leaves out any jumps of {listed(jumping)}. To see them, use --at.",
            )

    def standardize(self, items: Sequence[str]) -> None:
        """Plan the means at each combination of the values that --at gives."""
        choices, given = [*self.columns, *sorted(self._in_offsets - {*self.columns})], dict[str, list[Value]]()
        for item in items:
            name, equals, texts = (item, "", "") if names.matches(item, choices) else item.partition("=")
            for each in [name] if equals or names.matches(name, choices) else name.split(","):
                column = self._resolve(each, choices, "--at")
                whole = (levels := self._values.levels.get(column)) and levels.find(texts) >= 0
                values = [
                    self._values.parse(column, text) for text in ([texts] if whole else texts.split(",")) if equals
                ]
                given[column] = list(dict.fromkeys([*given.get(column, ()), *values]))
        extents = self._survey(
            [name for name, values in given.items() if not values and not self._values.levels.get(name)]
        )
        self._question_labels({name: values for name, values in given.items() if self._kinds[name] == Kind.TEXT})
        for name, values in given.items():
            given[name] = values or self._values.all(name, extents)
            if name not in self._in_offsets and len(uses := self._uses(name)) == 1 and self._kinds[name] == Kind.NUMBER:
                given[name] = self._in_bands(
                    name, uses[0].expression.tree, given[name], None if values else extents.get(name)
                )
        if (count := math.prod(map(len, given.values()))) > MOST_SETTINGS:
            raise InputError(
                f"--at makes {count:,} combinations, and the limit is {MOST_SETTINGS:,}. "
                "Name fewer values, as in --at age=30,50."
            )
        self.settings = [dict(zip(given, values, strict=True)) for values in product(*given.values())]
        numbers = {name for name in given if self._kinds[name] == Kind.NUMBER and not self._values.levels.get(name)}
        self.shown = [
            {name: value if name in numbers else self._values.label(name, value) for name, value in each.items()}
            for each in self.settings
        ]
        for name in given.keys() - numbers:
            labels = {str(each[name]) for each in self.shown}
            if len(bands := {label: ends for label in labels if (ends := band_ends(label))}) == len(labels):
                self.bands[name] = dict(bands.items())
        self._set(self.settings)
        for curve in [each for each in self._variables if each.basis and given.keys() >= {*each.expression.names}]:
            if np.any(Variables(as_batch(self.settings)).beyond_knots(curve.expression)):
                self._notices.note(
                    "beyond_knots", f"--at takes {quoted(curve.name)} beyond its boundary knots, as R would."
                )

    def _in_bands(self, column: str, tree: Tree, values: list[Value], extent: Extent | None) -> list[Value]:
        """If the model only cuts the column into bands, record those. A grid gains a value in any that it missed."""
        tree = tree[1] if tree[0] in ("relevel", "treatment") else tree
        if tree[:2] != ("cut", ("name", column)):
            return values
        breaks, right = np.sort(Settings(tree).numbers("breaks", finite=False)), Settings(tree).truth("right", True)
        for low, high in pairwise(breaks.tolist()):
            inside = [each for each in map(float, values) if low < each < high or each == (high if right else low)]
            if extent and extent.values is None and not inside and extent.low <= low and high <= extent.high:
                values = sorted([*values, *(inside := [(low + high) / 2])])
            self.bands.setdefault(column, {}).update(dict.fromkeys(inside, (low, high)))
        return values

    def _question_labels(self, given: Mapping[str, list[Value]]) -> None:
        """A column that the model only compares or lumps takes any text, so warn of text that no row has."""
        free = [name for name, values in given.items() if values and not self._values.levels.get(name)]
        for name, extent in self._survey(free).items():
            if extent.values and (strangers := [value for value in given[name] if value not in extent.values]):
                self._notices.warn(
                    "unknown_value", f"No row has {listed(strangers)} in {quoted(name)}. Check the spelling in --at."
                )
