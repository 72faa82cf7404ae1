"""From --of to estimands, and to the pairs of averages that each effect compares."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from itertools import groupby
from typing import NamedTuple

import numpy as np

from srb_cli.common.errors import InputError, listed, quoted
from srb_cli.design.layout import omitted_levels
from srb_cli.design.loading import factor_key
from srb_cli.design.specification import Term, Variable
from srb_cli.formula.expressions import Tree
from srb_cli.formula.trees import LEAVES
from srb_cli.postfit.columns import Extent, Value, label_of
from srb_cli.postfit.effects.changes import AtValues, Raised
from srb_cli.postfit.effects.grid import Grid
from srb_cli.postfit.effects.predictors import PredictorColumns
from srb_cli.postfit.effects.slopes import PlainSlopes, Slope
from srb_cli.postfit.estimands import Estimand, SetColumns, SetFactor, Shifts
from srb_cli.postfit.terms import columns_of, names_in, term_design
from srb_cli.tables import names
from srb_cli.tables.columns import Kind
from srb_cli.tables.numbers import is_plain

# The operations that make a step function of a number.
STEPS = {"Lt", "LtE", "Gt", "GtE", "Eq", "NotEq", "And", "Or", "Not", "In", "Mod", "FloorDiv", "ifelse", "cut"}
STEPS |= {"factor", "floor", "ceiling", "round", "trunc", "sign", "as.integer"}


class Comparison(NamedTuple):
    variable: str
    level: str | None
    reference: str | None
    # Indices among all the estimands' averages. A slope has no second.
    first: int
    second: int | None
    # The index of the setting of --at.
    setting: int = 0

    @property
    def name(self) -> str:
        return self.variable if self.level is None else f"{self.variable}[{self.level}]"


def _jumps(tree: Tree, column: str, inside: bool = False) -> bool:
    if tree[0] in LEAVES:
        return inside and tree == ("name", column)
    return any(_jumps(branch, column, inside or tree[0] in STEPS) for branch in tree[1:])


class Plan:
    def __init__(self, columns: PredictorColumns) -> None:
        self._columns, self._encoder = columns, columns.encoder
        self._layout, self._levels = self._encoder.layout, self._encoder.levels
        self._predictors = self._encoder.specification.predictors
        self.estimands: list[Estimand] = []
        self.comparisons: list[Comparison] = []

    def _add(self, estimand: Estimand) -> int:
        """Returns the index of its first average."""
        self.estimands.append(estimand)
        return sum(map(len, self.estimands[:-1]))

    def add_means(self, settings: list[dict[str, Value]]) -> int:
        """Plan the mean under each setting, and return the index of the first."""
        columns = settings[0].keys()
        terms = [term for term in self._predictors.terms if names_in(term) & columns]
        if self._columns.in_offsets.isdisjoint(columns) and all(names_in(term) <= columns for term in terms):
            design = term_design(self._encoder, terms, settings)
            if np.isfinite(design).all():
                return self._add(Shifts(columns_of(self._layout, terms), design))
        return self._add(SetColumns(settings))

    def _way(self, column: str) -> str:
        """How a column's effect is found: by its factors' levels, by its own labels, or as a plain or curved slope."""
        uses = self._columns.uses(column)
        if len(uses) == 1 and column not in self._columns.in_offsets:
            if uses[0].categorical and len(uses[0].expression.names) == 1:
                return "factors"
            terms = [term for term in self._predictors.terms if uses[0] in term.variables]
            if uses[0].expression.bare and terms == [Term((uses[0],))]:
                return "plain"
        if self._columns.values.levels.get(column) or self._columns.kinds[column] in (Kind.TEXT, Kind.BOOLEAN):
            return "labels"
        return "factors" if all(each.categorical for each in uses) else "curve"

    def compare(self, lists: Sequence[str], ratio: bool, grid: Grid) -> None:
        """Plan the effects that --of names, or those of all columns, at each setting of the grid."""
        # A random intercept's many levels are compared only on request.
        usual = [name for name in self._columns.names if not all(each.random for each in self._columns.uses(name))]
        asked = [each for text in lists for each in self._read(text)] or [
            (name, ()) for name in usual or self._columns.names
        ]
        if not asked:
            raise InputError("The model has no predictors, and so no effects. For its mean, use srb predict --total.")
        # Neighbours that name no change are planned together, since they share work.
        for changed, run in groupby(dict.fromkeys(asked), lambda each: bool(each[1])):
            if not changed:
                self._plan_usual([column for column, _ in run], ratio)
            for column, change in run if changed else ():
                self._raise(column, change) if isinstance(change, float) else self._between(column, change)
        if not self.comparisons:
            raise InputError(
                f"{listed(dict(asked))} has one level in the rows used, and so no effect. Check --of and --where."
            )
        if grid.settings[0]:
            self._repeat(grid)

    def _read(self, text: str) -> list[tuple[str, float | tuple[Value, ...]]]:
        """Each column in the text, with the step of x=+D or the values of x=A:B. A name or a level may hold a comma."""
        columns, (name, equals, change) = self._columns, text.partition("=")
        if names.matches(text, columns.names) or not (equals or "," in text):
            return [(columns.resolve(text, columns.names, "--of"), ())] if text.strip() else []
        try:
            return [(column := columns.resolve(name, columns.names, "--of"), self._read_change(column, change.strip()))]
        except InputError:
            if "," not in text:
                raise
            return [each for part in text.split(",") for each in self._read(part)]

    def _read_change(self, column: str, text: str) -> float | tuple[Value, ...]:
        if text.startswith(("+", "-")) and is_plain(text) and 0 < abs(float(text)) < math.inf:
            if self._columns.kinds[column] not in (Kind.NUMBER, Kind.DATE):
                raise InputError(f"--of cannot raise {quoted(column)}, which has levels. Name two, as in {column}=A:B.")
            return float(text)
        # A time of day has colons of its own.
        halves = [(text[:index], text[index + 1 :]) for index, character in enumerate(text) if character == ":"]
        for pair in halves:
            with suppress(*[InputError] * (pair != halves[-1])):
                return tuple(self._columns.values.parse(column, each, "--of") for each in pair)
        raise InputError(
            f"--of gives {quoted(column)} the change {quoted(text)}. Write {column}=A:B to go from A to B, or "
            f"{column}=+D to raise it by D."
        )

    def _repeat(self, grid: Grid) -> None:
        """Have each comparison at each setting."""
        if both := [each.variable for each in self.comparisons if each.reference and each.variable in grid.settings[0]]:
            raise InputError(f"--of and --at each set {quoted(both[0])}. Leave it out of one.")
        count = sum(map(len, self.estimands))
        self.estimands = [AtValues(estimand, setting) for setting in grid.settings for estimand in self.estimands]
        self.comparisons = [
            each._replace(
                first=each.first + index * count,
                second=None if each.second is None else each.second + index * count,
                setting=index,
            )
            for each in self.comparisons
            for index in range(len(grid.settings))
        ]

    def _plan_usual(self, chosen: Sequence[str], ratio: bool) -> None:
        """Plan the columns' slopes, or the differences of their levels from the reference."""
        columns, ways = self._columns, {column: self._way(column) for column in chosen}
        binary = columns.binary([name for name, way in ways.items() if way in ("plain", "curve")])
        ways |= {name: "binary" for name, values in binary.items() if len(values) == 2}
        if constant := [name for name, values in binary.items() if len(values) == 1 and not ratio]:
            columns.notices.note(
                "slope_of_switch",
                f"This table has one value of {listed(constant)}, so its effect is taken as a slope. For the change "
                f"from 0 to 1, pass --of {constant[0]}=0:1.",
            )
        extents = columns.survey(
            [name for name, way in ways.items() if way in ("curve", "labels") and not columns.values.levels.get(name)]
        )
        plain = {
            name: self._predictors.dense_terms.index(Term((self._columns.uses(name)[0],)))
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
                levels = self._columns.values.levels.get(column)
                values = (
                    [self._columns.values.parse(column, each) for each in levels.labels]
                    if levels
                    else self._columns.values.all(column, extents)
                )
                self._between(column, values)
            elif way == "binary":
                self._between(column, [0.0, 1.0])
            elif way == "curve":
                self._curve(column, extents[column], ratio)
            for factor in self._columns.uses(column) if way in ("factors", "curve") else ():
                if factor.categorical and factor not in done:
                    done.add(factor)
                    self._factor(factor)

    def _raise(self, column: str, step: float) -> None:
        start, label = self._add(Raised(column, step)), "+" * (step > 0) + label_of(Kind.NUMBER, step)
        self.comparisons.append(Comparison(column, label, None, start + 1, start))

    def _between(self, column: str, values: Sequence[Value]) -> None:
        labels = [self._columns.values.label(column, each) for each in values]
        self._contrast(column, labels, self.add_means([{column: each} for each in values]))

    def _contrast(self, name: str, labels: Sequence[str], start: int, reference: int = 0) -> None:
        self.comparisons += [
            Comparison(name, label, labels[reference], start + index, start + reference)
            for index, label in enumerate(labels)
            if index != reference
        ]

    def _factor(self, factor: Variable) -> None:
        labels = self._levels[factor].labels
        terms = [term for term in self._predictors.terms if factor in term.variables]
        estimand: Estimand = SetFactor(factor_key(self._predictors.factors.index(factor)), len(labels))
        if [term.variables for term in terms] == [(factor,)]:
            own = columns_of(self._layout, terms)
            estimand = Shifts(own, np.eye(len(labels), len(own), int(own.argmax())))
        reference = next((index for term in terms for index in omitted_levels(term, factor, self._levels[factor])), 0)
        self._contrast(factor.name, labels, self._add(estimand), reference)
        if any(self._columns.uses(name)[1:] for name in factor.expression.names):
            self._columns.notices.note(
                "effects_of_step",
                f"The levels of {quoted(factor.name)} are compared with the other terms in its columns held as they "
                "are. For the whole curve, use --at.",
            )

    def _curve(self, column: str, extent: Extent, ratio: bool) -> None:
        if ratio:
            start = self._add(Raised(column, 1))
            self.comparisons.append(Comparison(column, None, None, start + 1, start))
            return
        uses = self._columns.uses(column)
        terms = [term for term in self._predictors.terms if any(column in number.names for number in term.numbers)]
        jumping = [each.name for each in uses if not each.categorical and _jumps(each.expression.tree, column)]
        stepped = bool(jumping) or any(each.categorical for each in uses)
        start = self._add(Slope(column, extent.spread, columns_of(self._layout, terms), stepped))
        self.comparisons.append(Comparison(column, None, None, start, None))
        if jumping:
            self._columns.notices.warn(
                "slope_without_jumps",
                f"The slope of {quoted(column)} leaves out any jumps of {listed(jumping)}. To see them, use --at.",
            )
