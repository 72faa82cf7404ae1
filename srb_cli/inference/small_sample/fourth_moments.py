"""The degrees of freedom of any estimand, from sums over the units in place of the units themselves.

One over the degrees of freedom is a polynomial of degree four in the whitened gradient. Its coefficients are sums over
all rows or clusters, so a saved model can keep them and hold no row. With few terms it keeps them all, and is exact.
With more they would be too many, so it keeps the units folded under random signs, which gives a few percent.
"""

from typing import NamedTuple

import numpy as np

from srb_cli.bootstrap.draws import fold_signs
from srb_cli.common.arrays import Array
from srb_cli.covariance.sandwich import Covariance, Gradients
from srb_cli.linalg.sparse import run_sums

# With p terms the polynomial's matrix has p (p + 1) / 2 rows.
MOST_EXACT_TERMS = 24
# Each slot of a fold is the sum of at least so many rows, so that none is a row.
MOST_SLOTS, FEWEST_ROWS_PER_SLOT = 2000, 3
TILE_VALUES = 2**19


class Exact(NamedTuple):
    """The polynomial as v' matrix v, where v has the product of each pair of the gradient's entries."""

    matrix: Array

    def at(self, covariance: Covariance, gradients: Gradients, scales: Array) -> Array:
        """Its value at each whitened gradient over its scale."""
        products = _pairs(covariance.whiten(gradients) / scales[:, None])
        return np.asarray(np.einsum("ij,ij->i", products @ self.matrix, products))


class Folded(NamedTuple):
    """The polynomial as a sum over runs of slots: the square of the run's sum of (gradient . slot)^2."""

    # (whitened, slots), and the first slot of each run.
    slots: Array
    starts: Array

    def at(self, covariance: Covariance, gradients: Gradients, scales: Array) -> Array:
        """Its value at each whitened gradient over its scale."""
        squares = np.square(covariance.along(gradients, self.slots) / scales[:, None])
        if len(self.starts) < squares.shape[1]:
            squares = np.add.reduceat(squares, self.starts, axis=1)
        return np.asarray(np.einsum("ij,ij->i", squares, squares))


class FourthMoments(NamedTuple):
    """One polynomial for Satterthwaite's degrees of freedom, and perhaps one for the influences' fourth powers."""

    leverages: Exact | Folded
    influences: Exact | Folded | None

    def df(self, covariance: Covariance, gradients: Gradients, lengths: Array, variances: Array) -> Array:
        """Each estimand's degrees of freedom, as `DegreesOfFreedom` asks."""
        reciprocals, step = (
            np.empty(len(lengths)),
            TILE_VALUES // self.leverages[0].shape[1] if gradients else len(lengths),
        )
        for tile in (slice(start, start + step) for start in range(0, len(lengths), step)):
            some = gradients and gradients.select(tile)
            reciprocals[tile] = self.leverages.at(covariance, some, lengths[tile])
            if self.influences:
                tails = self.influences.at(covariance, some, np.sqrt(variances[tile])) / 2
                reciprocals[tile] = np.fmax(reciprocals[tile], tails)
        return 1 / reciprocals.clip(1e-300)


def slots_for(rows: int) -> int:
    """How many slots so many rows are folded into."""
    return min(max(rows // FEWEST_ROWS_PER_SLOT, 1), MOST_SLOTS)


def signs(count: int) -> Array:
    """Random signs that owe nothing to the user's seed."""
    return fold_signs((0,), 0, count)


def _pairs(vectors: Array) -> Array:
    first, second = np.triu_indices(vectors.shape[1])
    return np.asarray(vectors[:, first] * vectors[:, second])


def _multiplicities(size: int) -> Array:
    """How often each pair stands in a quadratic form."""
    return np.where(np.equal(*np.triu_indices(size)), 1.0, 2.0)


def of_vectors(vectors: Array, copies: Array) -> Exact:
    """The sum of (a . v)^4 over the rows v of an array, each taken `copies` times."""
    forms = _pairs(vectors) * _multiplicities(vectors.shape[1]) * np.sqrt(copies)[:, None]
    return Exact(forms.T @ forms)


def of_leverages(axes: Array, factors: Array, edges: Array, copies: Array) -> Exact:
    """One over Satterthwaite's degrees of freedom: sum_g (a' F_g a)^2 + sum_(g != h) (a' E_g E_h a)^2.

    The rows of `axes` from each edge to the next are orthogonal, and give one unit's F_g as the sum of their squares.
    Weighted by their CR2 `factors`, they give E_g = F_g (I - F_g)^-1/2.
    """
    size, pairs = axes.shape[1], _pairs(axes)
    weights = (np.ones(len(axes)), factors, factors**2 * np.einsum("ij,ij->i", axes, axes))
    # F_g, E_g and E_g^2, by their upper triangles.
    own, adjusted, squared = (run_sums(pairs * each[:, None], edges) * np.sqrt(copies)[:, None] for each in weights)
    position = np.zeros((size, size), np.intp)
    position[np.triu_indices(size)] = position.T[np.triu_indices(size)] = np.arange(pairs.shape[1])
    # The map from a a' to sum_g E_g a a' E_g. The squares of the result add up to the sum over all g and h.
    mapping = (adjusted.T @ adjusted)[position[:, None, :, None], position[None, :, None, :]].reshape(size**2, -1)
    mapping = mapping @ np.eye(pairs.shape[1])[position.ravel()]
    twice = _multiplicities(size)
    return Exact(mapping.T @ mapping + (own.T @ own - squared.T @ squared) * twice * twice[:, None])


def fold_units(units: list[Array]) -> Folded:
    """For units that are each given by the rows whose squares add up to its E_g."""
    large = [each for each in units if len(each) >= FEWEST_ROWS_PER_SLOT]
    most = max(MOST_SLOTS // max(len(large), 1), FEWEST_ROWS_PER_SLOT)
    runs = [_fold(each, min(len(each), most)) for each in large]
    if small := [each for each in units if len(each) < FEWEST_ROWS_PER_SLOT]:
        runs += list(_fold(rows := np.vstack(small), slots_for(len(rows)))[:, None])
    return Folded(np.vstack(runs).T, np.cumsum([0, *map(len, runs[:-1])]))


def _fold(rows: Array, slots: int) -> Array:
    """Row i goes to slot i mod `slots`, under a random sign."""
    folded, signed = np.zeros((slots, rows.shape[1])), rows * signs(len(rows))[:, None]
    for lap in (signed[start : start + slots] for start in range(0, len(rows), slots)):
        folded[: len(lap)] += lap
    return folded
