"""From estimates with their gradients and replicates to standard errors, intervals and p-values."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.inference.intervals import nonlinear_intervals
from srb_cli.linalg.matrix import Matrix
from srb_cli.postfit.model_file import SavedModel
from srb_cli.postfit.new_rows import not_estimable

# Gradients that come from central differences of the design are good to about this.
GRADIENT_TOLERANCE = 1e-5
# Literal replicates that spread this many times as far as their linear part give an error that swings with the seed.
LONGEST_TAIL = 1.5
LONG_TAIL = "A few extreme replicates decide the standard error of {}, so it moves with the seed. Go by the interval."
NEAR_POLE = (
    "The interval for {} is the delta method's, and may be too short: in some rows the linear predictor is near 0, "
    "where this link's mean is infinite. A fit with --link log avoids that."
)


class Estimates(NamedTuple):
    """Some estimands at the fitted coefficients: values of shape (k,), and gradients (k, block columns)."""

    values: Array
    gradients: Array
    # The values at 2 beta - beta*, shape (k, replicates), once the deviations are stretched by a number or by (k, 1).
    replicates: Callable[[Array | float], Array]
    # Which have the delta method's replicates, since rows near a pole of the link would decide the true ones.
    near_pole: Array
    # The size of the figures that they were computed from, against which rounding error is judged.
    magnitudes: Array
    # The value that means "no effect": 0, or 1 for a ratio.
    null: float = 0.0
    bounds: tuple[float, float] = (-np.inf, np.inf)


def difference(first: Estimates, second: Estimates) -> Estimates:
    """The first less the second."""
    return Estimates(
        first.values - second.values,
        _cancelled(first.gradients, second.gradients),
        lambda stretch: first.replicates(stretch) - second.replicates(stretch),
        first.near_pole | second.near_pole,
        first.magnitudes,
    )


def ratio(first: Estimates, second: Estimates, deviations: Array, level: float) -> Estimates:
    """The first over the second. Where the second's interval holds 0, the replicates are NaN (Fieller 1954)."""
    values, near_pole = first.values / second.values, first.near_pole | second.near_pole
    gradients = _cancelled(first.gradients, values[:, None] * second.gradients) / second.values[:, None]

    def replicates(stretch: Array | float) -> Array:
        below = second.replicates(stretch)
        unbounded = (below * second.values[:, None] <= 0).mean(axis=1, keepdims=True) > (1 - level) / 2
        ratios = np.where(unbounded, np.nan, first.replicates(stretch) / below)
        if near_pole.any():
            logarithms = -stretch * (gradients @ deviations) / values[:, None]
            ratios = np.where(near_pole[:, None], values[:, None] * np.exp(logarithms), ratios)
        return ratios

    return Estimates(values, gradients, replicates, near_pole, np.ones(len(values)), null=1.0)


def _cancelled(first: Array, second: Array) -> Array:
    """The difference, with 0 where it is rounding error, which would pass for a dependence on that coefficient."""
    return np.where(np.abs(first - second) <= 1e-9 * np.abs(first), 0, first - second)


class Intervals(NamedTuple):
    """Each field has shape (k,), with NaN where there is no figure, but `replicates` has (k, replicates)."""

    estimates: Array
    errors: Array
    low: Array
    high: Array
    p_values: Array
    # Stretched, so that their quantiles are the interval.
    replicates: Array
    # Which depend on the choice among aliased columns, and which have no interval as one row or cluster decides them.
    aliased: Array
    unit_leverage: Array
    near_pole: Array
    # Which have a standard error that a few replicates decide.
    long_tailed: Array
    df: Array


class IntervalMaker:
    """The one step from `Estimates` to `Intervals`, for effects, standardized means and totals."""

    def __init__(self, saved: SavedModel, level: float) -> None:
        self.level, self.account = level, saved.uncertainty_by_cell()
        self.deviations, self.aliases, self.undetermined = map(
            saved.by_cell, (saved.deviations, saved.aliases, saved.undetermined)
        )

    def intervals(self, estimates: Estimates) -> Intervals:
        """The fit's own account of each estimand, kept within its bounds, and NaN where the fit cannot tell."""
        values, (least, most) = estimates.values, estimates.bounds
        known = np.isfinite(values) & np.isfinite(estimates.gradients).all(axis=1)
        gradients = np.where(known[:, None], estimates.gradients, 0)
        as_rows = Matrix(False, gradients.T, [])
        known &= ~not_estimable(as_rows, self.undetermined, GRADIENT_TOLERANCE)
        aliased = not_estimable(as_rows, self.aliases, GRADIENT_TOLERANCE)
        # A column that was left out has no effect to show, and 0 would pass for one.
        known &= ~(aliased & (np.abs(values - estimates.null) <= 1e-12 * estimates.magnitudes))

        (margins, errors, low, high, p_values), replicates = nonlinear_intervals(
            self.account, values, gradients, self.deviations, estimates.replicates, self.level, estimates.null
        )
        errors, unit_leverage = np.where(estimates.near_pole, margins.errors, errors), np.isnan(margins.errors)
        # A mean that is out of range itself has been warned of, and keeps its interval.
        inside = (least <= values) & (values <= most)
        low, high = (np.where(inside, end.clip(least, most), end) for end in (low, high))
        sound = known & ~unit_leverage & ~np.isnan(replicates).any(axis=1)
        errors, low, high, p_values = np.where(sound, [errors, low, high, p_values], np.nan)
        long_tailed = errors > np.maximum(LONGEST_TAIL * margins.errors, 1e-9 * estimates.magnitudes)
        doubts = known & np.array([aliased, unit_leverage, estimates.near_pole, long_tailed])
        return Intervals(
            np.where(known, values, np.nan), errors, low, high, p_values, replicates, *doubts, df=margins.df
        )  # type: ignore[misc]
