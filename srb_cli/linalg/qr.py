"""The R factor of a tall matrix, a block at a time (Demmel, Grigori, Hoemmen and Langou, 2012)."""

from dataclasses import replace

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.linalg.matrix import Matrix


def r_factor(matrix: Array) -> Array:
    """R of the matrix's QR, with a positive diagonal, which makes it unique."""
    factor = np.asarray(np.linalg.qr(matrix, mode="r"))
    return factor * np.where(factor.diagonal() < 0, -1, 1)[:, None]


@structure
class RFactor:
    """A summary. Stacking rows is how these add."""

    factor: Array

    def __add__(self, other: "RFactor") -> "RFactor":
        return RFactor(r_factor(np.vstack([self.factor, other.factor])))

    @classmethod
    def of(cls, matrix: Matrix, columns: Array, scales: Array) -> "RFactor":
        """R for these block columns, with each row times its scale."""
        matrix = matrix if columns[-1] >= matrix.dense_width else replace(matrix, coded=[])
        total, step = cls(np.zeros((len(columns),) * 2)), max(2**19 // matrix.width, 2 * len(columns))
        for start in range(0, matrix.rows, step):
            rows = slice(start, start + step)
            total += cls((matrix.select(rows).to_array()[columns] * scales[rows]).T)
        return total
