"""The meat for unequal variances: the sum of the rows' squared scores (MacKinnon and White, 1985)."""

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.covariance.bread import FittedBlock
from srb_cli.glm.fit import Fit
from srb_cli.linalg.symmetric import Symmetric


@structure
class RobustScores:
    """Each row's score, times `scale`, over (1 - leverage) to the power of `exponent` / 2. The default is HC2."""

    exponent: int = 1
    scale: float = 1.0

    @classmethod
    def named(cls, errors: str, fit: Fit) -> "RobustScores":
        """Those of "hc0" to "hc3", as in R's vcovHC. Any other name gives HC2."""
        if errors == "hc1":
            # Stata and fixest leave out the rows that are alone in an absorbed level.
            return cls(0, ((fit.data.observations - fit.single_rows) / fit.residual_df) ** 0.5)
        return cls({"hc0": 0, "hc3": 2}.get(errors, 1))

    def weights(self, fitted: FittedBlock) -> Array:
        """For each row, the factor that turns its row of X into its row of S."""
        factors, counts = fitted.leverage_factors, fitted.block.counts
        scores = fitted.rows.scores * (factors if self.exponent == 1 else self.scale * factors**self.exponent)
        # The copies that a count stands for add their scores' squares, not their scores.
        return scores if counts is None else scores / np.sqrt(counts)

    def meat(self, fitted: FittedBlock) -> Symmetric:
        """The block's part of S'S, in block columns."""
        matrix, weights = fitted.block.matrix, self.weights(fitted)
        rough = fitted.single_precision.gram(matrix, weights) if fitted.single_precision else None
        return rough or matrix.gram(weights**2)
