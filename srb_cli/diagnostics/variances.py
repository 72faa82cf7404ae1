"""Checks that pooled residuals share one variance."""

from functools import partial
from statistics import NormalDist

import numpy as np

from srb_cli.bootstrap.pool import Pool
from srb_cli.bootstrap.schemes import PooledScheme
from srb_cli.common.arrays import Array
from srb_cli.common.errors import quoted
from srb_cli.common.notices import Notices
from srb_cli.covariance.bread import Bread
from srb_cli.covariance.pooled import implied_kurtosis
from srb_cli.design.blocks import Block
from srb_cli.glm.fit import Fit

LARGEST_DIFFERENCE = 0.25
FALSE_ALARM_RATE = 0.002
MOST_SUSPECTS = 4
# The most that one row counts for, as a fraction of a term's pooled variance, where rows are capped.
LARGEST_PART = 0.1


def residuals_vanish(fit: Fit, pool: Pool, fraction: float) -> bool:
    """Whether the residuals are within this fraction of the size of the model's terms."""
    mean_square = fit.solution.curvature.diagonal @ fit.solution.estimate**2 / fit.data.observations
    return not pool.variance > fraction**2 * mean_square


def check_pooling(scheme: PooledScheme, errors: str, notices: Notices) -> None:
    """Warns where a robust standard error differs from the pooled one by a quarter, and by more than chance."""
    fit, pool = scheme.fit, scheme.pool
    if scheme.robust is None or not len(fit.finite) or residuals_vanish(fit, pool, 1e-12):
        return
    basis, robust = fit.data.basis, scheme.robust.variances(None)
    pooled = scheme.robust.bread.variances(None)
    ratios = (robust / (pool.variance * pooled)).clip(1e-12)
    suspects = fit.finite[np.abs(np.sqrt(ratios[fit.finite]) - 1) > LARGEST_DIFFERENCE]
    threshold = -NormalDist().inv_cdf(FALSE_ALARM_RATE / 2 / len(fit.finite))
    suspects = _likeliest(fit, suspects, ratios, pool.kurtosis, threshold)
    if not len(suspects):
        return
    influences = basis.expand(fit.inverse_factor.transposed_times(fit.covariance_factor[suspects].T))
    caps = LARGEST_PART * pooled[suspects]
    sums = fit.data.total(
        partial(_ratio_sums, Bread.with_leverages(fit), influences, caps, pool.variance, pool.kurtosis)
    )
    confirmed = suspects[_beyond_chance(sums, threshold)]
    if len(confirmed):
        worst = confirmed[np.argmax(np.abs(np.log(ratios[confirmed])))]
        tell = notices.note if errors == "guarded" else notices.warn
        cure = (
            "Each term takes the larger of the two."
            if errors == "guarded"
            else "--errors guarded or --robust allows for this."
        )
        tell(
            "unequal_variances",
            f"The residuals do not share one variance: the robust standard error of {quoted(basis.names[worst])} is "
            f"{np.sqrt(ratios[worst]):.2f} times the pooled one. {cure}",
        )


def _likeliest(fit: Fit, suspects: Array, ratios: Array, kurtosis: float, threshold: float) -> Array:
    """Rare levels have wild ratios by chance alone. Setting them aside here mostly spares the second pass."""
    basis, curvature = fit.data.basis, fit.solution.curvature
    rows = np.full(basis.size, float(fit.data.observations))
    rows[basis.plain_levels] *= 2 * curvature.diagonal[basis.plain_levels] / curvature.weight
    evidence = (3 * (np.cbrt(ratios) - 1)) ** 2 * rows / max(kurtosis + 2, 1e-3)
    suspects = suspects[evidence[suspects] > threshold**2 / 2]
    return suspects[np.argsort(-evidence[suspects])[:MOST_SUSPECTS]]


def _ratio_sums(
    bread: Bread, influences: Array, caps: Array, variance: float, kurtosis: float, block: Block
) -> tuple[Array, ...]:
    """Sums for each suspect's variance ratio, which is a weighted mean of the squared residuals."""
    fitted = bread.fitted(block)
    rows, factors = fitted.rows, fitted.leverage_factors
    weights, counts = block.per_copy(rows.weights), np.ones(len(factors)) if block.counts is None else block.counts
    fractions = block.matrix.times(influences) ** 2 * (weights * (factors > 0))[:, None]
    excess = (block.per_copy(rows.scores) * factors) ** 2 / (weights * variance) - 1
    # Where the mean is small, counts have heavier tails than the pool shows as a whole.
    own = np.broadcast_to(implied_kurtosis(bread.model, variance, fitted), len(excess))
    parts = fractions.T * excess
    parts = np.array([parts, np.minimum(parts, caps[:, None])])
    return (
        counts @ fractions,
        (counts * (np.maximum(own, kurtosis) + 2)) @ fractions**2,
        parts @ counts,
        parts**2 @ counts,
    )


def _beyond_chance(sums: tuple[Array, ...], threshold: float) -> Array:
    """Two tests. The assumed spread guards against a few small residuals, the observed one against a few large."""
    total, assumed, (excess, capped), (observed, capped_observed) = sums
    with np.errstate(all="ignore"):
        variance = assumed / total**2
        # Wilson and Hilferty's cube root makes a scaled chi-square nearly normal.
        score = (np.cbrt(1 + excess / total) - 1 + variance / 9) / np.sqrt(variance / 9)
        # One huge row must not hide many large ones.
        widespread = (np.abs(excess) > 2.5 * np.sqrt(observed)) | (capped > 2.5 * np.sqrt(capped_observed))
        return (np.abs(score) > threshold) & widespread
