"""The coordinates that the solver works in, and the way back to the user's coefficients.

The statistics use five coordinate systems, and their docstrings name them as here.

layout columns
    One for each name in `Layout.names`, in the user's order and units. Results and saved models use these.
block columns
    Those of a block's `Matrix`: the intercept, the centred numbers, and then every cell of each factor, reference
    levels included. `Basis.expand` leads here from parameters, and `Basis.indexes` back. A saved model's blocks have
    the same columns, but their numbers are not centred.
parameters
    One for each column that the fit keeps, dense ones first. The numbers are centred and, if ill-conditioned or
    projected off absorbed effects, replaced by orthonormal combinations. The solver works in these.
user parameters
    The parameters in their own order, but in the user's units: `Basis.to_user`. Those that have an estimate, in the
    user's order, are called the terms: `Fit.finite` picks them.
whitened
    The parameters times L', where L L' is the information, which is then the identity. A gradient a becomes L^-1 a,
    whose length is the standard error at a dispersion of 1. `Fit.inverse_factor` is L^-1.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.design.layout import Layout
from srb_cli.linalg.matrix import Matrix
from srb_cli.linalg.symmetric import Symmetric, submatrix


@structure
class Whitening:
    """Replaces ill-conditioned columns by orthonormal combinations of them, block by block."""

    mixing: Array
    absorbs_codes: bool

    def apply(self, matrix: Matrix) -> Matrix:
        if self.absorbs_codes:
            return Matrix(False, self.mixing @ matrix.to_array(), [])
        return Matrix(False, self.mixing @ matrix.dense(), matrix.coded)


@structure
class Basis:
    """A parameter for each column in the fit, dense ones first.

    Dense columns are centred, and the leading ones may be whitened by the triangular factor of their QR.
    """

    layout: Layout
    centres: Array
    # For each parameter, its index among the layout's names.
    columns: Array
    r_factor: Array | None = None
    # Whether chunks hold the whitened columns themselves, with absorbed effects and the intercept projected out.
    projected: bool = False

    @classmethod
    def of(cls, layout: Layout, centres: Array) -> "Basis":
        """The basis with a parameter for every column of the layout."""
        return cls(layout, centres, np.argsort(layout.stored))

    @property
    def size(self) -> int:
        return len(self.columns)

    @property
    def names(self) -> list[str]:
        return [self.layout.names[column] for column in self.columns]

    @cached_property
    def stored(self) -> Array:
        """For each parameter, its column in a block whose columns are not orthogonalized."""
        return self.layout.stored[self.columns]

    @cached_property
    def dense_size(self) -> int:
        """How many parameters belong to the intercept and the numbers."""
        return int((self.stored < self.layout.dense_width).sum())

    @cached_property
    def _inverse_r_factor(self) -> Array:
        assert self.r_factor is not None
        return np.linalg.inv(self.r_factor)

    @property
    def _absorbs_codes(self) -> bool:
        return self.projected or (self.r_factor is not None and len(self.r_factor) > self.dense_size)

    @cached_property
    def whitening(self) -> Whitening | None:
        if self.r_factor is None:
            return None
        mixing = np.zeros((len(self.r_factor), self.layout.width if self._absorbs_codes else self.layout.dense_width))
        mixing[:, self.stored[: len(mixing)]] = self._inverse_r_factor.T
        return Whitening(mixing, self._absorbs_codes)

    @property
    def dense_width(self) -> int:
        """The number of dense block columns."""
        return self.layout.dense_width if self.r_factor is None else len(self.r_factor)

    @property
    def sizes(self) -> list[int]:
        """The number of cells of each coded term in a block."""
        return [] if self._absorbs_codes else [cells.size for cells in self.layout.cells]

    @property
    def width(self) -> int:
        return self.dense_width + sum(self.sizes)

    @cached_property
    def indexes(self) -> Array:
        """For each parameter, the index of its block column."""
        if self.r_factor is None:
            return self.stored
        coded = self.stored[self.dense_width :] - self.layout.dense_width + self.dense_width
        return np.concatenate([np.arange(self.dense_width), coded])

    @property
    def plain_levels(self) -> Array:
        """Which parameters are those of a level's dummy, and not of its product with a number."""
        cells = self.layout.cells if self.sizes else ()
        plain = np.repeat([False, *(each.multiplier_key is None for each in cells)], [self.dense_width, *self.sizes])
        return np.asarray(plain[self.indexes])

    def expand(self, parameters: Array) -> Array:
        """From parameters to block columns, with 0 in the others. Further axes are kept."""
        expanded = np.zeros((self.width, *parameters.shape[1:]))
        expanded[self.indexes] = parameters
        return expanded

    def expand_square(self, square: Array) -> Symmetric:
        """From a square matrix in parameters to one in block columns."""
        return Symmetric.split(square, self.indexes, self.dense_width, self.sizes)

    def square(self, whole: Array | Symmetric) -> Array:
        """The parameters' rows and columns of a matrix such as X'WX."""
        if isinstance(whole, Symmetric):
            return whole.of_columns(self.indexes).assemble()
        return submatrix(whole, self.indexes)

    def unwhiten(self, parameters: Array) -> Array:
        """From parameters to the coefficients of the centred columns, by undoing `r_factor`."""
        plain = parameters.copy()
        if self.r_factor is not None:
            plain[: self.dense_width] = self._inverse_r_factor @ parameters[: self.dense_width]
        return plain

    def whiten(self, plain: Array) -> Array:
        """From the coefficients of the centred columns to parameters, by `r_factor`."""
        parameters = plain.copy()
        if self.r_factor is not None:
            parameters[: self.dense_width] = self.r_factor @ plain[: self.dense_width]
        return parameters

    @property
    def dense_centres(self) -> Array:
        return self.centres[self.stored[: self.dense_size]]

    def to_user(self, parameters: Array, *, spend: bool = False) -> Array:
        """From parameters to user parameters, for a vector or for columns of vectors. `spend` allows overwriting."""
        coefficients = parameters if spend and self.r_factor is None else self.unwhiten(parameters)
        if self.layout.predictors.intercept and not self.projected:
            coefficients[0] -= self.dense_centres @ coefficients[: self.dense_size]
        return coefficients

    def keeping(self, kept: Array) -> "Basis":
        """The basis of the parameters that a mask keeps, without `r_factor`."""
        return replace(self, columns=self.columns[kept], r_factor=None)
