"""Leverages and the robust meat in float32, which halves their time, for dense designs in which that cannot show."""

from collections.abc import Iterator

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.glm.fit import Fit
from srb_cli.linalg import sweeps
from srb_cli.linalg.cholesky import inflation
from srb_cli.linalg.kernels import work_space
from srb_cli.linalg.matrix import Matrix
from srb_cli.linalg.symmetric import Symmetric

# Float32 gives a leverage h to about 1e-7 * inflation * h. Up to this product, that moves a residual by 1e-8 of itself.
LARGEST_PRODUCT = 0.1
# Up to this inflation, a meat in float32 gives a standard error to about 1e-7 of itself.
LARGEST_INFLATION = 10
# With fewer columns the meat is too small a part of a run to be worth that rounding.
FEWEST_COLUMNS_FOR_MEAT = 128
BANDS = 3
FEWEST_ROWS_PER_TERM = 100
# A column's mean square must leave float32 room for the square of its reciprocal.
SQUARES_RANGE = (1e-16, 1e16)


@structure
class SinglePrecision:
    # The inverse information times `scale`, in block columns, and its lower Cholesky factor, transposed.
    inverse: Array
    root: Array
    scale: float
    largest_leverage: float

    @classmethod
    def of(cls, fit: Fit, inverse: Array) -> "SinglePrecision | None":
        """None where the columns do not allow float32. `inverse` is that of the information, in block columns."""
        basis, rows, point = fit.data.basis, fit.data.rows, fit.solution.point
        dense = not basis.sizes and basis.r_factor is None
        if fit.data.counted or not dense or rows <= FEWEST_ROWS_PER_TERM * basis.size:
            return None
        assert point.information is not None and point.detail is not None
        limit = LARGEST_PRODUCT / inflation(point.information, fit.inverse_factor).max()
        squares = point.information.diagonal() / (weight := point.detail.weight)
        if 5 * basis.size / rows < limit and SQUARES_RANGE[0] < squares.min() and squares.max() < SQUARES_RANGE[1]:
            root = np.zeros(inverse.shape, np.float32)
            root[np.ix_(basis.indexes, basis.indexes)] = np.linalg.cholesky(basis.square(inverse) * weight).T
            return cls((inverse * weight).astype(np.float32), root, weight, limit)
        return None

    def leverages(self, matrix: Matrix, weights: Array) -> Array | None:
        """The rows' leverages, or None if one is too large for float32."""
        if sweeps.serves_dense(matrix):
            forms = sweeps.single_precision_forms(matrix, self.inverse)
        else:
            forms, width = np.zeros(matrix.rows, np.float32), len(self.root)
            # In bands, the product skips most of the zeros below the diagonal.
            bands = [slice(start, start + width // BANDS + 1) for start in range(0, width, width // BANDS + 1)]
            for tile, dense in _tiles(matrix, None):
                for band in bands:
                    products = self.root[band, band.start :] @ dense[band.start :]
                    forms[tile] += np.einsum("ij,ij->j", products, products)
        leverages = forms * weights
        leverages *= 1 / self.scale
        return leverages if leverages.max() <= self.largest_leverage else None

    def gram(self, matrix: Matrix, scales: Array) -> Symmetric | None:
        """X' diag(scales^2) X, or None where float32 would be no quicker, or too rough."""
        if matrix.dense_width < FEWEST_COLUMNS_FOR_MEAT or self.largest_leverage < LARGEST_PRODUCT / LARGEST_INFLATION:
            return None
        gram, largest = np.zeros((matrix.dense_width,) * 2), float(np.abs(scales).max()) or 1.0
        for _, dense in _tiles(matrix, scales / largest):
            gram += dense @ dense.T
        return Symmetric(gram * largest**2, (), (), ())


def _tiles(matrix: Matrix, scales: Array | None) -> Iterator[tuple[slice, Array]]:
    """Runs of the matrix's rows, scaled, in float32. Each array is overwritten by the next."""
    tiles = matrix.tiles()
    space = work_space(matrix.dense_width, tiles[0].stop, np.float32)
    for tile in tiles:
        yield tile, matrix.dense(scales, tile, space[:, : tile.stop - tile.start])
