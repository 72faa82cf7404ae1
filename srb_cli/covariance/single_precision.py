"""Leverages in float32, which halves their time, for dense designs in which that cannot show."""

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.glm.fit import Fit
from srb_cli.linalg import sweeps
from srb_cli.linalg.cholesky import inflation
from srb_cli.linalg.kernels import transform, work_space
from srb_cli.linalg.matrix import Matrix

# Float32 gives a leverage h to about 1e-7 * inflation * h. Up to this product, that moves a residual by 1e-8 of itself.
LARGEST_PRODUCT = 0.1
FEWEST_ROWS_PER_TERM = 100
# A column's mean square must leave float32 room for the square of its reciprocal.
SQUARES_RANGE = (1e-16, 1e16)


@structure
class SinglePrecision:
    # The inverse information times `scale`, in block columns.
    inverse: Array
    scale: float
    largest_leverage: float

    @classmethod
    def of(cls, fit: Fit, inverse: Array) -> "SinglePrecision | None":
        """None where the columns do not allow float32. `inverse` is that of the information, in block columns."""
        basis, rows, point = fit.data.basis, fit.data.rows, fit.solution.point
        dense = basis.dense_size == basis.size and basis.r_factor is None
        if fit.data.counted or not dense or rows <= FEWEST_ROWS_PER_TERM * basis.size:
            return None
        assert point.information is not None and point.detail is not None
        limit = LARGEST_PRODUCT / inflation(point.information, fit.inverse_factor).max()
        squares = point.information.diagonal() / (weight := point.detail.weight)
        if 5 * basis.size / rows < limit and SQUARES_RANGE[0] < squares.min() and squares.max() < SQUARES_RANGE[1]:
            return cls((inverse * weight).astype(np.float32), weight, limit)
        return None

    def leverages(self, matrix: Matrix, weights: Array) -> Array | None:
        """The rows' leverages, or None if one is too large for float32."""
        if sweeps.serves_dense(matrix):
            forms = sweeps.influences(matrix, np.vstack([self.inverse, self.inverse[0]]), weights)[0]
        else:
            forms, tiles = np.empty(matrix.rows, np.float32), matrix.tiles()
            dense_space, product_space = (work_space(len(self.inverse), tiles[0].stop, np.float32) for _ in range(2))
            for tile in tiles:
                dense = matrix.dense(None, tile, dense_space[:, : tile.stop - tile.start])
                products = transform(self.inverse, dense, product_space[:, : tile.stop - tile.start])
                np.einsum("ij,ij->j", products, dense, out=forms[tile])
        leverages = forms * weights
        leverages *= 1 / self.scale
        return leverages if leverages.max() <= self.largest_leverage else None
