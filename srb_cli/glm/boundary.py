"""Fits in which a mean can reach the end of its range, such as log binomial and identity Poisson.

Responses on that end are moved inward by a shrinking amount, which is an interior-point method.
"""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.design.blocks import Block
from srb_cli.design.data import Data
from srb_cli.engine.summaries import Largest
from srb_cli.glm.convergence import ConvergenceError, Goal
from srb_cli.glm.evaluation import Information, evaluate
from srb_cli.glm.irls import Curvature, Solution, solve
from srb_cli.glm.model import Model
from srb_cli.linalg.cholesky import SingularError

BARRIERS = (1e-2, 1e-4, 1e-6, 1e-8, 1e-10)


def _negated_gap(model: Model, coefficients: Array, block: Block) -> Largest:
    predictor = block.predictor(coefficients)
    return Largest(-min(float(np.abs(predictor - end).min()) for end in model.predictor_range))


def solve_near_boundary(data: Data, model: Model, start: Array, goal: Goal, response_scale: float) -> Solution:
    """The optimum, which is marked `on_boundary` if its distance from the boundary shrinks with the barrier."""
    iterations, gaps = 0, []
    for stage, barrier in enumerate(BARRIERS):
        try:
            solution = solve(data, model.with_barrier(barrier * response_scale), start, goal)
        except (ConvergenceError, SingularError):
            # The last stage works at the edge of what a float can resolve, and the one before is close enough.
            if barrier != BARRIERS[-1]:
                raise
            break
        start, iterations = solution.point.parameters, iterations + solution.iterations
        goal = replace(goal, check_rank=False)
        gaps.append(-data.total(partial(_negated_gap, model, data.basis.expand(start))).value)
        if stage == 0 or gaps[-1] > gaps[-2] / 2:
            with suppress(ConvergenceError, SingularError):
                inside = solve(data, model, start, replace(goal, interior=True))
                return replace(inside, iterations=iterations + inside.iterations)
    point = evaluate(data, model, start, Information.EXPECTED)
    return Solution(point, Curvature.at(point), start, iterations, on_boundary=gaps[-1] < gaps[-2] / 2)
