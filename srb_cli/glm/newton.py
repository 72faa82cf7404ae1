"""The one Newton loop of all fits, with its line search. What a step solves is left to a `LinearStep`."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from srb_cli.common.arrays import EPSILON, Array
from srb_cli.design.data import Data
from srb_cli.glm.convergence import ConvergenceError, Goal
from srb_cli.glm.evaluation import LONGEST_EXCURSION, Point
from srb_cli.glm.model import Model
from srb_cli.glm.separation import Design, SeparationCheck
from srb_cli.linalg.cholesky import SingularError

# For a full fit, a rough one and one that must keep away from the boundary.
MOST_ITERATIONS, MOST_ROUGH_ITERATIONS, MOST_INTERIOR_ITERATIONS = 200, 25, 10
MOST_HALVINGS = 40
# The usual constants of Armijo's and Wolfe's conditions (Nocedal and Wright, 2006, section 3.1).
ARMIJO, WOLFE = 1e-4, 0.9
# Fractions of the way to a boundary: too far for an interior fit, too far for any, and what such a step is cut to.
INTERIOR_FRACTION, LONGEST_FRACTION, SHORTENED_FRACTION = 0.9, 0.995, 0.99
# The deviance's rounding error: as a fraction of itself, and of the terms that cancel in it.
DEVIANCE_NOISE, TERM_NOISE = 1e-9, 1e3 * EPSILON


class Step(NamedTuple):
    origin: Point
    # The change of the parameters that solves the Newton equations at the origin.
    direction: Array
    converged: bool
    # The size of the terms that cancel in the deviance, such as the weighted squares of the predictor's parts.
    cancelling: float = 0.0
    # Of the last step: the deviance, any penalty included, at the start and after each step before it.
    deviances: tuple[float, ...] = ()


class LinearStep(ABC):
    """An objective, and a way to solve its Newton equations. The order and meaning of the parameters are its own."""

    # The line search wants the deviance to fall by this times score' step.
    sufficient_decrease = ARMIJO

    def __init__(self, data: Data, model: Model, goal: Goal, design: Design | None) -> None:
        """Separation is looked for in the `design`. Give None where the objective always has a finite optimum."""
        self.data, self.model, self.goal, self.design = data, model, goal, design

    @abstractmethod
    def evaluate(self, parameters: Array, step: Array | None = None) -> Point:
        """The deviance, any penalty included, and the score, which is its gradient over -2. `step` led here."""

    @abstractmethod
    def solve(self, point: Point, iteration: int) -> Step:
        """The Newton step from the point that was evaluated last. May raise `SingularError`."""


def newton(linear: LinearStep, point: Point) -> tuple[Step, int]:
    """From an evaluated start to the last step, which is too small to need a search, and the number of steps before it.

    Raises `SeparationError`, `SingularError` or `ConvergenceError`.
    """
    if not math.isfinite(point.deviance):
        raise ConvergenceError
    goal, taken = linear.goal, np.zeros_like(point.parameters)
    separation = SeparationCheck(linear.data, linear.model, linear.design)
    most = MOST_ROUGH_ITERATIONS if goal.rough else MOST_INTERIOR_ITERATIONS if goal.interior else MOST_ITERATIONS
    deviances = []
    for iteration in range(most):
        try:
            step = linear.solve(point, iteration)
        except SingularError:
            separation.check(point, taken, last=True)
            raise SingularError(point.parameters) from None
        deviances.append(step.origin.deviance)
        if step.converged:
            return step._replace(deviances=tuple(deviances)), iteration
        if not goal.rough:
            separation.check(point, taken)
        point = _line_search(linear, step)
        taken = point.parameters - step.origin.parameters
    separation.check(point, taken, last=True)
    raise ConvergenceError(at_boundary=point.movement is not None and point.movement.boundary_fraction.value > 0.5)


def _line_search(linear: LinearStep, proposed: Step) -> Point:
    """Shortens the step until it stays in range, moves no predictor wildly and lowers the deviance."""
    point, step, at_boundary = proposed.origin, proposed.direction, False
    noise = DEVIANCE_NOISE * abs(point.deviance) + TERM_NOISE * proposed.cancelling
    for _ in range(MOST_HALVINGS):
        moved = (trial := linear.evaluate(point.parameters + step, step)).movement
        fraction, excursion = (moved.boundary_fraction.value, moved.excursion.value) if moved else (0, 0)
        rise, slope = trial.deviance - point.deviance, float(point.score @ step)
        flattened = trial.score @ step > -WOLFE * slope or np.array_equal(trial.parameters, point.parameters)
        if linear.goal.interior and fraction > INTERIOR_FRACTION:
            raise ConvergenceError(at_boundary=True)
        if fraction > LONGEST_FRACTION:
            step, at_boundary = step * (SHORTENED_FRACTION / fraction), True
        elif excursion > LONGEST_EXCURSION:
            step = step * (0.9 * LONGEST_EXCURSION / excursion)
        # Close to the optimum the deviance changes by less than its rounding, and the slope must decide.
        elif rise < -linear.sufficient_decrease * slope or (rise <= noise and (flattened or linear.model.linear)):
            return trial
        else:
            step = step / (2 if math.isfinite(rise) else 8)
    raise ConvergenceError(at_boundary=at_boundary)
