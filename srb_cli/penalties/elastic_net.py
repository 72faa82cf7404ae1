"""Ridge, lasso and elastic net on a working model, with glmnet's objective (Friedman, Hastie and Tibshirani, 2010)."""

from dataclasses import replace

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.design.basis import Basis
from srb_cli.design.blocks import Block
from srb_cli.design.data import Data
from srb_cli.glm.convergence import ConvergenceError
from srb_cli.glm.evaluation import Point
from srb_cli.glm.irls import Curvature
from srb_cli.glm.model import Model
from srb_cli.linalg.cholesky import inverse_cholesky
from srb_cli.linalg.symmetric import submatrix
from srb_cli.penalties.step import Penalty

# This fraction of its diagonal makes a lasso's singular system solvable. It shortens the steps, and moves no optimum.
DAMPING = 1e-10
# A gradient counts as 0 below this fraction of the terms that cancel in it.
TOLERANCE = 1e-10
MOST_STEPS = 10_000
# A column whose variance is under this fraction of its mean square is constant.
CONSTANT = 1e-12


@structure
class Scaling:
    """How a strength lambda falls on each parameter."""

    alpha: float
    # Each column's standard deviation, or 1 if it is not standardized, or 0 if it has no penalty.
    scales: Array
    # The usual size of a column's values where they are not 0, and the sum of the prior weights.
    sizes: Array
    weight: float

    @classmethod
    def of(cls, data: Data, penalized: Array, alpha: float, standardize: str) -> "Scaling":
        """`penalized` is a mask of the layout columns. As in glmnet, variances are weighted and divide by the total."""
        basis, (sums, squares, weight) = data.basis, data.total(_moments)
        means, squares = sums[basis.indexes] / weight, squares[basis.indexes] / weight
        spreads = np.sqrt(np.where(squares - means**2 > CONSTANT * squares, squares - means**2, 1))
        sizes = np.where(basis.plain_levels, 1, spreads)
        scales = {"all": spreads, "numbers": sizes, "none": np.ones(basis.size)}[standardize]
        return cls(alpha, scales * penalized[basis.columns], sizes, weight)

    def at(self, strength: float, weight: float | None = None) -> "ElasticNet":
        """The penalty at this lambda, for rows of this total weight or for all of them."""
        total = strength * (self.weight if weight is None else weight)
        return ElasticNet(total * (1 - self.alpha) * self.scales**2, total * self.alpha * self.scales)


def _moments(block: Block) -> tuple[Array, Array, float]:
    matrix, weights = block.matrix, block.weigh(np.ones(len(block.response)))
    dense = [[weights.sum()] * matrix.intercept, np.einsum("ij,ij,j->i", matrix.numbers, matrix.numbers, weights)]
    coded = [matrix.diagonal_of(term, weights) for term in range(len(matrix.coded))]
    return matrix.transposed_times(weights), np.concatenate(dense + coded), float(weights.sum())


class ElasticNet(Penalty):
    def __init__(self, quadratic: Array, absolute: Array) -> None:
        self.quadratic, self.absolute = quadratic, absolute

    def optimum(self, point: Point, model: Model, iteration: int) -> Array:
        assert point.information is not None
        gram = point.information.assemble()
        return self.minimize(gram, gram @ point.parameters + point.score, point.parameters)

    def curvature(self, point: Point) -> Curvature:
        assert point.information is not None
        if self.absolute.any():
            diagonal = point.information.diagonal()
            point = replace(point, information=point.information.with_diagonal(diagonal + _damping(diagonal)))
        return Curvature.at(point)

    def edf(self, information: Array, parameters: Array) -> float:
        """The trace of the hat matrix on the columns in use (Zou, Hastie and Tibshirani, 2007), from F + S."""
        used = np.flatnonzero((parameters != 0) | (self.absolute == 0))
        square = submatrix(information, used)
        damping = _damping(square.diagonal()) * self.absolute.any()
        inverse = inverse_cholesky(square + np.diag(damping)).inverse_diagonal()
        return float(len(used) - (self.quadratic[used] + damping) @ inverse)

    def minimize(self, gram: Array, right: Array, start: Array) -> Array:
        """The b that minimizes b' gram b - 2 right' b plus the penalty.

        Each step guesses the signs of b, and solves for the columns that then are not 0, as in the feature-sign search
        of Lee and others (2007). From a near start, two or three such steps give the exact optimum.
        """
        parameters, cornered = start.copy(), self.absolute > 0
        diagonal = gram.diagonal() + self.quadratic
        roots, extra = np.sqrt(diagonal), self.quadratic + _damping(diagonal)

        def gradient(at: Array) -> Array:
            return np.asarray(right - gram @ at - self.quadratic * at)

        def gain(to: Array) -> float:
            smooth = (to - parameters) @ (slopes + gradient(to)) / 2
            return float(smooth - self.absolute @ (np.abs(to) - np.abs(parameters)))

        for _ in range(MOST_STEPS):
            slopes, at_zero = gradient(parameters), cornered & (parameters == 0)
            signs = np.sign(np.where(at_zero, slopes, parameters))
            residuals, active = slopes - self.absolute * signs, ~at_zero | (np.abs(slopes) > self.absolute)
            cancelling = np.abs(right) + roots * np.linalg.norm(roots * parameters)
            if (np.abs(residuals) <= TOLERANCE * cancelling)[active].all():
                return parameters
            # A column that enters with the wrong sign waits. At least one has the right sign, if no other can move.
            while (wrong := at_zero & ((step := _solve(gram, extra, residuals, active)) * signs < 0)).any():
                active &= ~wrong
            crossing = cornered & ((parameters + step) * signs < 0)
            trials = [np.where(crossing, 0, parameters + step)]
            if crossing.any():
                fractions = np.divide(-parameters, step, out=np.full(len(step), np.inf), where=crossing)
                trials.append(np.where(fractions == fractions.min(), 0, parameters + fractions.min() * step))
            best = max(trials, key=gain)
            if not crossing.any() and gain(best) <= 0:
                return parameters
            parameters = best
        raise ConvergenceError


def _damping(diagonal: Array) -> Array:
    return np.where(diagonal > 0, DAMPING * diagonal, 1)


def _solve(gram: Array, extra: Array, right: Array, active: Array) -> Array:
    """Solves gram + diag(extra) on the active columns, with 0 for the others."""
    indices, step = np.flatnonzero(active), np.zeros(len(right))
    if len(indices):
        square = submatrix(gram, indices)
        np.einsum("ii->i", square)[:] += extra[indices]
        step[indices] = inverse_cholesky(square).solve(right[indices])
    return step


def with_most_zeros(parameters: Array, basis: Basis, scaling: Scaling) -> Array:
    """Of a lasso's equal optima, one that has a level at 0 in each factor.

    Where every level has a column, a constant can pass between them and the intercept. The penalty is least with 0 as
    their median, which for an even number of levels is a range. Of two levels the first is put at 0, and of more the
    middle one that is nearer to it.
    """
    layout, parameters = basis.layout, parameters.copy()
    for number, term in enumerate(
        layout.predictors.terms if scaling.alpha == 1 and layout.predictors.intercept else ()
    ):
        if term.factors and term.fully_coded == set(term.variables):
            own = np.flatnonzero(layout.terms[basis.columns] == number)
            if len(own) and (scaling.scales[own] == 1).all():
                middle = np.sort(parameters[own])[[(len(own) - 1) // 2, len(own) // 2]]
                shift = parameters[own[0]] if len(own) == 2 else min(middle, key=abs)
                parameters[own] -= shift
                parameters[0] += shift
    return parameters
