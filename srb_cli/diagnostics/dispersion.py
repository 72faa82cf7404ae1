"""Finds whether the dispersion changes with the prediction, so that intervals for new responses can follow it."""

from functools import partial

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.covariance.bread import FittedBlock, Summarizer
from srb_cli.glm.fit import Fit

SAMPLED_ROWS = 50_000
MOST_BANDS, FEWEST_ROWS_PER_BAND = 20, 100
# Bands count as unequal if they differ by this many standard deviations, and the extremes by this ratio.
LEAST_SCORE, LEAST_RATIO = 3.5, 1.5


def residual_sampler(fit: Fit) -> Summarizer | None:
    """For the leverage pass. None where a new response's variance is fixed by its mean, or it gets no interval."""
    if fit.absorbed_rank or (fit.model.binary and not fit.model.family.grouped):
        return None
    return partial(_sample, -(-fit.data.rows // SAMPLED_ROWS))


def _sample(step: int, fitted: FittedBlock) -> list[Array]:
    """For every row in `step`: its linear predictor, its squared standardized residual, and its count."""
    taken, counts = slice(-fitted.block.first_row % step, None, step), fitted.block.counts
    factors, rows = fitted.leverage_factors[taken], fitted.rows
    counts = np.ones(len(factors)) if counts is None else counts[taken]
    squares = (rows.scores[taken] * factors) ** 2 / rows.weights[taken] / counts
    return [np.array([fitted.predictor[taken], squares, counts])[:, factors > 0]]


def dispersion_bands(parts: list[Array] | None) -> list[list[float]] | None:
    """The mean predictor in each band of the rows, and the band's dispersion over the whole table's.

    None unless the bands differ clearly, by Levene's (1960) test on the squared residuals.
    """
    if not parts:
        return None
    predictor, squares, counts = np.hstack(parts)
    if (wanted := int(min(counts.sum() // FEWEST_ROWS_PER_BAND, MOST_BANDS))) < 2 or not squares.any():
        return None
    edges = np.quantile(predictor, np.arange(1, wanted) / wanted, weights=counts, method="inverted_cdf")
    # The margin keeps rows whose predictors differ by rounding alone in one band.
    bands = np.unique(np.searchsorted(edges + 1e-9 * np.ptp(predictor), predictor), return_inverse=True)[1]
    squares, sizes = squares / np.average(squares, weights=counts), np.bincount(bands, counts)
    centres, ratios = (np.bincount(bands, counts * each) / sizes for each in (predictor, squares))
    within, df = np.average((squares - ratios[bands]) ** 2, weights=counts), len(sizes) - 1
    # Wilson and Hilferty's cube root makes a chi-square nearly normal.
    critical = df * (1 - 2 / (9 * df) + LEAST_SCORE * (2 / (9 * df)) ** 0.5) ** 3 if df else np.inf
    unequal = sizes @ (ratios - 1) ** 2 > critical * within and ratios.max() > LEAST_RATIO * ratios.min()
    return [centres.tolist(), ratios.tolist()] if unequal else None
