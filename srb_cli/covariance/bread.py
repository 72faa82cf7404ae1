"""The bread of the sandwich, which is the inverse information, and each row's leverage under it."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.covariance.sandwich import Covariance
from srb_cli.covariance.single_precision import SinglePrecision
from srb_cli.design.blocks import Block
from srb_cli.glm.evaluation import Information
from srb_cli.glm.fit import Fit
from srb_cli.glm.model import Model, Rows
from srb_cli.linalg.symmetric import Symmetric

# Above this leverage the model fits a row exactly whatever its response, and its residual is rounding error.
UNIT_LEVERAGE = 1 - 1e-8


class FittedBlock(NamedTuple):
    """A block at the estimates. Each array has an entry for each row; a counted row has the leverage of one copy."""

    block: Block
    predictor: Array
    rows: Rows
    # The diagonal of the hat matrix: for the model's own columns, and with the absorbed effects as well.
    own_leverages: Array
    leverages: Array
    # 1 / sqrt(1 - leverage), and 0 for a row of unit leverage.
    leverage_factors: Array
    single_precision: SinglePrecision | None


@structure
class Bread:
    """What a block needs of a fit, small enough to send to a worker."""

    model: Model
    # Whether the information is the observed one, H, and not the expected one, F.
    observed: bool
    # In block columns, as is the inverse information. That is None unless leverages are wanted.
    coefficients: Array
    inverse: Symmetric | None = None
    single_precision: SinglePrecision | None = None

    @classmethod
    def of(cls, fit: Fit) -> "Bread":
        """The bread of a fit, for passes that need no leverages."""
        return cls(fit.model, fit.solution.point.kind is Information.OBSERVED, fit.coefficients)

    @classmethod
    def with_leverages(cls, fit: Fit, *, exact: bool = True) -> "Bread":
        """The bread of a fit, for `fitted`. Unless `exact`, small leverages may be computed in float32."""
        inverse = fit.data.basis.expand_square(fit.inverse_factor.inverse())
        single_precision = None if exact else SinglePrecision.of(fit, inverse.dense)
        return replace(cls.of(fit), inverse=inverse, single_precision=single_precision)

    def rows(self, block: Block) -> Rows:
        """The block's means, scores and expected weights at the estimates."""
        return self.model.rows(block, block.predictor(self.coefficients))

    def scores(self, block: Block) -> Array:
        """Each row's derivative of the log-likelihood with respect to its linear predictor, at a dispersion of 1."""
        return self.rows(block).scores

    def weights(self, rows: Rows, predictor: Array) -> Array:
        """Each row's weight in the information."""
        return self.model.observed_weights(rows, predictor) if self.observed else rows.weights

    def root_weights(self, block: Block) -> Array:
        """For each row, the factor that turns its row of X into its row of the weighted design B."""
        return self.model.root_weights(self.rows(block))

    def fitted(self, block: Block) -> FittedBlock:
        """The block with its leverages, h = w x' (X'WX)^-1 x."""
        assert self.inverse is not None
        rows = self.model.rows(block, predictor := block.predictor(self.coefficients))
        weights = block.per_copy(self.weights(rows, predictor))
        own = self.single_precision.leverages(block.matrix, weights) if self.single_precision else None
        own = weights * block.matrix.quadratic_forms(self.inverse) if own is None else own
        leverages = own if block.absorbed_leverages is None else own + block.per_copy(block.absorbed_leverages)
        factors = 1 - leverages
        np.divide(1, np.sqrt(factors, out=factors), out=factors)
        if leverages.max() > UNIT_LEVERAGE:
            factors[leverages > UNIT_LEVERAGE] = 0
        return FittedBlock(block, predictor, rows, own, leverages, factors, self.single_precision)


def observed_information(model: Model, fitted: FittedBlock) -> Symmetric:
    """The block's part of the observed information, in block columns."""
    weights = model.observed_weights(fitted.rows, fitted.predictor)
    return fitted.block.matrix.gram_and_product(weights, weights, signed=bool(weights.min() <= 0))[0]


def fit_sandwich(fit: Fit, meat: Array) -> Covariance:
    """F^-1 meat F^-1 over the user parameters, for the fit's information F and a meat in parameters."""
    return Covariance(fit.covariance_factor, fit.inverse_factor.around(meat))


Summarizer = Callable[[FittedBlock], Any]


def _summarize(bread: Bread, summarizers: tuple[Summarizer | None, ...], block: Block) -> tuple[Any, ...]:
    fitted = bread.fitted(block)
    return tuple(None if summarize is None else summarize(fitted) for summarize in summarizers)


def leverage_pass(bread: Bread, *summarizers: Summarizer | None) -> Callable[[Block], tuple[Any, ...]]:
    """A function for `Data.total` that gives each summarizer's sum, or None for None.

    Leverages cost as much as an information matrix, so all that needs them shares this one pass.
    """
    return partial(_summarize, bread, summarizers)
