"""Shortens a Newton step until it stays in range, goes no wild distance and lowers the deviance."""

import math
from collections.abc import Callable

import numpy as np

from srb_cli.common.arrays import EPSILON, Array
from srb_cli.glm.convergence import ConvergenceError, Goal
from srb_cli.glm.curvature import Curvature
from srb_cli.glm.evaluation import LONGEST_EXCURSION, Point
from srb_cli.glm.model import Model

MOST_HALVINGS = 40
# The usual constants of Armijo's and Wolfe's conditions (Nocedal and Wright, 2006, section 3.1).
ARMIJO, WOLFE = 1e-4, 0.9
# Shares of the way to a boundary: too far for an interior fit, too far for any, and where such a step is cut back to.
INTERIOR_REACH, LONGEST_REACH, SHORTENED_REACH = 0.9, 0.995, 0.99
# The deviance's rounding error: as a share of itself, and of the terms that cancel in it.
DEVIANCE_NOISE, TERM_NOISE = 1e-9, 1e3 * EPSILON


def line_search(
    take: Callable[[Array], Point], model: Model, goal: Goal, point: Point, step: Array, curvature: Curvature
) -> Point:
    """`take` evaluates the model one step from the point."""
    terms = curvature.weight * model.link.logarithmic + float(curvature.diagonal @ point.parameters**2)
    noise, at_boundary = DEVIANCE_NOISE * abs(point.deviance) + TERM_NOISE * terms, False
    for _ in range(MOST_HALVINGS):
        trial = take(step)
        reach, excursion = (trial.movement.reach.value, trial.movement.excursion.value) if trial.movement else (0, 0)
        rise, slope = trial.deviance - point.deviance, float(point.score @ step)
        flattened = trial.score @ step > -WOLFE * slope or np.array_equal(trial.parameters, point.parameters)
        if goal.interior and reach > INTERIOR_REACH:
            raise ConvergenceError(at_boundary=True)
        if reach > LONGEST_REACH:
            step, at_boundary = step * (SHORTENED_REACH / reach), True
        elif excursion > LONGEST_EXCURSION:
            step = step * (0.9 * LONGEST_EXCURSION / excursion)
        # Close to the optimum the deviance changes by less than its rounding, and the slope must decide.
        elif rise < -ARMIJO * slope or (rise <= noise and (flattened or model.linear)):
            return trial
        else:
            step = step / (2 if math.isfinite(rise) else 8)
    raise ConvergenceError(at_boundary=at_boundary)
