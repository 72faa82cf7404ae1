"""A covariance of the estimates, put together from its bread and its meat."""

from collections.abc import Callable
from dataclasses import field
from typing import Any, cast

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.linalg.matrix import Matrix
from srb_cli.linalg.symmetric import Symmetric

# The gradients of some estimands, a row for each, or None for the coefficients themselves.
Gradients = Matrix | None

TILE_VALUES = 2**20
# How many times its standard error the terms of an estimand may be before too many digits cancel in x'Vx.
MOST_CANCELLED = 1e4
# From this size on, a factor's columns with up to so many entries are multiplied as a sparse matrix.
SMALLEST_SPARSE, MOST_SPARSE_ENTRIES = 10**6, 4


def as_gradients(rows: Array) -> Matrix:
    """From an array of shape (estimands, coefficients)."""
    return Matrix(False, rows.T, [])


@structure
class Covariance:
    """V = scale * factor @ meat @ factor', over whichever coefficients the factor has rows for.

    The factor leads from whitened coordinates, so times its own transpose it is the bread. The meat is in whitened
    coordinates, and None stands for the identity. Kept apart, they lose no digits to uncentred columns.
    """

    factor: Array
    meat: Array | None = None
    scale: float = 1.0
    _cache: dict[Any, Any] = field(default_factory=dict, init=False)

    @property
    def bread(self) -> "Covariance":
        """The inverse information, whose variances are the squared lengths of the whitened gradients."""
        return cast(Covariance, self._cached("bread", lambda: Covariance(self.factor)))

    def whiten(self, gradients: Gradients) -> Array:
        """The gradients in whitened coordinates: (estimands, whitened)."""
        return self.factor if gradients is None else gradients.times(self.factor)

    def along(self, gradients: Gradients, vectors: Array) -> Array:
        """The whitened gradients times some whitened vectors, whose product with the factor is kept for next time."""
        products = self._cached(id(vectors), lambda: _product(self.factor, vectors))
        return products if gradients is None else gradients.times(products)

    def between(self, rows: Array) -> Array:
        """The covariance matrix of the estimands whose gradients are the rows of an array."""
        whitened = rows @ self.factor
        return np.asarray(self.scale * (whitened if self.meat is None else whitened @ self.meat) @ whitened.T)

    def variances(self, gradients: Gradients) -> Array:
        """g'Vg for each gradient g, shape (estimands,)."""
        if gradients is None or not gradients.coded:
            return self._variances(self.whiten(gradients))
        # With codes in place of dummies, x'Vx takes a few look-ups a row, however many levels there are.
        parts, errors = self._cached("parts", lambda: self._in_parts(gradients))
        variances = gradients.quadratic_forms(parts)
        doubtful = np.flatnonzero(~(gradients.absolute.times(errors) ** 2 <= MOST_CANCELLED**2 * variances))
        step = max(TILE_VALUES // len(self.factor), 1)
        for rows in (doubtful[start : start + step] for start in range(0, len(doubtful), step)):
            variances[rows] = self._variances(self.whiten(gradients.select(rows)))
        return variances

    def _variances(self, whitened: Array) -> Array:
        weighted = whitened if self.meat is None else _product(whitened, self.meat)
        return np.asarray(self.scale * np.einsum("ij,ij->i", weighted, whitened))

    def _in_parts(self, gradients: Matrix) -> tuple[Symmetric, Array]:
        weighted = self.factor if self.meat is None else _product(self.factor, self.meat)
        whole = self.scale * _product(self.factor, weighted.T)
        parts = Symmetric.split(whole, np.arange(len(whole)), gradients.dense_width, gradients.sizes)
        return parts, np.sqrt(np.abs(whole.diagonal()))

    def _cached(self, key: object, make: Callable[[], Any]) -> Any:
        if key not in self._cache:
            self._cache[key] = make()
        return self._cache[key]


def _product(factor: Array, other: Array) -> Array:
    """A factor for thousands of levels has mostly columns of one entry. Its dense product would outlast the fit."""
    if factor.size < SMALLEST_SPARSE or (full := np.count_nonzero(factor, axis=0) > MOST_SPARSE_ENTRIES).mean() > 0.5:
        return factor @ other
    from scipy.sparse import csr_array

    rows, columns = np.nonzero((factor != 0) & ~full)
    product = csr_array((factor[rows, columns], (rows, columns)), factor.shape) @ other
    product += factor[:, full] @ other[full]
    return np.asarray(product)
