"""From --at to the values that columns are set to."""

import math
from collections.abc import Mapping, Sequence
from itertools import pairwise, product

import numpy as np

from srb_cli.common.errors import InputError, listed, quoted
from srb_cli.design.variables import Variables
from srb_cli.formula.expressions import Tree
from srb_cli.formula.settings import Settings
from srb_cli.postfit.columns import Extent, Value
from srb_cli.postfit.effects.predictors import PredictorColumns
from srb_cli.postfit.groups import band_ends
from srb_cli.postfit.terms import as_batch
from srb_cli.tables import names
from srb_cli.tables.columns import Kind

MOST_SETTINGS = 5000


class Grid:
    """Each combination of the values that --at gives is a setting. Without --at there is one, which sets nothing."""

    def __init__(self, columns: PredictorColumns, items: Sequence[str]) -> None:
        self._columns = columns
        # By column, the ends of the band that each of its shown values stands for.
        self.bands: dict[str, dict[Value, tuple[float, float]]] = {}
        choices, given = [*columns.names, *sorted(columns.in_offsets - {*columns.names})], dict[str, list[Value]]()
        for item in items:
            name, equals, texts = (item, "", "") if names.matches(item, choices) else item.partition("=")
            for each in [name] if equals or names.matches(name, choices) else name.split(","):
                column = columns.resolve(each, choices, "--at")
                whole = (levels := columns.values.levels.get(column)) and levels.find(texts) >= 0
                values = [
                    columns.values.parse(column, text) for text in ([texts] if whole else texts.split(",")) if equals
                ]
                given[column] = list(dict.fromkeys([*given.get(column, ()), *values]))
        extents = columns.survey(
            [name for name, values in given.items() if not values and not columns.values.levels.get(name)]
        )
        self._question_labels({name: values for name, values in given.items() if columns.kinds[name] == Kind.TEXT})
        for name, values in given.items():
            given[name] = values or columns.values.all(name, extents)
            if (
                name not in columns.in_offsets
                and len(uses := columns.uses(name)) == 1
                and columns.kinds[name] == Kind.NUMBER
            ):
                given[name] = self._in_bands(
                    name, uses[0].expression.tree, given[name], None if values else extents.get(name)
                )
        if (count := math.prod(map(len, given.values()))) > MOST_SETTINGS:
            raise InputError(
                f"--at makes {count:,} combinations, and the limit is {MOST_SETTINGS:,}. "
                "Name fewer values, as in --at age=30,50."
            )
        self.settings = [dict(zip(given, values, strict=True)) for values in product(*given.values())]
        numbers = {name for name in given if columns.kinds[name] == Kind.NUMBER and not columns.values.levels.get(name)}
        # For each setting, its values as they are reported.
        self.shown = [
            {name: value if name in numbers else columns.values.label(name, value) for name, value in each.items()}
            for each in self.settings
        ]
        for name in given.keys() - numbers:
            labels = {str(each[name]) for each in self.shown}
            if len(bands := {label: ends for label in labels if (ends := band_ends(label))}) == len(labels):
                self.bands[name] = dict(bands.items())
        for curve in [each for each in columns.variables if each.basis and given.keys() >= {*each.expression.names}]:
            if np.any(Variables(as_batch(self.settings)).beyond_knots(curve.expression)):
                columns.notices.note(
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
        free = [name for name, values in given.items() if values and not self._columns.values.levels.get(name)]
        for name, extent in self._columns.survey(free).items():
            if extent.values and (strangers := [value for value in given[name] if value not in extent.values]):
                self._columns.notices.warn(
                    "unknown_value", f"No row has {listed(strangers)} in {quoted(name)}. Check the spelling in --at."
                )
