"""The strengths of smooths and random intercepts, by restricted maximum likelihood (REML) on the working model.

That is the scheme of mgcv's `bam` (Wood, Goude and Shaw, 2015), and for a linear model it is REML itself. The
derivatives are those of Wood (2011). With S = sum of lambda_j S_j, the criterion is minimized over log lambda.
"""

import math
from typing import NamedTuple

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.glm.evaluation import Point
from srb_cli.glm.model import Model
from srb_cli.linalg.cholesky import InverseCholesky, SingularError, inverse_cholesky
from srb_cli.penalties.step import Penalty

# The criterion is twice a log-likelihood, so a slope this small means nothing. A change this small may be rounding.
FLAT, NOISE = 1e-4, 1e-6
# In log lambda: the longest step, and how far a strength may lie below and above those that match the rows' weight.
LONGEST_STEP, WEAKEST, STRONGEST = 4.0, 25.0, 15.0
MOST_STEPS, MOST_HALVINGS = 100, 12
# Revising the strengths between passes can cycle, so after so many passes they stay as they are.
MOST_REVISIONS = 40


class Criterion(NamedTuple):
    """Minus twice the restricted log-likelihood, but for a constant, with its derivatives in log lambda."""

    value: float
    gradient: Array
    hessian: Array
    # The working model's optimum at these strengths.
    parameters: Array


@structure
class WorkingModel:
    """The quadratic approximation to the deviance at an unpenalized point."""

    point: Point
    # The diagonal of each S_j: (strengths, parameters).
    diagonals: Array
    # The observations less the unpenalized parameters, or None where the family fixes the dispersion at 1.
    df: float | None

    def criterion(self, logarithms: Array) -> Criterion:
        """The working model's REML criterion and its derivatives, at these logarithms of the strengths."""
        point, parts = self.point, np.exp(logarithms)[:, None] * self.diagonals
        assert point.information is not None and point.detail is not None
        total = parts.sum(axis=0)
        factor = inverse_cholesky(point.information.with_diagonal(point.information.diagonal() + total))
        step = factor.solve(point.score - total * point.parameters)
        parameters = point.parameters + step

        # The penalized sum of squares, less the point's own Pearson statistic.
        gradient = parts @ parameters**2
        value = gradient.sum() - step @ (2 * point.score - point.information.times(step))
        whitened = factor.times((parts * parameters).T)
        hessian = np.diag(gradient) - 2 * whitened.T @ whitened
        if self.df is not None:
            # The dispersion is profiled out. An exact fit leaves nothing but rounding error.
            squares = max(point.detail.pearson + value, 1e-12 * point.detail.pearson, 1e-300)
            value, gradient = self.df * math.log(squares), self.df * gradient / squares
            hessian = self.df * hessian / squares - np.outer(gradient, gradient) / self.df

        # log |F + S| - log |S|, over the parameters that S falls on.
        fractions = parts[:, total > 0] / total[total > 0]
        slopes = parts @ factor.inverse_diagonal() - fractions.sum(axis=1)
        value += factor.log_determinant() - np.log(total[total > 0]).sum()
        hessian += np.diag(slopes) - _traces_of_products(factor, parts) + fractions @ fractions.T
        return Criterion(float(value), gradient + slopes, hessian, parameters)

    def minimize(self, logarithms: Array, low: Array, high: Array) -> tuple[Array, Criterion]:
        """The best log strengths within these bounds, by Newton's method from `logarithms`, and the criterion there."""
        current = self.criterion(logarithms := logarithms.clip(low, high))
        for _ in range(MOST_STEPS):
            gradient = current.gradient
            moving = (np.abs(gradient) > FLAT) & np.where(gradient > 0, logarithms > low, logarithms < high)
            if not moving.any():
                break
            # Away from its minimum the criterion is not convex, so each curvature counts by its size.
            curvatures, axes = np.linalg.eigh(current.hessian[np.ix_(moving, moving)])
            step = np.zeros(len(logarithms))
            step[moving] = -axes @ (axes.T @ gradient[moving] / np.abs(curvatures).clip(FLAT / LONGEST_STEP))
            step /= max(np.abs(step).max() / LONGEST_STEP, 1)
            if (found := self._descend(logarithms, step, low, high, current)) is None:
                break
            logarithms, current = found
        # Toward an infinite strength the criterion flattens out, and the steps would end at no place in particular.
        endless = (
            (np.abs(current.gradient) <= FLAT)
            & (np.abs(current.hessian.diagonal()) < 10 * FLAT)
            & (current.gradient < 0)
        )
        if (logarithms < high)[endless].any():
            current = self.criterion(logarithms := np.where(endless, high, logarithms))
        return logarithms, current

    def _descend(
        self, start: Array, step: Array, low: Array, high: Array, current: Criterion
    ) -> tuple[Array, Criterion] | None:
        for halvings in range(MOST_HALVINGS):
            try:
                trial = self.criterion(logarithms := (start + step / 2**halvings).clip(low, high))
            except SingularError:
                continue
            # Where rounding could decide, the slope does, so that every engine takes the same steps.
            flatter = abs(trial.gradient @ step) < abs(current.gradient @ step)
            if trial.value < current.value + (NOISE if flatter else -NOISE):
                return logarithms, trial
        return None


def _traces_of_products(factor: InverseCholesky, parts: Array) -> Array:
    """tr(V P_j V P_k) for the diagonal matrices P in `parts`, where V = (F + S)^-1.

    V is a diagonal for the eliminated levels, plus rest' rest. So it need never be written out.
    """
    own = np.zeros(parts.shape[1])
    own[factor.run] = factor.scales**2
    roots = [factor.rest[:, part > 0] * np.sqrt(part[part > 0]) for part in parts]
    inner = np.array([(root @ root.T).ravel() for root in roots])
    return np.asarray((parts * own * (2 * factor.inverse_diagonal() - own)) @ parts.T + inner @ inner.T)


class EstimatedPenalty(Penalty):
    """A quadratic penalty whose strengths are revised after each pass."""

    logarithms: Array
    # The working model of the last pass, and the bounds on the log strengths.
    _working: WorkingModel
    _bounds: tuple[Array, Array] | None = None

    def __init__(self, diagonals: Array, observations: int) -> None:
        self.diagonals, self._df = diagonals, observations - int((~diagonals.any(axis=0)).sum())
        self.quadratic = self.absolute = np.zeros(diagonals.shape[1])

    def optimum(self, point: Point, model: Model, iteration: int) -> Array:
        self._working = WorkingModel(point, self.diagonals, self._df if model.family.estimates_dispersion else None)
        if self._bounds is None:
            # Every column has values of about 1, so the rows' total weight says at what strength a penalty matters.
            assert point.detail is not None
            used, weight = [each[each > 0] for each in self.diagonals], math.log(point.detail.weight)
            self.logarithms = self._first = weight - np.log([np.median(each) * len(each) for each in used])
            largest, least = np.log([[each.sum(), each.min()] for each in used]).T
            self._bounds = weight - largest - WEAKEST, weight - least + STRONGEST
        bounds = self._bounds if iteration < MOST_REVISIONS else (self.logarithms, self.logarithms)
        self.logarithms, found = self._working.minimize(self._restart(), *bounds)
        self.quadratic = np.exp(self.logarithms) @ self.diagonals
        return found.parameters

    def _restart(self) -> Array:
        """The latest log strengths. One at its upper bound has no slope to come back by, and so starts afresh."""
        assert self._bounds is not None
        return np.where(self.logarithms < self._bounds[1], self.logarithms, self._first)

    def likelihood_ratio(self, strengths: slice) -> float:
        """The restricted likelihood-ratio statistic for these strengths being finite. The others are refitted."""
        assert self._bounds is not None
        low, high = self._bounds[0].copy(), self._bounds[1]
        low[strengths] = high[strengths]
        without = self._working.minimize(self._restart(), low, high)[1].value
        return max(without - self._working.criterion(self.logarithms).value, 0.0)
