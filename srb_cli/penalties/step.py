"""The linear step of every penalized fit: one pass, and then the optimum of the penalized working model."""

from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from srb_cli.common.arrays import EPSILON, Array
from srb_cli.common.errors import NoEstimateError
from srb_cli.glm import shape
from srb_cli.glm.convergence import ConvergenceError, Goal, dispersion_at
from srb_cli.glm.evaluation import Information, Point, evaluate
from srb_cli.glm.irls import STALLED_ROUNDING_MARGIN, Curvature, Solution
from srb_cli.glm.model import Model
from srb_cli.glm.newton import LinearStep, Step, newton
from srb_cli.linalg.cholesky import SingularError
from srb_cli.penalties.start import Start


class Penalty(ABC):
    """What is added to the deviance: b'Sb, and for a lasso twice the weighted sum of |b|."""

    # The diagonal of S, and the lasso's weights, in parameters.
    quadratic: Array
    absolute: Array

    @abstractmethod
    def optimum(self, point: Point, model: Model, iteration: int) -> Array:
        """The parameters that minimize the penalized working model at this point. It may revise the penalty first."""

    def added_to(self, point: Point) -> Point:
        """The point with the penalty in its deviance, its score and its information."""
        parameters, information = point.parameters, point.information
        pull = self.quadratic * parameters + self.absolute * np.sign(parameters)
        return replace(
            point,
            deviance=point.deviance + pull @ parameters + self.absolute @ np.abs(parameters),
            score=point.score - pull,
            information=information and information.with_diagonal(information.diagonal() + self.quadratic),
        )

    def curvature(self, point: Point) -> Curvature:
        """That of a point which the penalty has been added to."""
        return Curvature.at(point)


class PenalizedStep(LinearStep):
    # The point evaluated last, without the penalty.
    _plain: Point

    def __init__(self, start: Start, model: Model, penalty: Penalty) -> None:
        super().__init__(start.data, model, Goal(offset_size=max(map(abs, start.responses.offset_range))), None)
        self.penalty = penalty

    def evaluate(self, parameters: Array, step: Array | None = None) -> Point:
        measured = step if self.model.bounded or self.model.link.logarithmic else None
        self._plain = evaluate(self.data, self.model, parameters, Information.EXPECTED, measured)
        return self.penalty.added_to(self._plain)

    def solve(self, point: Point, iteration: int) -> Step:
        step = self.penalty.optimum(self._plain, self.model, iteration) - point.parameters
        point = self.penalty.added_to(self._plain)
        assert point.information is not None and point.detail is not None
        # Under a lasso the objective has corners. This is a score that the step would answer if it had none.
        information, weight = point.information, point.detail.weight
        point = replace(point, score=information.times(step))
        cancelling = weight * self.model.link.logarithmic + information.diagonal() @ point.parameters**2
        rounding = STALLED_ROUNDING_MARGIN * EPSILON**2 * (cancelling + weight * self.goal.offset_size**2)
        target = max(self.goal.decrement(len(step), dispersion_at(self.data, self.model, point)), rounding)
        return Step(point, step, point.score @ step <= target, cancelling)

    def maximize(self, start: Array) -> Solution:
        """The solution, with the penalty in its information but not in its deviance."""
        step, iterations = newton(self, self.evaluate(start))
        point = replace(step.origin, deviance=self._plain.deviance)
        return Solution(
            point,
            self.penalty.curvature(point),
            point.parameters + step.direction,
            iterations,
            deviances=step.deviances,
        )


def solve_penalized(start: Start, penalty: Penalty, *, estimate_shape: bool) -> tuple[Model, Solution]:
    """The penalized optimum, and the model with any shape that was estimated along with it."""
    model = start.model

    def with_shape(theta: float, earlier: Solution) -> Solution:
        nonlocal model
        model = shape.with_theta(model, theta)
        return PenalizedStep(start, model, penalty).maximize(earlier.estimate)

    try:
        solution = PenalizedStep(start, model, penalty).maximize(start.parameters)
        if estimate_shape:
            solution = shape.fit_shape(lambda: start.data, model, solution, with_shape, model.family.theta)
    except (ConvergenceError, SingularError):
        cure = "Try --link log, which has no boundary." if model.bounded else "Try a larger --lambda, or fewer terms."
        raise NoEstimateError(f"The penalized fit did not converge. {cure}") from None
    return model, solution
