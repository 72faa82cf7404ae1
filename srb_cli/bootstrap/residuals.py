"""The leverage pass. It gives the standardized residuals and, on the way, whatever else the bootstrap asks for."""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from srb_cli.bootstrap import pool
from srb_cli.bootstrap.draws import Seed, fold_signs
from srb_cli.bootstrap.hat_values import HatValues
from srb_cli.bootstrap.leverage_sample import Sample, Sampling
from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.design.blocks import Block
from srb_cli.engine.summaries import add
from srb_cli.engine.vectors import Vector
from srb_cli.glm.fit import Fit
from srb_cli.glm.model import Model, Rows
from srb_cli.linalg.matrix import Matrix
from srb_cli.linalg.sums import GroupSums, Shape, Slots
from srb_cli.linalg.symmetric import Symmetric

# Above this, the model fits a row exactly whatever its response, and its residual is rounding error.
FULL_LEVERAGE = 1 - 1e-8


@structure
class Fitted:
    """What a block needs to know of a fit."""

    model: Model
    coefficients: Array
    # The inverse information, where leverages are needed.
    inverse: Symmetric | None = None

    def rows(self, block: Block) -> Rows:
        return self.model.rows(block, block.predictor(self.coefficients))

    def root_weights(self, block: Block) -> Array:
        """Scales X to B."""
        return self.model.root_weights(self.rows(block))

    def leverages(self, block: Block, rows: Rows) -> Array:
        return _with_absorbed(block, self.own_leverages(block, rows))

    def own_leverages(self, block: Block, rows: Rows) -> Array:
        assert self.inverse is not None
        return block.per_copy(rows.weights) * block.matrix.quadratic_forms(self.inverse)

    def robust_weights(self, block: Block) -> Array:
        """Scales X to the rows of S."""
        rows = self.rows(block)
        return _pooled_copies(block, rows.scores * hc2_factors(self.leverages(block, rows)))


def _with_absorbed(block: Block, leverages: Array) -> Array:
    return leverages if block.absorbed_leverages is None else leverages + block.per_copy(block.absorbed_leverages)


def _pooled_copies(block: Block, scores: Array) -> Array:
    """A counted row's copies add their scores' squares, not their scores."""
    return scores if block.counts is None else scores / np.sqrt(block.counts)


def hc2_factors(leverages: Array) -> Array:
    """1 / sqrt(1 - h) (MacKinnon and White, 1985), and 0 for a row of full leverage."""
    factors = 1 - leverages
    np.divide(1, np.sqrt(factors, out=factors), out=factors)
    if leverages.max() > FULL_LEVERAGE:
        factors[leverages > FULL_LEVERAGE] = 0
    return factors


@structure
class Request:
    """What the pass is to give beside the pool's moments."""

    errors: str
    weighted: bool
    # Of the rows' random signs.
    seed: Seed
    # The whole pool, for single draws.
    whole_pool: bool = False
    # How many signed sums of the pool, for summed draws.
    partial_sums: int = 0
    # The fold under random signs.
    fold: Shape | None = None
    # The rows that answers may rest on.
    sampling: Sampling | None = None


@structure
class Dominant:
    """The row with the largest part in the standard errors. Adding keeps the larger."""

    part: float
    total: float
    position: int

    def __add__(self, other: "Dominant") -> "Dominant":
        larger = self if self.part >= other.part else other
        return Dominant(larger.part, self.total + other.total, larger.position)


class _Sums(NamedTuple):
    parts: list[Array] | None
    moments: pool.Moments
    precision: float
    dominant: Dominant
    # S'S, or else just the robust variance of each column's coefficient.
    meat: Symmetric | None
    robust_variances: Array | None
    partial_sums: GroupSums | None
    fold: GroupSums | None
    sample: list[Sample] | None
    bias_scores: Array | None


def _sum_block(
    fitted: Fitted, hat_values: HatValues | None, request: Request, dispersion: float, block: Block
) -> _Sums:
    predictor, matrix, pooled = block.predictor(fitted.coefficients), block.matrix, request.errors == "pooled"
    rows = fitted.model.rows(block, predictor)
    meat = robust_variances = partial_sums = fold = sample = bias_scores = None
    if hat_values is None:
        leverages = fitted.own_leverages(block, rows)
    else:
        leverages, robust_variances = hat_values.measure(matrix, rows, pooled)
    factors, roots = hc2_factors(_with_absorbed(block, leverages)), fitted.model.root_weights(rows)
    scores, usable = _pooled_copies(block, rows.scores * factors), slice(None) if factors.min() > 0 else factors > 0
    counts = None if block.counts is None else block.counts[usable]
    if request.sampling:
        sample, bias_scores = request.sampling.take(fitted.model, block, rows, predictor, leverages)
    if hat_values is None and request.errors != "cluster":
        meat = matrix.gram(scores**2)

    residuals, precision = scores / roots, 0.0
    # Under the wild bootstrap, a row counts by how far it moves the estimates.
    parts = None if pooled else leverages * residuals**2
    if request.weighted:
        precisions = pool.precisions(fitted.model.family, dispersion, block, rows.mean)
        residuals *= np.sqrt(precisions)
        precision = float(precisions[usable].sum() if counts is None else precisions[usable] @ counts)
    moments = pool.Moments.of(residuals[usable], counts)
    parts = (residuals - moments.mean) ** 2 if parts is None else parts
    dominant = Dominant(float(parts[top := int(parts.argmax())]), block.counted_sum(parts), block.first_row + top)

    if request.fold or request.partial_sums:
        signs = fold_signs(request.seed, block.first_row, matrix.rows)
    if request.fold:
        fold = GroupSums.folding(request.fold, matrix, (roots if pooled else scores) * signs, block.first_row)
    if request.partial_sums:
        # The signs are summed too, as the pool's mean is not known yet.
        shape, both = Shape(request.partial_sums, 2, (), ()), Matrix(True, residuals[None], [])
        scales = signs if isinstance(usable, slice) else signs * usable
        scales = scales if block.counts is None else scales * np.sqrt(block.counts)
        partial_sums = GroupSums.folding(shape, both, scales, block.first_row)
    whole = [residuals[usable]] if request.whole_pool else None
    return _Sums(whole, moments, precision, dominant, meat, robust_variances, partial_sums, fold, sample, bias_scores)


@structure
class Residuals:
    fitted: Fitted
    request: Request
    # The pool's.
    size: int
    variance: float
    kurtosis: float
    # Whether that variance is the family's own, and so owes nothing to the residuals.
    fixed_variance: bool
    dominant: Dominant
    meat: Array | None
    robust_variances: Array | None
    pool: Vector | None
    partial_sums: Array | None
    fold: Slots | None
    sample: Sample | None
    # X' (h mu'' / mu') / 2, from which comes the estimates' bias, or None where that is negligible.
    bias_scores: Array | None


def measure_residuals(fit: Fit, request: Request) -> Residuals:
    data, basis = fit.data, fit.data.basis
    fitted = Fitted(fit.model, fit.coefficients, inverse := basis.expand_square(fit.inverse_factor.inverse()))
    hat_values = None if request.errors == "robust" else HatValues.of(fit, inverse.dense)
    sum_block = partial(_sum_block, fitted, hat_values, request, fit.solution.point.deviance / data.observations)
    whole, sums = None, None

    def parts() -> Iterator[Array]:
        nonlocal sums
        for each in data.each(sum_block):
            sums = add(sums, each._replace(parts=None))
            yield from each.parts or ()

    if request.whole_pool:
        whole = data.engine.keep("the residuals", parts(), data.rows)
    sums = sums or data.total(sum_block)

    moments, mean = sums.moments, float(sums.moments.mean)
    fixed = request.weighted and fit.model.binary and not fit.responses.weighted_rows
    variance = moments.variance * moments.count / sums.precision if request.weighted else moments.variance
    variance = 1.0 if fixed else variance
    if whole is not None:
        whole.standardize(mean, math.sqrt(variance / moments.variance) if moments.variance else 1.0)
    return Residuals(
        fitted,
        request,
        int(moments.count),
        variance,
        moments.kurtosis,
        fixed,
        sums.dominant,
        None if sums.meat is None else basis.square(sums.meat),
        None if sums.robust_variances is None else sums.robust_variances[basis.indexes],
        whole,
        None if sums.partial_sums is None else np.array([-mean, 1]) @ sums.partial_sums.finish().dense,
        None if sums.fold is None else sums.fold.finish(),
        Sample.joined(sums.sample) if sums.sample else None,
        None if sums.bias_scores is None else sums.bias_scores[basis.indexes],
    )
