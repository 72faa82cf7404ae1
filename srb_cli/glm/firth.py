"""Firth's (1993) bias reduction, by the quasi-Fisher scoring of Kosmidis and Firth (2010), as in R's brglm2."""

import math
from functools import partial

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.design.blocks import Block
from srb_cli.design.data import Data
from srb_cli.glm.convergence import TOLERANCE, TOLERANCE_WHEN_CHEAP, ConvergenceError, is_cheap
from srb_cli.glm.curvature import Curvature
from srb_cli.glm.evaluation import Information, Point, evaluate
from srb_cli.glm.line_search import MOST_HALVINGS
from srb_cli.glm.model import Model
from srb_cli.glm.newton import MOST_ITERATIONS, Solution
from srb_cli.linalg.cholesky import SingularError, inverse_cholesky
from srb_cli.linalg.symmetric import Symmetric

# The most that a step may move a predictor on a log-like scale. Further out, the weights are all but lost.
LONGEST_MOVE = 3.0
# The adjustment has a slope of its own, which the information leaves out. It is learnt from so many steps.
REMEMBERED_STEPS = 8


def _adjustment(model: Model, coefficients: Array, inverse: Symmetric, block: Block) -> Array:
    """X' (h mu'' / mu') / 2."""
    rows = model.rows(block, predictor := block.predictor(coefficients))
    leverages = rows.weights * block.matrix.quadratic_forms(inverse)
    return block.matrix.transposed_times(leverages * model.link.second_derivative_ratio(predictor, rows.mean) / 2)


def _adjusted(data: Data, model: Model, point: Point) -> tuple[Array, Curvature]:
    if point.information is None or point.detail is None:
        raise SingularError
    basis, factor = data.basis, inverse_cholesky(point.information)
    adjust = partial(_adjustment, model, basis.expand(point.parameters), basis.expand_square(factor.inverse()))
    curvature = Curvature(factor, point.information.diagonal(), point.detail.weight)
    return point.score + data.total(adjust)[basis.indexes], curvature


def solve_firth(data: Data, model: Model, start: Array) -> Solution:
    point = evaluate(data, model, start, Information.EXPECTED)
    score, curvature = _adjusted(data, model, point)
    history: list[tuple[Array, Array]] = []
    previous = math.inf
    for iteration in range(MOST_ITERATIONS):
        step = curvature.solve(score)
        decrement = float(score @ step)
        tolerance = TOLERANCE_WHEN_CHEAP if is_cheap(data) and decrement < previous else TOLERANCE
        if decrement <= tolerance**2:
            return Solution(point, curvature, point.parameters + step, iteration)
        # Far out, the information changes too fast for earlier steps to tell of it.
        history = history[-REMEMBERED_STEPS:] if decrement < min(previous, 1) else []
        guide = Curvature(curvature.inverse_factor, curvature.diagonal, curvature.weight, history)
        following, new_score, curvature = _search(data, model, point, score, guide.solve(score))
        guide.update(following.parameters - point.parameters, score - new_score)
        point, score, previous = following, new_score, decrement
    raise ConvergenceError


def _search(data: Data, model: Model, point: Point, score: Array, step: Array) -> tuple[Point, Array, Curvature]:
    """Only the canonical link has an objective, so a step is judged by how far the score turns against it."""
    for _ in range(MOST_HALVINGS):
        trial = evaluate(data, model, point.parameters + step, Information.EXPECTED, step)
        assert trial.movement is not None
        move = max(trial.movement.forward.value, trial.movement.backward.value) * model.link.logarithmic
        if move > 1.01 * LONGEST_MOVE:
            step = step * (LONGEST_MOVE / move)
            continue
        try:
            new_score, curvature = _adjusted(data, model, trial)
            if new_score @ step > -0.5 * (score @ step) or np.array_equal(trial.parameters, point.parameters):
                return trial, new_score, curvature
        except SingularError:
            pass
        step = step / 2
    raise ConvergenceError(at_boundary=model.bounded)
