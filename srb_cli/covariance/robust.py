"""The meat for unequal variances: the sum of the rows' squared scores (MacKinnon and White, 1985)."""

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.covariance.bread import FittedBlock
from srb_cli.linalg.symmetric import Symmetric


def adjusted_scores(fitted: FittedBlock) -> Array:
    """For each row, the factor that turns its row of X into its row of S: its score over sqrt(1 - leverage)."""
    scores, counts = fitted.rows.scores * fitted.leverage_factors, fitted.block.counts
    # The copies that a count stands for add their scores' squares, not their scores.
    return scores if counts is None else scores / np.sqrt(counts)


def robust_meat(fitted: FittedBlock) -> Symmetric:
    """The block's part of S'S, in block columns."""
    return fitted.block.matrix.gram(adjusted_scores(fitted) ** 2)
