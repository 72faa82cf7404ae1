"""Maximum likelihood by IRLS (Nelder and Wedderburn, 1972): Newton's method, with one pass over the rows a step."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.design.data import Data
from srb_cli.glm import convergence
from srb_cli.glm.convergence import ConvergenceError, Goal, dispersion_at
from srb_cli.glm.curvature import Curvature
from srb_cli.glm.evaluation import Information, Point, evaluate
from srb_cli.glm.line_search import line_search
from srb_cli.glm.model import Model
from srb_cli.glm.rank import well_conditioned
from srb_cli.glm.separation import SeparationCheck
from srb_cli.linalg.cholesky import SingularError, inverse_cholesky

# For a full fit, a rough one and one that must keep away from the boundary.
MOST_ITERATIONS, MOST_ROUGH_ITERATIONS, MOST_INTERIOR_ITERATIONS = 200, 25, 10
# A step that leaves more than this share of the decrement is slow, and one with fresh information leaves about this.
SLOW_RATIO, FRESH_RATIO = 0.2, 1e-4


@structure
class Solution:
    # The last point evaluated, with its expected information, whose inverse factor is in `curvature`.
    point: Point
    curvature: Curvature
    # One Newton step further on.
    estimate: Array
    iterations: int
    on_boundary: bool = False


def solve(data: Data, model: Model, start: Array, goal: Goal) -> Solution:
    schedule, separation = _Schedule(data, model, goal), SeparationCheck(data, model)
    point = _penalized(goal, evaluate(data, model, start, schedule.information(0)))
    if not math.isfinite(point.deviance):
        raise ConvergenceError
    previous, taken = math.inf, np.zeros_like(start)
    most = MOST_ROUGH_ITERATIONS if goal.rough else MOST_INTERIOR_ITERATIONS if goal.interior else MOST_ITERATIONS
    for iteration in range(most):
        # 1. Factorize the information, if the last pass gave a new one.
        if not iteration or (point.kind and not model.linear):
            point, curvature = _factorize(data, model, point, taken, separation, goal.check_rank and not iteration)

        # 2. The Newton step, and its decrement.
        step = curvature.solve(point.score)
        decrement = float(point.score @ step)

        # 3. Stop at the optimum, or on the way to infinity.
        stalled = decrement > convergence.STALLED_RATIO * previous
        target = convergence.target_decrement(data, model, goal, point, curvature, stalled)
        small = point.kind and decrement <= target
        if small and (goal.rough or convergence.is_optimum(model, point, decrement, iteration)):
            break
        if not goal.rough:
            separation.check(point.parameters, taken, point.movement)

        # 4. Search along the step. These passes also give what the next iteration needs.
        take = partial(
            _take, data, model, goal, point, *schedule.next_pass(point, decrement, previous, target, iteration)
        )
        following = line_search(take, model, goal, point, step, curvature)

        # 5. Bring the information up to date.
        taken = following.parameters - point.parameters
        if model.linear:
            following = _with_information(following, point)
        else:
            curvature.update(taken, point.score - following.score)
        point, previous = following, decrement
    else:
        separation.check(point.parameters, taken, point.movement, last=True)
        raise ConvergenceError(at_boundary=point.movement is not None and point.movement.reach.value > 0.5)

    # Standard errors come from the expected information, as in R.
    if point.kind is Information.OBSERVED and not (model.barrier or goal.rough):
        point = evaluate(data, model, point.parameters, Information.EXPECTED)
        point, curvature = _factorize(data, model, point, step, separation, False)
    return Solution(point, curvature, point.parameters + step, iteration)


def _take(
    data: Data, model: Model, goal: Goal, point: Point, kind: Information | None, measured: bool, step: Array
) -> Point:
    return _penalized(goal, evaluate(data, model, point.parameters + step, kind, step if measured else None))


def _penalized(goal: Goal, point: Point) -> Point:
    if goal.ridge is None:
        return point
    pull, information = goal.ridge * point.parameters, point.information
    if information is not None:
        information = information.with_diagonal(information.diagonal() + goal.ridge)
    return replace(
        point,
        deviance=point.deviance + pull @ point.parameters,
        score=point.score - pull,
        information=information,
    )


def _with_information(point: Point, earlier: Point) -> Point:
    """The linear model's information does not depend on the coefficients."""
    assert earlier.detail is not None
    detail = earlier.detail._replace(pearson=point.deviance)
    return replace(point, kind=earlier.kind, information=earlier.information, detail=detail)


def _factorize(
    data: Data, model: Model, point: Point, taken: Array, separation: SeparationCheck, check_rank: bool
) -> tuple[Point, Curvature]:
    assert point.information is not None and point.detail is not None
    try:
        factor = inverse_cholesky(point.information)
    except SingularError:
        if point.kind is Information.OBSERVED:
            again = replace(evaluate(data, model, point.parameters, Information.EXPECTED), movement=point.movement)
            return _factorize(data, model, again, taken, separation, check_rank)
        separation.check(point.parameters, taken, point.movement, last=True)
        raise SingularError(point.parameters) from None
    if check_rank and not well_conditioned(data.basis, point.information, factor):
        raise SingularError(point.parameters)
    return point, Curvature(factor, point.information.diagonal(), point.detail.weight)


def information_pays(data: Data, decrement: float, ratio: float, target: float, dispersion: float) -> bool:
    """Whether a fresh information matrix would cost less than the passes that it saves."""
    passes_left = math.log(max(target, 1e-300) / decrement) / math.log(ratio) if ratio else 0
    return (
        decrement < data.basis.size * dispersion
        and passes_left > (8 if data.basis.sizes else 6) + data.basis.dense_width / 60
    )


class _Schedule:
    """What each pass computes beside the score. A large table reuses its information while the decrement falls fast."""

    def __init__(self, data: Data, model: Model, goal: Goal) -> None:
        self.data, self.model, self.cheap, self.slow_steps = data, model, convergence.is_cheap(data), 0
        # Near a boundary the expected information is a poor guide.
        self.observed = bool(model.barrier) or goal.interior

    def information(self, iteration: int) -> Information:
        """Fisher scoring is the steadier far from the optimum; near it, it can crawl or cycle."""
        near = iteration >= 3 if self.cheap else self.slow_steps >= 2
        return Information.OBSERVED if self.observed or near else Information.EXPECTED

    def next_pass(
        self, point: Point, decrement: float, previous: float, target: float, iteration: int
    ) -> tuple[Information | None, bool]:
        """The kind of information, if any, and whether to measure how far the step moves the rows."""
        ratio, dispersion = decrement / previous if previous > 0 else 1.0, dispersion_at(self.data, self.model, point)
        self.slow_steps += ratio > SLOW_RATIO
        last = decrement * (FRESH_RATIO if point.kind or not ratio else ratio) <= target
        fresh = not self.model.linear and (
            self.cheap or self.observed or ratio > SLOW_RATIO or last
            or (not point.kind and information_pays(self.data, decrement, ratio, target, dispersion))
        )  # fmt: skip
        careful = self.cheap or decrement > dispersion or decrement <= target or bool(self.slow_steps)
        measured = self.model.bounded or (careful and self.model.link.logarithmic)
        return self.information(iteration + 1) if fresh else None, measured
