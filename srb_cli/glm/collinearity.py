"""`--max-vif`: prunes predictors by their variance inflation factors, from one pass over the rows."""

import math
from typing import NamedTuple

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.errors import InputError
from srb_cli.design.blocks import Block
from srb_cli.design.data import Data
from srb_cli.glm.rank import SUSPECT_PIVOT
from srb_cli.linalg.cholesky import independent_columns, inverse_cholesky, null_vectors
from srb_cli.linalg.symmetric import Symmetric


class Pruned(NamedTuple):
    term: int
    # NaN for a constant, and infinite for an exact combination of the others.
    vif: float


def _moments(block: Block) -> tuple[Symmetric, Array]:
    counts = np.ones(block.matrix.rows) if block.counts is None else block.counts
    return block.matrix.gram(counts), block.matrix.transposed_times(counts)


def prune(data: Data, bound: float) -> tuple[Data, list[Pruned]]:
    """Drops the term with the highest VIF until all are under `bound`. Gives the data left, and what was dropped."""
    basis, layout = data.basis, data.basis.layout
    stored_gram, stored_sums = data.total(_moments)
    order = np.argsort(basis.columns)[int(layout.predictors.intercept) :]
    gram, sums = basis.square(stored_gram)[np.ix_(order, order)], stored_sums[basis.indexes][order]
    terms = layout.terms[basis.columns][order]
    scatter = gram - np.outer(sums, sums) / data.observations
    varying = scatter.diagonal() > 1e-12 * gram.diagonal()
    pruned = [Pruned(int(term), math.nan) for term in np.unique(terms) if not varying[terms == term].any()]
    while (live := varying & ~np.isin(terms, [each.term for each in pruned])).any():
        worst = _worst(scatter[np.ix_(live, live)], terms[live])
        if worst.vif < bound:
            break
        pruned.append(worst)
    kept = ~np.isin(layout.terms[basis.columns], [each.term for each in pruned])
    if not kept.any():
        raise InputError("--max-vif leaves no predictor, as all are constant. Choose others with -x.")
    return data.with_basis(basis.keeping(kept)), pruned


def _worst(scatter: Array, terms: Array) -> Pruned:
    """A term of several columns has Fox and Monette's generalized VIF, to the power of one over their number."""
    independent = independent_columns(scatter, SUSPECT_PIVOT)
    if len(np.setdiff1d(terms, terms[independent])):
        # Of infinite VIFs the highest is the one that a little noise would make so: of dummies, the commonest.
        axes = np.linalg.qr(null_vectors(scatter, independent) * np.sqrt(scatter.diagonal())[:, None])[0]
        loadings = (axes**2).sum(axis=1)
        return Pruned(_highest({term: loadings[terms == term].mean() for term in np.unique(terms).tolist()}), math.inf)
    scatter, terms = scatter[np.ix_(independent, independent)], terms[independent]
    inverse = inverse_cholesky(scatter).inverse()
    factors = {}
    for term in np.unique(terms).tolist():
        own = np.ix_(*[np.flatnonzero(terms == term)] * 2)
        logarithm = np.linalg.slogdet(scatter[own])[1] + np.linalg.slogdet(inverse[own])[1]
        factors[term] = math.exp(logarithm / own[0].size)
    return Pruned(worst := _highest(factors), factors[worst])


def _highest(figures: dict[int, float]) -> int:
    """Of a tie the later goes, whichever way rounding leans."""
    bar = max(figures.values()) * (1 - 1e-7)
    return max(term for term, figure in figures.items() if figure >= bar)
