"""Brings a large table's estimates close to the optimum cheaply, so that the solver mostly has only to confirm them.

A sample of the rows gives a start and an information matrix. Quasi-Newton steps then follow the score of all rows.
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.design.blocks import Block
from srb_cli.design.data import Data
from srb_cli.design.thinning import Thinning
from srb_cli.glm.convergence import ConvergenceError, Goal, dispersion_at, is_cheap
from srb_cli.glm.curvature import Curvature
from srb_cli.glm.model import Model
from srb_cli.glm.newton import FRESH_RATIO, SLOW_RATIO, Solution, information_pays, solve
from srb_cli.glm.separation import SeparationError
from srb_cli.linalg.cholesky import SingularError

SAMPLE_ROWS_PER_TERM = 60
FEWEST_SAMPLE_ROWS = 20_000
# A sample has one row in so many. The first is large, as its information steers the passes over all rows.
LEAST_STEP, FIRST_STEP, LATER_STEP = 4, 8, 32
SHORTEST_RUN = 64


class WarmStart(NamedTuple):
    parameters: Array
    steps: int


def solve_warm(data: Data, model: Model, start: Array, goal: Goal, run: int = 0) -> Solution | None:
    """None where a sample would not pay, or leads nowhere. `start` is for the smallest sample."""
    step = data.rows // max(SAMPLE_ROWS_PER_TERM * data.basis.size, FEWEST_SAMPLE_ROWS)
    if step < LEAST_STEP or is_cheap(data) or model.linear or model.bounded:
        return None
    rough = replace(goal, rough=True, check_rank=True)
    # Long runs of rows are quicker to fetch, and many make a sample representative.
    run = run or max(math.isqrt(data.rows) // 8, SHORTEST_RUN)
    with data.sample(Thinning(min(step, LATER_STEP if goal.rough else FIRST_STEP), run)) as sample:
        try:
            first = solve_warm(sample, model, start, rough, run) or solve(sample, model, start, rough)
        except (SingularError, SeparationError, ConvergenceError):
            return None
    curvature = first.curvature.scaled(data.rows / sample.rows)
    assert first.point.detail is not None
    # No start that is worth having has a decrement above the residuals' whole sum of squares.
    hopeless = first.point.detail.pearson * data.rows / sample.rows
    dispersion = dispersion_at(sample, model, first.point)
    if (near := _follow_score(data, model, first.estimate, curvature, goal, dispersion, hopeless)) is None:
        return None
    try:
        solution = solve(data, model, near.parameters, replace(goal, check_rank=False))
    except (ConvergenceError, SingularError):
        return None
    return replace(solution, iterations=near.steps + solution.iterations)


def _score(model: Model, coefficients: Array, block: Block) -> Array:
    return block.matrix.transposed_times(model.scores(block, block.predictor(coefficients)))


def _follow_score(
    data: Data, model: Model, start: Array, curvature: Curvature, goal: Goal, dispersion: float, hopeless: float
) -> WarmStart | None:
    """Goes on only while the decrement falls fast, so it needs neither the deviance nor step-halving."""
    basis, target = data.basis, goal.decrement(data.basis.size, dispersion)
    reached, trial, score, previous = WarmStart(start, 0), WarmStart(start, 0), np.zeros_like(start), math.inf
    while True:
        found = data.total(partial(_score, model, basis.expand(trial.parameters)))[basis.places]
        if not np.isfinite(found).all():
            return reached if trial.steps else None
        curvature.update(trial.parameters - reached.parameters, score - found)
        score, step = found, curvature.solve(found)
        decrement = float(score @ step)
        if not (trial.steps or decrement <= hopeless):
            return None
        ratio = decrement / previous
        if not (decrement > 0 and ratio <= SLOW_RATIO):
            return trial if ratio < 1 else reached
        reached, trial, previous = trial, WarmStart(trial.parameters + step, trial.steps + 1), decrement
        # The margin is there since stopping a step too soon costs one more information matrix.
        if 3 * decrement * (ratio or FRESH_RATIO) <= target or information_pays(
            data, decrement, ratio, target, dispersion
        ):
            return trial
