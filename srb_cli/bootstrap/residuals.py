"""One pass for the leverages: it gives the pool of residuals, what the robust errors need, and mostly the fold."""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from srb_cli.bootstrap.draws import Seed
from srb_cli.bootstrap.folding import Folding
from srb_cli.bootstrap.influences import Influences
from srb_cli.bootstrap.pool import Pool
from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.design.blocks import Block
from srb_cli.engine.summaries import Largest, add
from srb_cli.glm.fitting import Fit
from srb_cli.glm.model import Model, Rows
from srb_cli.linalg.matrix import Symmetric
from srb_cli.linalg.sums import GroupSums, Slots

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
    corrections = 1 - leverages
    np.divide(1, np.sqrt(corrections, out=corrections), out=corrections)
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
    fold: GroupSums | None


def _survey_block(
    fitted: Fitted, influences: Influences | None, errors: str, folding: Folding | None, block: Block
) -> tuple[list[Array], _Sums]:
    rows, matrix = fitted.rows(block), block.matrix
    meat = robust_variances = None
    if influences is None:
        corrections = fitted.corrections(block, rows)
    else:
        leverages, robust_variances = influences.measure(matrix, rows, errors == "pooled")
        corrections = _corrections(leverages)
    roots, corrected = fitted.model.root_weights(rows), rows.scores * corrections
    if influences is None and errors != "cluster":
        meat = matrix.gram(corrected**2)
    fold = None if folding is None else folding.fold(block, corrected if errors == "robust" else roots)
    part = np.divide(corrected, roots, out=corrected)
    del rows, roots
    part = part if corrections.min() > 0 else part[corrections > 0]
    mean = float(part.mean()) if len(part) else 0.0
    centred = part - mean
    squares = centred * centred
    moments = (len(part), mean, float(squares.sum()), float(squares @ centred), float(squares @ squares))
    largest = Largest(float(squares.max(initial=0)))
    return [part], _Sums([moments], largest, meat, robust_variances, fold)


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
    # A fold that was made on the way, under its slots and the seed of its signs.
    folds: dict[tuple[int, Seed | None], Slots]


def survey_residuals(fit: Fit, errors: str = "pooled", folding: Folding | None = None) -> Residuals:
    data, basis, fitted = fit.data, fit.data.basis, Fitted.with_leverages(fit)
    assert fitted.inverse is not None
    influences = None if errors == "robust" else Influences.of(fit, fitted.inverse.dense)
    survey = partial(_survey_block, fitted, influences, errors, folding)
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
        {(folding.shape.groups, folding.signs): sums.fold.finish()} if folding and sums.fold else {},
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
