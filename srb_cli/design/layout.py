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
    # For each column that the user sees, in R's order: its name, its index in a block, and its term.
    names: list[str]
    stored: Array
    terms: Array

    @property
    def references(self) -> list[tuple[Variable, str]]:
        """Each factor that lacks a column for some level in some term, with that level."""
        return list(
            dict.fromkeys(
                (factor, self.levels[factor].labels[index])
                for term in self.predictors.terms
                for factor in term.factors
                for index in omitted_levels(term, factor, self.levels[factor])
            )
        )

    @property
    def dense_width(self) -> int:
        return len(self.predictors.dense_terms)

    @property
    def width(self) -> int:
        return self.dense_width + sum(cells.size for cells in self.cells)


def lay_out(predictors: Predictors, levels: Mapping[Variable, Levels]) -> Layout:
    """The columns of R's model.matrix() under treatment contrasts, and where blocks store each."""
    keys = {factor: factor_key(index) for index, factor in enumerate(predictors.factors)}
    cells = tuple(
        Cells(
            tuple(keys[factor] for factor in term.factors),
            tuple(len(levels[factor].labels) for factor in term.factors),
            f"multiplier{predictors.multipliers.index(term.numbers)}" if term.numbers else None,
        )
        for term in predictors.coded_terms
    )
    # The largest random intercept is eliminated, and so does not count.
    counted = sorted(
        zip(predictors.coded_terms, cells, strict=True), key=lambda pair: (pair[0].is_random, pair[1].size)
    )
    counted = counted[:-1] if counted and counted[-1][0].is_random else counted
    if len(predictors.dense_terms) + sum(each.size for _, each in counted) > limits.TERMS:
        largest = max(counted, key=lambda pair: pair[1].size)
        raise InputError(
            f"The model has more terms than the limit of {limits.TERMS:,}; {quoted(largest[0].name)} alone has "
            f"{largest[1].size:,} levels. Pass it to --absorb, merge levels, or leave it out."
        )
    columns: list[tuple[str, int, int]] = []
    # The next free index among the dense columns, and among the cells.
    indices = [0, len(predictors.dense_terms)]
    for number, term in enumerate(predictors.terms):
        named = _term_columns(term, levels)
        columns += [(name, indices[bool(term.factors)] + index, number) for name, index in named if name]
        indices[bool(term.factors)] += len(named)
    if not columns:
        raise InputError("The model has no terms. Name some predictors with -x.")
    all_names, stored, terms = zip(*columns, strict=True)
    return Layout(predictors, dict(levels), cells, list(all_names), np.array(stored), np.array(terms))


def omitted_levels(term: Term, factor: Variable, levels: Levels) -> list[int]:
    """The indices of a factor's reference levels, which have no column in this term."""
    if factor not in term.fully_coded:
        return [0]
    return [levels.require(label, factor.name, "the ref of i()") for label in term.omitted.get(factor, ())]


def _term_columns(term: Term, levels: Mapping[Variable, Levels]) -> list[tuple[str | None, int]]:
    """In R's order: each name, or None for a reference cell, and its index among the term's stored columns."""
    choices: list[list[tuple[str | None, int]]] = []
    # Blocks store all the cells for one column of a basis, and then those for the next.
    strides = [math.prod(len(levels[factor].labels) for factor in term.factors), 1]
    for variable in term.variables:
        # As in R, a basis of one column goes without a number.
        numbered = range(1, len(variable.basis) + 1) if variable.basis[1:] else ()
        labels = levels[variable].labels if variable.categorical else numbered
        names: list[str | None] = [f"{variable.name}[{label}]" for label in labels] or [variable.name]
        for index in omitted_levels(term, variable, levels[variable]) if variable.categorical else ():
            names[index] = None
        choices.append([(name, index * strides[variable.categorical]) for index, name in enumerate(names)])
        strides[variable.categorical] *= len(names)
    return [
        (
            (":".join(str(name) for name, _ in reversed(parts)) or term.name)
            if all(name for name, _ in parts)
            else None,
            sum(index for _, index in parts),
        )
        for parts in product(*reversed(choices))
    ]
