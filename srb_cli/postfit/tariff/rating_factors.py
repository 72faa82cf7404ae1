"""A model's rating factors, their design at any combination of levels, and the exposure in each cell."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.design.encoder import Encoder
from srb_cli.design.levels import Levels
from srb_cli.design.specification import Term, Variable
from srb_cli.design.values import label_texts
from srb_cli.design.variables import Variables
from srb_cli.formula.expressions import Expression
from srb_cli.postfit.applied import Applied
from srb_cli.postfit.columns import Extent, Value, column_of, label_of, survey
from srb_cli.postfit.new_rows import PRIVATE, Context, Reader, RowCounts, not_estimable, numbers_in
from srb_cli.postfit.products import SecondModel
from srb_cli.postfit.terms import term_design
from srb_cli.tables.columns import Batch, Kind, Piece

# A number with up to so many values has a row for each. Any other has even steps: fine ones within so many standard
# deviations of its mean, where most rows are, and coarse ones over its whole range.
MOST_VALUES, FINE_STEPS, COARSE_STEPS, DEVIATIONS = 100, 50, 10, 4
# The indices of the rating factors that a table crosses, in rising order.
Crossing = tuple[int, ...]


@structure
class RatingFactor:
    """A factor of the model, or a column that some number of the model is computed from."""

    name: str
    kind: Kind
    labels: list[str]
    values: list[Value]
    # The index of the level that the model takes for reference, if it has one.
    reference: int | None
    # The first model that has it, and how that model reads it from a row.
    model: int
    expression: Expression
    levels: Levels | None

    def codes(self, batch: Batch) -> Array:
        """Each row's level, or -1. A number counts towards the nearest value."""
        if self.levels is None:
            grid = np.array(self.values)
            numbers = numbers_in(batch, self.expression.names[0])
            return np.where(np.isfinite(numbers), np.searchsorted((grid[1:] + grid[:-1]) / 2, numbers), -1)
        coded, indices = Variables(batch).levels(self.expression), {each: at for at, each in enumerate(self.labels)}
        recode = np.array([*map(indices.get, self.levels.labels), -1])
        return np.asarray(recode[self.levels.recode(label_texts(coded.labels))][coded.codes])


class ModelTerms(NamedTuple):
    """A model whose factors are set by their labels, so that a band needs no value of the column behind it."""

    encoder: Encoder
    # The index of the rating factor behind each of the encoder's columns.
    columns: dict[str, int]

    def crossing(self, term: Term) -> Crossing:
        return tuple(sorted({self.columns[name] for each in term.variables for name in each.expression.names}))

    def design(self, factors: Sequence[RatingFactor], terms: Sequence[Term], cells: Array) -> Array:
        """The terms' design, shape (cells, block columns). A cell is a row with a level for each rating factor."""
        settings = [
            {name: factors[index].values[cell[index]] for name, index in self.columns.items()}
            for cell in cells.tolist()
        ]
        return term_design(self.encoder, terms, settings)


def find_rating_factors(encoders: Sequence[Encoder], context: Context) -> tuple[list[RatingFactor], list[ModelTerms]]:
    """The models share a factor if it is the same column, or the same call, whatever its reference."""
    factors, models = dict[Hashable, RatingFactor](), []
    for model, encoder in enumerate(encoders):
        whole, keys = encoder.specification, dict[str, Hashable]()
        variables = list(dict.fromkeys(each for term in whole.predictors.terms for each in term.variables))
        numbers = [name for each in variables if not each.categorical for name in each.expression.names]
        extents, labelled = survey(encoder, context, numbers, MOST_VALUES), dict[Variable, Variable]()
        for variable in variables:
            for name in () if variable.categorical else variable.expression.names:
                keys[name] = (name, whole.wanted[name])
                factors.setdefault(keys[name], _of_column(name, whole.wanted[name], extents[name], model))
            if variable.categorical:
                tree, name = variable.expression.tree, f"{PRIVATE}{len(labelled)}"
                keys[name] = column_of(tree) or (tree[1] if tree[0] in ("relevel", "treatment") else tree)
                factors.setdefault(keys[name], _of_factor(variable, encoder, model))
                labelled[variable] = replace(variable, expression=Expression.of_name(name))
        plain = whole.rewritten(lambda each, labelled=labelled: labelled.get(each, each))  # type: ignore[misc]
        plain = replace(plain, wanted=dict.fromkeys(keys, Kind.TEXT) | whole.wanted)
        levels = {new: Levels(encoder.levels[old].labels) for old, new in labelled.items()}
        indices = {name: list(factors).index(key) for name, key in keys.items()}
        models.append(ModelTerms(replace(encoder, specification=plain, levels=levels), indices))
    named: dict[str, RatingFactor] = {}
    for factor in factors.values():
        while factor.name in named:
            factor = replace(factor, name=f"{factor.name} (second model)")
        named[factor.name] = factor
    return list(named.values()), models


def _of_factor(variable: Variable, encoder: Encoder, model: int) -> RatingFactor:
    levels, terms = encoder.levels[variable], encoder.specification.predictors.terms
    has_reference = any(variable in term.variables and variable not in term.fully_coded for term in terms)
    labels = list(levels.own_order)
    reference = labels.index(levels.labels[0]) if has_reference else None
    return RatingFactor(variable.name, Kind.TEXT, labels, [*labels], reference, model, variable.expression, levels)


def _of_column(name: str, kind: Kind, extent: Extent, model: int) -> RatingFactor:
    values = extent.grid(name) if extent.values is not None or kind == Kind.TEXT else _grid(extent)
    labels = [each if isinstance(each, str) else label_of(kind, each) for each in values]
    levels = Levels(tuple(labels)) if kind == Kind.TEXT else None
    return RatingFactor(name, kind, labels, values, None, model, Expression.of_name(name), levels)


def _grid(extent: Extent) -> list[Value]:
    mean, square = extent.moments[1:] / extent.moments[0]
    radius = DEVIATIONS * math.sqrt(max(square - mean**2, (extent.spread / 1e4) ** 2))
    low, high = max(extent.low, mean - radius), min(extent.high, mean + radius)
    tails = [each for each in _round_steps(extent.low, extent.high, COARSE_STEPS) if not low <= each <= high]
    return sorted({extent.low, extent.high, *_round_steps(low, high, FINE_STEPS), *tails})


def _round_steps(low: float, high: float, most: int) -> list[float]:
    """The multiples of 1, 2 or 5 times a power of ten that lie well between two numbers."""
    digits = -math.floor(math.log10((high - low) / most))
    step = next(each * 10.0**-digits for each in (1, 2, 5, 10) if each * 10.0**-digits * most >= high - low)
    return [round(each * step, digits) for each in range(math.ceil(low / step + 0.25), math.floor(high / step + 0.75))]


@structure
class Exposures:
    """The pass that sums the exposure in each cell of each table."""

    applied: Applied
    others: Sequence[SecondModel]
    reader: Reader
    factors: Sequence[RatingFactor]
    crossings: Sequence[Crossing]

    def of_piece(self, piece: Piece) -> tuple[RowCounts, Mapping[Crossing, Array]]:
        """For each table, shape (2, cells): the exposure of all rows, and of those that have a prediction."""
        batch, _, counts = self.reader.read(piece)
        counts.take_in(encoded := self.applied.encoder.encode(batch))
        block, priced = encoded.block, ~not_estimable(encoded.block.matrix, self.applied.undetermined)
        for other in self.others:
            priced &= np.isfinite(other.means(batch, RowCounts())[encoded.rows])
        exposure = block.weigh(np.ones(len(priced)) if block.offset is None else np.exp(block.offset))
        batches = [batch, *(other.own(batch) for other in self.others)]
        codes = [factor.codes(batches[factor.model])[encoded.rows] for factor in self.factors]
        sums = {}
        for crossing in self.crossings:
            cells, known, size = np.zeros(len(priced), np.intp), np.ones(len(priced), bool), 1
            for index in crossing:
                levels = len(self.factors[index].labels)
                cells, known, size = cells * levels + codes[index], known & (codes[index] >= 0), size * levels
            # Each cell has two bins, for the rows without a prediction and for those with one.
            bins = np.bincount(np.where(known, 2 * cells + priced, 2 * size), exposure, 2 * size + 1)[:-1]
            sums[crossing] = np.array([bins[::2] + bins[1::2], bins[1::2]])
        return counts, sums
