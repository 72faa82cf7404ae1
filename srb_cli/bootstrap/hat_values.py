"""Leverages where every column is dense. Each row's influence is then a by-product, and spares the check an S'S."""

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.glm.fit import Fit
from srb_cli.glm.model import Rows
from srb_cli.linalg import sweeps
from srb_cli.linalg.cholesky import inflation
from srb_cli.linalg.kernels import contract, transform, work_space
from srb_cli.linalg.matrix import Matrix

# Without the leverages' correction, robust variances would be too small where terms are many for the rows.
FEWEST_ROWS_PER_TERM = 100
# Float32 gives a leverage h to about 1e-7 * inflation * h. Up to this product, that moves a residual by 1e-8 of itself.
LARGEST_SINGLE = 0.1
# A column's mean square must leave float32 room for the square of its reciprocal.
SINGLE_RANGE = (1e-16, 1e16)


@structure
class HatValues:
    # The inverse information times `scale`, and a last row for the intercept of the uncentred columns.
    mixing: Array
    scale: float
    # The largest leverage that may be left in single precision; 0 if none may.
    single_limit: float

    @classmethod
    def of(cls, fit: Fit, inverse: Array) -> "HatValues | None":
        """None where the columns do not allow it. `inverse` is that of the information, in a block's columns."""
        basis, rows, curvature = fit.data.basis, fit.data.rows, fit.solution.curvature
        if (
            fit.data.counted
            or basis.dense_size < basis.size
            or basis.r_factor is not None
            or rows <= FEWEST_ROWS_PER_TERM * basis.size
        ):
            return None
        assert fit.solution.point.information is not None
        limit = LARGEST_SINGLE / inflation(fit.solution.point.information, fit.inverse_factor).max()
        squares = curvature.diagonal / curvature.weight
        single = 5 * basis.size / rows < limit and SINGLE_RANGE[0] < squares.min() and squares.max() < SINGLE_RANGE[1]
        mixing = np.vstack([inverse, inverse[0] - basis.centres @ inverse]) * curvature.weight
        return cls(mixing, curvature.weight, limit if single else 0.0)

    def measure(self, matrix: Matrix, rows: Rows, with_variances: bool) -> tuple[Array, Array | None]:
        """The leverages and, for the check on pooling, the rows' part in each coefficient's robust variance."""
        if self.single_limit:
            leverages, variances = self._sweep(matrix, rows, with_variances, np.float32)
            if leverages.max() <= self.single_limit and (variances is None or np.isfinite(variances).all()):
                return leverages, variances
        return self._sweep(matrix, rows, with_variances, np.float64)

    def _sweep(
        self, matrix: Matrix, rows: Rows, with_variances: bool, dtype: type[np.floating]
    ) -> tuple[Array, Array | None]:
        squares = rows.scores**2
        squares *= 1 / (largest := float(squares.max()) or 1.0)
        if dtype is np.float32 and sweeps.serves_dense(matrix):
            forms, sums = sweeps.influences(matrix, self.mixing, squares)
        else:
            weights = squares.astype(dtype, copy=False) if with_variances else None
            forms, sums = _influences(matrix, self.mixing.astype(dtype), weights)
        sums[0] = sums[-1]
        leverages = forms * rows.weights
        leverages *= 1 / self.scale
        return leverages, sums[:-1] * (largest / self.scale / self.scale) if with_variances else None


def _influences(matrix: Matrix, mixing: Array, weights: Array | None) -> tuple[Array, Array]:
    """As `sweeps.influences`, in the precision of `mixing`."""
    dtype, tiles = mixing.dtype.type, matrix.tiles()
    forms, sums = np.empty(matrix.rows, dtype), np.zeros(len(mixing))
    dense_space, influence_space = (work_space(size, tiles[0].stop, dtype) for size in mixing.shape[::-1])
    for tile in tiles:
        dense = matrix.dense(None, tile, dense_space[:, : tile.stop - tile.start])
        influences = transform(mixing, dense, influence_space[:, : tile.stop - tile.start])
        np.einsum("ij,ij->j", influences[:-1], dense, out=forms[tile])
        if weights is not None:
            sums += contract(np.square(influences, out=influences), weights[None, tile])[:, 0]
    return forms, sums
