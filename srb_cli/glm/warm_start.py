"""Brings a large table's estimates close to the optimum cheaply, so that the solver mostly has only to confirm them.

A sample of the rows gives a start and an information matrix. Quasi-Newton steps then follow the score of all rows.
"""

import math
from bisect import bisect_right
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from srb_cli import compiled
from srb_cli.common.arrays import Array
from srb_cli.design.basis import Basis
from srb_cli.design.blocks import Block
from srb_cli.design.data import Data
from srb_cli.glm.convergence import ConvergenceError, Goal, dispersion_at
from srb_cli.glm.costs import FIRST_STEP, LATER_STEP, information_pays, sample_of
from srb_cli.glm.evaluation import Information, evaluate
from srb_cli.glm.irls import FRESH_RATIO, SLOW_RATIO, Curvature, Solution, solve
from srb_cli.glm.model import Model
from srb_cli.glm.rank import well_conditioned
from srb_cli.glm.separation import SeparationError, level_sides, separated_levels
from srb_cli.linalg import sweeps
from srb_cli.linalg.cholesky import SingularError, inverse_cholesky
from srb_cli.linalg.symmetric import spans

# The size of a level's effect on a log-like scale, for a sample's ridge.
USUAL_EFFECT = 0.3
# For all rows, the ridge is left on the levels that have under this fraction of it in the sample.
LEFT_RIDGE = 0.01


class WarmStart(NamedTuple):
    parameters: Array
    steps: int
    # Whether the solver will have only to confirm it.
    arrived: bool = False


def _ridge(data: Data, model: Model, start: Array) -> Array | None:
    """A sample has too few events of a rare level to estimate it, often none. Shrunk, it still has a fair weight."""
    basis, dispersion = data.basis, 1.0
    if not (basis.sizes and model.link.logarithmic and basis.layout.predictors.intercept):
        return None
    if model.family.estimates_dispersion:
        dispersion = dispersion_at(data, model, evaluate(data, model, start, None))
    return basis.plain_levels * dispersion / USUAL_EFFECT**2


def solve_warm(data: Data, model: Model, start: Array, goal: Goal, run: int = 0) -> Solution | None:
    """The optimum, by way of samples. None where they would not pay, or fail. The smallest one begins at `start`."""
    thinning = sample_of(data, LATER_STEP if goal.rough else FIRST_STEP, run)
    if thinning is None or model.linear or model.bounded:
        return None
    try:
        with data.sample(thinning) as sample:
            rough = replace(
                goal, rough=True, check_rank=True, ridge=goal.ridge if goal.rough else _ridge(sample, model, start)
            )
            first = solve_warm(sample, model, start, rough, thinning.length) or solve(sample, model, start, rough)
            multiple, dispersion = data.rows / sample.rows, dispersion_at(sample, model, first.point)
            curvature = _scaled_up(first, multiple, None if goal.rough else rough.ridge, data.basis)
            suspect = not goal.rough and level_sides(sample, model).any()
    except SingularError:
        # What the sample cannot tell apart, all rows mostly cannot either.
        if goal.check_rank and not goal.rough:
            raise
        return None
    except (SeparationError, ConvergenceError):
        return None
    if suspect and (recession := separated_levels(data, model)):
        # Aliased terms must be known first. There are none if the sample told all terms apart with no ridge left.
        ridge = 0 if rough.ridge is None else rough.ridge
        if goal.check_rank and (first.curvature.diagonal < (1 + LEFT_RIDGE) * ridge).any():
            raise SingularError
        raise SeparationError(recession, None)

    assert first.point.detail is not None
    # No start that is worth having has a decrement above the residuals' whole sum of squares.
    follow = partial(_follow_score, data, model, goal, dispersion, first.point.detail.pearson * multiple)
    if (near := follow(WarmStart(first.estimate, 0), curvature, None)) is None:
        return None
    try:
        # Where the sample's information has not led all the way, that of all rows takes over.
        if not (near.arrived or goal.rough):
            point = evaluate(data, model, near.parameters, Information.EXPECTED)
            if point.information is None:
                return None
            if not well_conditioned(data.basis, point.information, factor := inverse_cholesky(point.information)):
                return None
            near = follow(near, replace(curvature, inverse_factor=factor, history=[]), point.score) or near
        checked = goal.check_rank and rough.ridge is not None
        solution = solve(data, model, near.parameters, replace(goal, check_rank=checked))
    except (ConvergenceError, SingularError):
        return None
    return replace(solution, iterations=near.steps + solution.iterations)


def solve_nearly(data: Data, model: Model, goal: Goal, earlier: Solution) -> Solution:
    """The solution of a similar model, with its point's parameters alone moved near this model's optimum."""
    start, curvature = WarmStart(earlier.point.parameters, 0), replace(earlier.curvature, history=[])
    dispersion = dispersion_at(data, model, earlier.point)
    near = _follow_score(data, model, goal, dispersion, math.inf, start, curvature, None, patient=True) or start
    return replace(earlier, point=replace(earlier.point, parameters=near.parameters), iterations=near.steps)


def _scaled_up(first: Solution, multiple: float, ridge: Array | None, basis: Basis) -> Curvature:
    """From a sample's information to that of all rows, with a ridge taken out of it again."""
    curvature, information = first.curvature.scaled(multiple), first.point.information
    if ridge is None or information is None:
        return curvature
    own = information.diagonal() - ridge
    information = information.with_diagonal(own + ridge * (own < LEFT_RIDGE * ridge) / multiple)
    if not well_conditioned(basis, information, factor := inverse_cholesky(information)):
        raise SingularError
    return replace(curvature, inverse_factor=factor.scaled(multiple**-0.5))


def _score(model: Model, coefficients: Array, term: int | None, block: Block) -> tuple[Array, Array | None]:
    """The score in block columns, and the coded `term`'s part of the information's diagonal."""
    matrix = block.matrix
    if compiled.available and (form := model.score_form):
        return sweeps.score(matrix, coefficients, block.response, block.weights, block.offset, form, term)
    if term is None:
        return matrix.transposed_times(model.scores(block, block.predictor(coefficients))), None
    rows = model.rows(block, block.predictor(coefficients))
    return matrix.transposed_times(rows.scores), matrix.diagonal_of(term, rows.weights)


def _score_pass(
    data: Data, model: Model, goal: Goal, parameters: Array, curvature: Curvature
) -> tuple[Array, Curvature]:
    """The score, and the curvature with fresh weights for the largest factor's levels, which change the most."""
    basis, run = data.basis, curvature.inverse_factor.run
    starts = [span.start for span in spans(basis.dense_width, basis.sizes)]
    term = bisect_right(starts, basis.indexes[run.start]) - 1 if run.stop else None
    score, diagonal = data.total(partial(_score, model, basis.expand(parameters), term))
    ridge = np.zeros(basis.size) if goal.ridge is None else goal.ridge
    if term is not None and diagonal is not None:
        own = diagonal[basis.indexes[run] - starts[term]] + ridge[run]
        if (own > 0).all():
            curvature = replace(curvature, inverse_factor=curvature.inverse_factor.with_run_diagonal(own))
    return score[basis.indexes] - ridge * parameters, curvature


def _follow_score(
    data: Data,
    model: Model,
    goal: Goal,
    dispersion: float,
    hopeless: float,
    start: WarmStart,
    curvature: Curvature,
    found: Array | None,
    *,
    patient: bool = False,
) -> WarmStart | None:
    """Goes on only while the decrement falls fast, so it needs neither the deviance nor step-halving.

    `found` is the score at the start, if that is known. Unless `patient`, it stops where a new information would pay.
    """
    target, fresh = goal.decrement(data.basis.size, dispersion), found is not None
    reached, trial, score, previous = start, start, np.zeros_like(start.parameters), math.inf
    while True:
        if found is None or trial is not start:
            found, curvature = _score_pass(data, model, goal, trial.parameters, curvature)
        if not np.isfinite(found).all():
            return None if trial is start else reached
        curvature.update(trial.parameters - reached.parameters, score - found)
        score, step = found, curvature.solve(found)
        decrement = float(score @ step)
        if trial is start and not decrement <= hopeless:
            return None
        ratio = decrement / previous
        if not (decrement > 0 and ratio <= SLOW_RATIO):
            return trial if ratio < 1 else reached
        reached, trial, previous = trial, WarmStart(trial.parameters + step, trial.steps + 1), decrement
        # The margin is there since stopping a step too soon costs one more information matrix.
        if (30 if fresh else 3) * decrement * (ratio or FRESH_RATIO) <= target:
            return trial._replace(arrived=True)
        if not (fresh or patient) and information_pays(data, decrement, ratio, target, dispersion):
            return trial
