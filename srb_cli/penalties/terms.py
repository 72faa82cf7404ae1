"""Which columns a penalty falls on, and how those terms are coded."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.errors import InputError, quoted
from srb_cli.common.options.penalties import PenaltyOptions
from srb_cli.design.basis import Basis
from srb_cli.design.dataset import Dataset
from srb_cli.design.layout import Layout
from srb_cli.design.levels import NEW_LEVEL
from srb_cli.design.selection import check_selection, select
from srb_cli.design.specification import Term
from srb_cli.formula.smooths import penalties_of

# With more levels, the largest random intercept is eliminated after the fit too, and not only within it.
MOST_KEPT_LEVELS = 1500


class Smooth(NamedTuple):
    """A smooth or a random intercept. It has one strength, or for a surface one for each direction."""

    term: Term
    # The indices of its parameters, and of its strengths among those of all smooths.
    parameters: Array
    strengths: slice


def recode(dataset: Dataset, options: PenaltyOptions) -> Dataset:
    """The dataset with the columns that only a penalty can determine. The stored rows stay as they are.

    A random intercept gains a level without rows, for those that the fit did not see: its estimate is 0, and its
    variance that between the levels. Unless all columns are standardized, --penalty gives reference levels a column.
    """
    encoder, specification = dataset.encoder, dataset.specification
    levels, terms = dict(encoder.levels), specification.predictors.terms
    for factor in (each for each in specification.predictors.factors if each.random):
        if NEW_LEVEL in levels[factor].labels or len(levels[factor].labels) < 2:
            raise InputError(
                f"A random intercept needs two levels or more, and none named {quoted(NEW_LEVEL)}. Check "
                f"{quoted(factor.name)}."
            )
        levels[factor] = levels[factor].with_new_level()
    check_selection(options.unpenalized, encoder.layout, "--unpenalized")
    if options.penalty and options.standardize != "all":
        free = _free_terms(encoder.layout, options)
        terms = tuple(
            term if number in free else replace(term, fully_coded=frozenset(term.factors))
            for number, term in enumerate(terms)
        )
    specification = replace(specification, predictors=replace(specification.predictors, terms=terms))
    encoder = replace(encoder, specification=specification, levels=levels)
    data = dataset.data.with_basis(Basis.of(encoder.layout, dataset.data.basis.centres))
    return replace(dataset, encoder=encoder, data=data)


def _free_terms(layout: Layout, options: PenaltyOptions) -> set[int]:
    named = set(select(options.unpenalized, layout))
    free = {int(number) for name, number in zip(layout.names, layout.terms, strict=True) if name in named}
    return free | ({0} if layout.predictors.intercept else set())


def penalized_columns(layout: Layout, options: PenaltyOptions) -> Array:
    """A mask of the layout columns that have a penalty."""
    if not options.penalty:
        basis = Basis.of(layout, np.zeros(layout.dense_width))
        return np.asarray(smooths_of(basis)[1].any(axis=0))[np.argsort(basis.columns)]
    penalized = ~np.isin(layout.terms, list(_free_terms(layout, options)))
    if not penalized.any():
        raise InputError("--penalty has no term to fall on. Name some predictors, or fewer in --unpenalized.")
    return penalized


def smooths_of(basis: Basis) -> tuple[list[Smooth], Array]:
    """The smooths and random intercepts, and the diagonal of each one's penalties: (strengths, parameters)."""
    layout, smooths, diagonals = basis.layout, list[Smooth](), list[Array]()
    for number, term in enumerate(layout.predictors.terms):
        if term.is_penalized:
            columns, (variable,) = np.flatnonzero(layout.terms == number), term.variables
            own = np.ones((1, len(columns))) if variable.random else penalties_of(variable.expression.tree)
            by_column = np.zeros((len(own), len(layout.names)))
            by_column[:, columns] = own
            parameters = np.flatnonzero(layout.terms[basis.columns] == number)
            smooths.append(Smooth(term, parameters, slice(len(diagonals), len(diagonals) + len(own))))
            diagonals += list(by_column[:, basis.columns])
    return smooths, np.array(diagonals).reshape(-1, basis.size)


def largest_random_intercept(layout: Layout) -> int | None:
    """The number of the random intercept with the most levels, if it has too many for square matrices over them."""
    terms, sizes = layout.predictors.terms, np.bincount(layout.terms)
    large = [number for number, term in enumerate(terms) if term.is_random and sizes[number] > MOST_KEPT_LEVELS + 1]
    return max(large, key=lambda number: int(sizes[number]), default=None)
