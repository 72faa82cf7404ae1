"""For each row, the ends of its linear predictor's interval, as distances from the prediction."""

from __future__ import annotations

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.inference.intervals import tails
from srb_cli.inference.roots import neighbours
from srb_cli.inference.small_sample.student import critical_score
from srb_cli.linalg.matrix import Matrix
from srb_cli.linalg.symmetric import Symmetric
from srb_cli.postfit.model_file import SavedModel

TILE_VALUES = 2**17
# From so many rows in the fit on, the replicates' quantiles differ from normal ones by little but their own noise.
NORMAL_DEGREES = 50_000
# How many times its spread a row's terms may be before too many digits cancel in its variance.
MOST_CANCELLED = 1e4


class Ends:
    """From the two replicates around each tail's quantile."""

    def __init__(self, deviations: Array, level: float) -> None:
        self.reflected = -deviations
        (below, first), (above, second) = (neighbours(deviations.shape[1], each) for each in tails(level))
        self._indices, self.shares = [below, below + 1, above, above + 1], (first, second)

    @staticmethod
    def of(saved: SavedModel, level: float) -> Ends:
        deviations = saved.by_cell(saved.deviations)
        if NORMAL_DEGREES <= saved.residual_df < np.inf and len(deviations) <= deviations.shape[1]:
            return NormalEnds(deviations, level, [cells.size for cells in saved.encoder.layout.cells])
        return Ends(deviations, level)

    def find(self, matrix: Matrix, variances: bool) -> Array:
        """Shape (5, rows): the replicates on either side of each tail's quantile, and then their variance if wanted."""
        found, step = np.zeros((5, matrix.rows)), max(TILE_VALUES // self.reflected.shape[1], 1)
        for start in range(0, matrix.rows, step):
            values = matrix.select(tile := slice(start, start + step)).times(self.reflected)
            values.sort(axis=1)
            found[:4, tile] = values[:, self._indices].T
            found[4, tile] = values.var(axis=1, ddof=1) if variances else 0
        return found


class NormalEnds(Ends):
    """From the replicates' covariance, so that a row costs nothing for each resample."""

    def __init__(self, deviations: Array, level: float, sizes: list[int]) -> None:
        super().__init__(deviations, level)
        self._covariance = Symmetric.split(
            np.atleast_2d(np.cov(deviations)), np.arange(width := len(deviations)), width - sum(sizes), sizes
        )
        self._errors, self._critical = deviations.std(axis=1), critical_score(level)

    def find(self, matrix: Matrix, variances: bool) -> Array:
        squares, sizes = matrix.quadratic_forms(self._covariance), matrix.absolute.times(self._errors)
        doubtful = np.flatnonzero(~(sizes**2 < MOST_CANCELLED**2 * squares))
        squares[doubtful] = super().find(matrix.select(doubtful), True)[4]
        margin = self._critical * np.sqrt(squares)
        return np.array([-margin, -margin, margin, margin, squares])
