"""One pass for the leverages: it gives the pool of residuals, and what the robust errors need."""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from srb_cli.arrays import Array
from srb_cli.bootstrap.pool import Pool
from srb_cli.classes import structure
from srb_cli.design.blocks import Block
from srb_cli.design.matrix import Matrix, Symmetric, contract
from srb_cli.engine.summaries import Largest, add
from srb_cli.glm.fitting import Fit
from srb_cli.glm.model import Model, Rows

FULL_LEVERAGE = 1 - 1e-8


@structure
class Fitted:
    """What a block needs to know of a fit."""

    model: Model
    coefficients: Array
    # The inverse information, where leverages are needed.
    inverse: Symmetric | None = None

    @classmethod
    def with_leverages(cls, fit: Fit) -> "Fitted":
        with fit.data.engine.algebra(fit.data.basis.size):
            return cls(fit.model, fit.coefficients, fit.data.basis.expand_square(fit.root.inverse()))

    def rows(self, block: Block) -> Rows:
        return self.model.rows(block, block.predictor(self.coefficients))

    def root_weights(self, block: Block) -> Array:
        """Scales X to B."""
        return self.model.root_weights(self.rows(block))

    def corrections(self, block: Block, rows: Rows) -> Array:
        assert self.inverse is not None
        return _corrections(rows.weights * block.matrix.quadratic_forms(self.inverse))

    def robust_weights(self, block: Block) -> Array:
        """Scales X to the rows of S."""
        rows = self.rows(block)
        return rows.scores * self.corrections(block, rows)


def _corrections(leverages: Array) -> Array:
    """1 / sqrt(1 - h), and 0 for a row that the model fits exactly whatever its response."""
    corrections = 1 / np.sqrt(1 - leverages)
    if leverages.max() > FULL_LEVERAGE:
        corrections[leverages > FULL_LEVERAGE] = 0
    return corrections


class _Sums(NamedTuple):
    # For each block: the count, the mean, and the second to fourth central sums of its part of the pool.
    moments: list[tuple[float, ...]]
    largest: Largest
    # S'S, or else just the robust variance of each column's coefficient.
    meat: Symmetric | None
    robust_variances: Array | None


def _through_influences(fitted: Fitted, centres: Array, matrix: Matrix, rows: Rows) -> tuple[Array, Array]:
    """With dense columns alone, each row's influence is a by-product of its leverage, and spares an S'S."""
    assert fitted.inverse is not None
    inverse = fitted.inverse.dense
    # The last row gives the influence on the intercept of the uncentred columns.
    mixing = np.vstack([inverse, inverse[0] - centres @ inverse])
    leverages, variances, squares = np.empty(matrix.rows), np.zeros((len(mixing), 1)), rows.scores**2
    for tile in matrix.tiles():
        influences = mixing @ matrix.dense[:, tile]
        np.einsum("ij,ij->j", influences[:-1], matrix.dense[:, tile], out=leverages[tile])
        # Only the check on pooling reads these, and it can do without the leverages' correction.
        variances += contract(np.square(influences, out=influences), squares[None, tile])
    variances[0] = variances[-1]
    return _corrections(leverages * rows.weights), variances[:-1, 0]


def _survey_block(fitted: Fitted, centres: Array | None, with_meat: bool, block: Block) -> tuple[list[Array], _Sums]:
    rows, matrix = fitted.rows(block), block.matrix
    roots = fitted.model.root_weights(rows)
    meat = robust_variances = None
    if centres is None:
        corrections = fitted.corrections(block, rows)
        meat = matrix.gram((rows.scores * corrections) ** 2) if with_meat else None
    else:
        corrections, robust_variances = _through_influences(fitted, centres, matrix, rows)
    part = rows.scores / roots * corrections
    part = part if corrections.all() else part[corrections > 0]
    mean = float(part.mean()) if len(part) else 0.0
    centred = part - mean
    squares = centred * centred
    moments = (len(part), mean, float(squares.sum()), float(squares @ centred), float(squares @ squares))
    largest = Largest(float(squares.max(initial=0)))
    return [part], _Sums([moments], largest, meat, robust_variances)


@structure
class Residuals:
    fitted: Fitted
    # None for the wild bootstrap, which needs the moments only.
    pool: Pool | None
    size: int
    variance: float
    kurtosis: float
    # The share of the pool's sum of squares that one residual holds.
    largest_share: float
    meat: Array | None
    robust_variances: Array | None


def survey_residuals(fit: Fit, errors: str = "pooled") -> Residuals:
    data, basis, fitted = fit.data, fit.data.basis, Fitted.with_leverages(fit)
    shortcut = errors == "pooled" and not basis.sizes and basis.triangle is None
    # Without the leverages' correction, robust variances would be too small where terms are many for the rows.
    shortcut = shortcut and data.rows > 100 * basis.size
    survey = partial(_survey_block, fitted, basis.centres if shortcut else None, errors != "cluster")
    totals: list[_Sums | None] = [None]

    def parts() -> Iterator[Array]:
        for arrays, sums in data.each(survey):
            totals[0] = add(totals[0], sums)
            yield from arrays

    pool = Pool(parts(), data.rows, data.engine.workplace) if errors == "pooled" else None
    if pool is None:
        for _ in parts():
            pass
    sums = totals[0]
    assert sums is not None
    size, mean, variance, kurtosis = _combine_moments(sums.moments)
    if pool is not None:
        pool.centre(mean)
    return Residuals(
        fitted,
        pool,
        size,
        variance,
        kurtosis,
        sums.largest.value / (size * variance) if variance else 0.0,
        None if sums.meat is None else basis.square(sums.meat),
        None if sums.robust_variances is None else sums.robust_variances[basis.places],
    )


def _combine_moments(moments: list[tuple[float, ...]]) -> tuple[int, float, float, float]:
    """The count, mean, variance and excess kurtosis of all blocks together."""
    counts, means, second, third, fourth = np.array(moments).T
    size = counts.sum()
    mean = counts @ means / size
    gap = means - mean
    with np.errstate(all="ignore"):
        variance = (second + counts * gap**2).sum() / size
        kurtosis = (fourth + 4 * gap * third + 6 * gap**2 * second + counts * gap**4).sum() / size / variance**2 - 3
    return int(size), float(mean), float(variance), float(kurtosis) if math.isfinite(kurtosis) else 0.0
