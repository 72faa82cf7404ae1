"""A saved model's predictive distribution: the family's, at the dispersion that the fit found."""

from __future__ import annotations

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.design.blocks import Block
from srb_cli.glm.links import Mean
from srb_cli.glm.model import Model
from srb_cli.glm.predictive import Predictive
from srb_cli.postfit.model_file import SavedModel


@structure
class PredictiveDistribution:
    model: Model
    dispersion: float
    # The degrees of freedom of the dispersion's estimate.
    df: float
    shape: Predictive
    # Where the fit found the dispersion to change with the linear predictor: some predictors, and its ratios there.
    bands: list[list[float]] | None

    @classmethod
    def of(cls, saved: SavedModel) -> PredictiveDistribution:
        details, family = saved.require_details("--interval response"), saved.model.family
        # R fixes the dispersion of counts at 1. The pool's is what the data show, and what the replicates have.
        dispersion = details.dispersion if family.estimates_dispersion else details.variance
        df = np.inf if family.binary else saved.residual_df
        return cls(saved.model, dispersion, df, family.predictive(dispersion), details.dispersion_bands)

    def sizes(self, block: Block) -> Array:
        """What divides each response's variance, shape (rows,): its weight times its trials."""
        weights = None if self.model.binary and block.trials is None else block.weights
        return np.ones(len(block.response)) if weights is None else block.per_copy(weights)

    def variances(self, predictor: Array, mean: Mean, sizes: Array) -> Array:
        """Each new response's variance, shape (rows,): the dispersion times V(mean), over its size."""
        variances = self.model.family.variance(mean).clip(0)
        variances = variances if self.bands is None else variances * np.interp(predictor, self.bands[0], self.bands[1])
        # One trial cannot vary more or less than its mean says.
        return variances if self.model.binary and not self.model.family.grouped else self.dispersion * variances / sizes
