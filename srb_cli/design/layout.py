"""Names each column of the design matrix and says where blocks store it."""

import math
from collections.abc import Mapping
from itertools import product

import numpy as np

from srb_cli.common import limits
from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.common.errors import InputError, quoted
from srb_cli.design.levels import Levels
from srb_cli.design.loading import factor_key
from srb_cli.design.specification import Predictors, Term, Variable


@structure
class Cells:
    """A term with factors. Blocks hold one code for its combination of levels; the first factor varies fastest."""

    factor_keys: tuple[str, ...]
    level_counts: tuple[int, ...]
    multiplier_key: str | None

    @property
    def size(self) -> int:
        return math.prod(self.level_counts)


@structure
class Layout:
    """Blocks store the dense terms and then every cell of each coded term, reference cells included."""

    predictors: Predictors
    levels: dict[Variable, Levels]
    cells: tuple[Cells, ...]
    # For each column that the user sees, in R's order: its name, its place in a block, and its term.
    names: list[str]
    stored: Array
    terms: Array

    @property
    def dense_width(self) -> int:
        return len(self.predictors.dense_terms)

    @property
    def width(self) -> int:
        return self.dense_width + sum(cells.size for cells in self.cells)


def lay_out(predictors: Predictors, levels: Mapping[Variable, Levels]) -> Layout:
    keys = {factor: factor_key(place) for place, factor in enumerate(predictors.factors)}
    cells = tuple(
        Cells(
            tuple(keys[factor] for factor in term.factors),
            tuple(len(levels[factor].labels) for factor in term.factors),
            f"multiplier{predictors.multipliers.index(term.numbers)}" if term.numbers else None,
        )
        for term in predictors.coded_terms
    )
    if len(predictors.dense_terms) + sum(each.size for each in cells) > limits.TERMS:
        largest = max(zip(predictors.coded_terms, cells, strict=True), key=lambda pair: pair[1].size)
        raise InputError(
            f"The model has more terms than the limit of {limits.TERMS:,}; {quoted(largest[0].name)} alone has "
            f"{largest[1].size:,} levels. Leave it out, or merge levels."
        )
    columns: list[tuple[str, int, int]] = []
    dense_place, coded_place = 0, len(predictors.dense_terms)
    for number, term in enumerate(predictors.terms):
        if term.factors:
            names = _cell_names(term, levels)
            columns += [(name, coded_place + cell, number) for cell, name in enumerate(names) if name]
            coded_place += len(names)
        else:
            columns.append((term.name, dense_place, number))
            dense_place += 1
    if not columns:
        raise InputError("The model has no terms. Name some predictors with -x.")
    all_names, stored, terms = zip(*columns, strict=True)
    return Layout(predictors, dict(levels), cells, list(all_names), np.array(stored), np.array(terms))


def _cell_names(term: Term, levels: Mapping[Variable, Levels]) -> list[str | None]:
    """None for a cell that has no column, as it holds a reference level."""
    choices: list[list[str | None]] = []
    for variable in term.variables:
        if variable.categorical:
            choices.append([f"{variable.name}[{label}]" for label in levels[variable].labels])
            if variable not in term.fully_coded:
                choices[-1][0] = None
        else:
            choices.append([variable.name])
    return [None if None in parts else ":".join(map(str, reversed(parts))) for parts in product(*reversed(choices))]
