"""For each row, the interval of its linear predictor."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.inference.intervals import tails
from srb_cli.inference.roots import neighbours
from srb_cli.inference.small_sample.student import critical_score
from srb_cli.linalg.matrix import Matrix
from srb_cli.postfit.model_file import SavedModel

TILE_VALUES = 2**17
# From so many rows in the fit on, the replicates' quantiles differ from their limit by little but their own noise.
NORMAL_DF = 50_000


class RowIntervals:
    def __init__(self, saved: SavedModel, level: float) -> None:
        self.uncertainty, self._score = saved.uncertainty_by_cell(), critical_score(level)
        if NORMAL_DF <= saved.residual_df < np.inf:
            self.uncertainty = replace(self.uncertainty, literal=False)
        self._reflected = -saved.by_cell(saved.deviations) if self.uncertainty.literal else None
        (below, first), (above, second) = (neighbours(saved.deviations.shape[1], each) for each in tails(level))
        self._indexes, self.fractions = [below, below + 1, above, above + 1], (first, second)

    def ends(self, matrix: Matrix, predictor: Array) -> tuple[Array, Array]:
        """The lower and the upper ends, each of shape (1, rows), and NaN where no interval can hold.

        The paper's quantiles lie `fractions` of the way between two replicates, so there each has shape (2, rows).
        """
        margins = self.uncertainty.margins(predictor, matrix, self._score)
        if self._reflected is None:
            return margins.ends(predictor[None])
        found, step = np.zeros((4, matrix.rows)), max(TILE_VALUES // self._reflected.shape[1], 1)
        for start in range(0, matrix.rows, step):
            values = matrix.select(tile := slice(start, start + step)).times(self._reflected)
            values.sort(axis=1)
            found[:, tile] = values[:, self._indexes].T
        return margins.ends(predictor, predictor + found[:2], predictor + found[2:])
