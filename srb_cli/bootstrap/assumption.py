"""Checks what the bootstrap assumes of the residuals: that they are many, and if pooled that they share a variance."""

from functools import partial
from statistics import NormalDist

import numpy as np

from srb_cli.bootstrap.residuals import Fitted, Residuals
from srb_cli.common.arrays import EPSILON, Array
from srb_cli.common.errors import counted, quoted
from srb_cli.common.notices import Notices
from srb_cli.design.blocks import Block
from srb_cli.glm.fitting import Fit

LARGEST_DIFFERENCE = 0.25
FALSE_ALARM_RATE = 0.002
MOST_SUSPECTS = 4
FEWEST_DEGREES = 20
# The most that one row counts for, as a share of a term's pooled variance, where rows are capped.
LARGEST_PART = 0.1


def _vanish(fit: Fit, residuals: Residuals, share: float) -> bool:
    """Whether the residuals are within this share of the size of the model's terms."""
    mean_square = fit.solution.curvature.diagonal @ fit.solution.estimate**2 / fit.data.rows
    return not residuals.variance > share**2 * mean_square


def check_residuals(fit: Fit, residuals: Residuals, notices: Notices) -> None:
    if _vanish(fit, residuals, 100 * EPSILON):
        notices.note(
            "exact_fit",
            "The model fits exactly, so the standard errors, intervals and p-values show only rounding error. "
            "If a predictor was made from the response, leave it out with --exclude.",
        )
    if residuals.largest_share > 0.5 and residuals.size >= 100:
        notices.warn(
            "dominant_residual",
            f"One row holds {residuals.largest_share:.0%} of the residuals' variance, so the standard errors rest on "
            "it. Look for an outlier or a slip in the data.",
        )
    family, sigma = fit.model.family, residuals.variance**0.5
    in_r = "R's are the field model_std_error of --format csv or json"
    if (degrees := fit.data.rows - fit.data.basis.size) < FEWEST_DEGREES:
        notices.warn(
            "few_rows",
            f"The residuals have only {counted(degrees, 'degree')} of freedom, too few for the bootstrap's standard "
            f"errors and intervals to be trusted. {in_r}.",
        )
    if family.estimates_dispersion or abs(sigma - 1) <= LARGEST_DIFFERENCE:
        return
    if fit.model.binary and fit.outline.weighted_rows and sigma > 1:
        notices.warn(
            "weights_as_counts",
            "Each row counts as one observation, whatever its weight, so standard errors are larger than R's. If the "
            "weights count rows, give the rows themselves, or the events with --trials.",
        )
    elif residuals.pool is not None:
        notices.note(
            "dispersion",
            f"The residuals spread {sigma:.3g} times as far as the {family.name} family implies, and the standard "
            f"errors follow them, as in a quasi-likelihood fit. {in_r}.",
        )


def check_pooling(fit: Fit, residuals: Residuals, notices: Notices) -> None:
    """Warn where a robust standard error differs from the pooled one by a quarter, and by more than chance."""
    if _vanish(fit, residuals, 1e-12):
        return
    basis = fit.data.basis
    robust = residuals.robust_variances
    if robust is None:
        assert residuals.meat is not None
        with fit.data.engine.algebra(basis.size):
            robust = np.einsum(
                "ij,ij->i", basis.to_user(fit.root.solve(residuals.meat)), basis.to_user(fit.root.inverse())
            )
    pooled = np.einsum("ij,ij->i", fit.spread, fit.spread)
    ratios = (robust / (residuals.variance * pooled)).clip(1e-12)
    suspects = fit.finite[np.abs(np.sqrt(ratios[fit.finite]) - 1) > LARGEST_DIFFERENCE]
    threshold = -NormalDist().inv_cdf(FALSE_ALARM_RATE / 2 / len(fit.finite))
    suspects = _likeliest(fit, suspects, ratios, residuals.kurtosis, threshold)
    if not len(suspects):
        return
    influences = basis.expand(fit.root.transposed_times(fit.spread[suspects].T))
    caps = LARGEST_PART * pooled[suspects]
    spreads = fit.data.total(
        partial(_spreads, residuals.fitted, influences, caps, residuals.variance, residuals.kurtosis)
    )
    confirmed = suspects[_beyond_chance(spreads, threshold)]
    if len(confirmed):
        worst = confirmed[np.argmax(np.abs(np.log(ratios[confirmed])))]
        notices.warn(
            "unequal_variances",
            f"The residuals do not share one variance: the robust standard error of {quoted(basis.names[worst])} is "
            f"{np.sqrt(ratios[worst]):.2f} times the pooled one. Pass --robust for intervals that allow for this.",
        )


def _likeliest(fit: Fit, suspects: Array, ratios: Array, kurtosis: float, threshold: float) -> Array:
    """Rare levels have wild ratios by chance alone. Setting them aside here mostly spares the second pass."""
    basis, curvature = fit.data.basis, fit.solution.curvature
    rows = np.full(basis.size, float(fit.data.rows))
    plain_cells = [cells.multiplier_key is None for cells in basis.layout.cells for _ in range(cells.size)]
    if basis.sizes:
        is_level = np.array([False] * basis.dense_width + plain_cells)[basis.places]
        rows[is_level] *= 2 * curvature.diagonal[is_level] / curvature.weight
    evidence = (3 * (np.cbrt(ratios) - 1)) ** 2 * rows / max(kurtosis + 2, 1e-3)
    suspects = suspects[evidence[suspects] > threshold**2 / 2]
    return suspects[np.argsort(-evidence[suspects])[:MOST_SUSPECTS]]


def _spreads(
    fitted: Fitted, influences: Array, caps: Array, variance: float, kurtosis: float, block: Block
) -> tuple[Array, ...]:
    """Sums for each suspect's variance ratio, which is a weighted mean of the squared residuals."""
    rows, family = fitted.rows(block), fitted.model.family
    corrections = fitted.corrections(block, rows)
    shares = block.matrix.times(influences) ** 2 * (rows.weights * (corrections > 0))[:, None]
    excess = (rows.scores * corrections) ** 2 / (rows.weights * variance) - 1
    # Where the mean is small, counts have heavier tails than the pool shows as a whole.
    first, second = family.variance_derivatives(rows.mean)
    own = variance * (first**2 / family.variance(rows.mean) + second) / (1 if block.weights is None else block.weights)
    parts = shares.T * excess
    parts = np.array([parts, np.minimum(parts, caps[:, None])])
    return shares.sum(axis=0), (np.maximum(own, kurtosis) + 2) @ shares**2, parts.sum(axis=2), (parts**2).sum(axis=2)


def _beyond_chance(spreads: tuple[Array, ...], threshold: float) -> Array:
    """Two tests. The assumed spread guards against a few small residuals, the observed one against a few large."""
    total, assumed, (excess, capped), (observed, capped_observed) = spreads
    with np.errstate(all="ignore"):
        variance = assumed / total**2
        # Wilson and Hilferty's cube root makes a scaled chi-square nearly normal.
        score = (np.cbrt(1 + excess / total) - 1 + variance / 9) / np.sqrt(variance / 9)
        # One huge row must not hide many large ones.
        widespread = (np.abs(excess) > 2.5 * np.sqrt(observed)) | (capped > 2.5 * np.sqrt(capped_observed))
        return (np.abs(score) > threshold) & widespread
