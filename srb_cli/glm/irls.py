"""The plain linear step: IRLS (Nelder and Wedderburn, 1972), with one pass over the rows a step."""

import math
from dataclasses import field, replace

from srb_cli.common.arrays import EPSILON, Array
from srb_cli.common.classes import structure
from srb_cli.design.data import Data
from srb_cli.glm.convergence import TOLERANCE, TOLERANCE_WHEN_CHEAP, Goal, dispersion_at, is_optimum
from srb_cli.glm.costs import information_pays, is_cheap
from srb_cli.glm.evaluation import Information, Point, evaluate
from srb_cli.glm.model import Model
from srb_cli.glm.newton import LinearStep, Step, newton
from srb_cli.glm.rank import well_conditioned
from srb_cli.glm.separation import PlainDesign
from srb_cli.linalg.cholesky import InverseCholesky, SingularError, inverse_cholesky

# Of a decrement to the one before: a stalled step, a slow one, and the usual one with fresh information.
STALLED_RATIO, SLOW_RATIO, FRESH_RATIO = 0.25, 0.2, 1e-4
# The least decrement that is sought, in units of its own rounding error, and the same after a stall.
ROUNDING_MARGIN, STALLED_ROUNDING_MARGIN = 16, 1e4


@structure
class Curvature:
    """An information matrix F over the parameters, with an L-BFGS update (Nocedal, 1980) for each later step."""

    inverse_factor: InverseCholesky
    # F's diagonal, and the sum of the rows' IRLS weights.
    diagonal: Array
    weight: float
    history: list[tuple[Array, Array]] = field(default_factory=list)

    @classmethod
    def at(cls, point: Point) -> "Curvature":
        if point.information is None or point.detail is None:
            raise SingularError
        return cls(inverse_cholesky(point.information), point.information.diagonal(), point.detail.weight)

    def update(self, step: Array, fall_in_score: Array) -> None:
        """Adds a step to the L-BFGS history, unless the curvature along it is not positive."""
        if step @ fall_in_score > 0:
            self.history.append((step, fall_in_score))

    def solve(self, score: Array) -> Array:
        """F^-1 score, by the two-loop recursion (Nocedal and Wright, 2006, algorithm 7.4)."""
        multiples = []
        for step, fall in reversed(self.history):
            multiples.append(step @ score / (step @ fall))
            score = score - multiples[-1] * fall
        result = self.inverse_factor.solve(score)
        for step, fall in self.history:
            result += (multiples.pop() - fall @ result / (step @ fall)) * step
        return result

    def scaled(self, factor: float) -> "Curvature":
        """The information of `factor` times as many rows."""
        return Curvature(self.inverse_factor.scaled(factor**-0.5), self.diagonal * factor, self.weight * factor)


@structure
class Solution:
    # The last point evaluated, with its expected information, whose inverse factor is in `curvature`.
    point: Point
    curvature: Curvature
    # The parameters one Newton step further on.
    estimate: Array
    iterations: int
    on_boundary: bool = False
    # Those of the last run of Newton's method. A warm start, or a search for theta, may have made earlier steps.
    deviances: tuple[float, ...] = ()


class PlainStep(LinearStep):
    """Solves F step = score by Cholesky. A large table reuses F while the decrement falls fast.

    To add a quadratic penalty, override `penalized`.
    """

    curvature: Curvature

    def __init__(self, data: Data, model: Model, goal: Goal) -> None:
        super().__init__(data, model, goal, PlainDesign(data))
        self._cheap, self._slow_steps, self._decrement = is_cheap(data), 0, math.inf
        # Near a boundary the expected information is a poor guide.
        self._observed = bool(model.barrier) or goal.interior
        # What the next pass gives beside the score: an information matrix, and how far the step moves the rows.
        self._kind: Information | None = Information.OBSERVED if self._observed else Information.EXPECTED
        self._measured = False
        self._origin: Point | None = None

    def maximize(self, start: Array) -> Solution:
        step, iterations = newton(self, self.evaluate(start))
        point = step.origin
        # Standard errors come from the expected information, as in R.
        if point.kind is Information.OBSERVED and not (self.model.barrier or self.goal.rough):
            try:
                point = self._factorize(self._with_expected_information(point))
            except SingularError:
                raise SingularError(point.parameters) from None
        return Solution(point, self.curvature, point.parameters + step.direction, iterations, deviances=step.deviances)

    def penalized(self, point: Point) -> Point:
        """The point with b'Sb added to its deviance, -Sb to its score and S to its information, for a penalty S."""
        if (ridge := self.goal.ridge) is None:
            return point
        pull, information = ridge * point.parameters, point.information
        if information is not None:
            information = information.with_diagonal(information.diagonal() + ridge)
        deviance = point.deviance + pull @ point.parameters
        return replace(point, deviance=deviance, score=point.score - pull, information=information)

    def evaluate(self, parameters: Array, step: Array | None = None) -> Point:
        return self.penalized(evaluate(self.data, self.model, parameters, self._kind, step if self._measured else None))

    def solve(self, point: Point, iteration: int) -> Step:
        model, goal, origin = self.model, self.goal, self._origin
        if origin is None or (point.kind and not model.linear):
            point = self._factorize(point, check_rank=goal.check_rank and origin is None)
        elif model.linear:
            # The linear model's information does not depend on the coefficients.
            detail = origin.detail and origin.detail._replace(pearson=point.deviance)
            point = replace(point, kind=origin.kind, information=origin.information, detail=detail)
        else:
            self.curvature.update(point.parameters - origin.parameters, origin.score - point.score)
        step = self.curvature.solve(point.score)
        decrement, dispersion = float(point.score @ step), dispersion_at(self.data, model, point)
        cancelling = self.curvature.weight * model.link.logarithmic + self.curvature.diagonal @ point.parameters**2

        stalled = decrement > STALLED_RATIO * self._decrement
        tolerance = TOLERANCE_WHEN_CHEAP if self._cheap and not stalled else TOLERANCE
        # An exact fit has no dispersion; there the predictor's own rounding is the floor.
        rounding = EPSILON**2 * (cancelling + self.curvature.weight * goal.offset_size**2)
        floor = (STALLED_ROUNDING_MARGIN if stalled else ROUNDING_MARGIN) * rounding
        target = max(goal.decrement(len(step), dispersion, tolerance), floor)
        if point.kind and decrement <= target and (goal.rough or is_optimum(model, point, decrement, iteration)):
            return Step(point, step, True)
        self._plan_pass(point, decrement, target, dispersion, iteration)
        self._origin, self._decrement = point, decrement
        return Step(point, step, False, cancelling)

    def _with_expected_information(self, point: Point) -> Point:
        again = self.penalized(evaluate(self.data, self.model, point.parameters, Information.EXPECTED))
        return replace(again, movement=point.movement)

    def _factorize(self, point: Point, *, check_rank: bool = False) -> Point:
        """Sets `curvature`. Where the observed information is not positive definite, the expected one replaces it."""
        try:
            self.curvature = Curvature.at(point)
        except SingularError:
            if point.kind is not Information.OBSERVED:
                raise
            self.curvature = Curvature.at(point := self._with_expected_information(point))
        assert point.information is not None
        if check_rank and not well_conditioned(self.data.basis, point.information, self.curvature.inverse_factor):
            raise SingularError
        return point

    def _plan_pass(self, point: Point, decrement: float, target: float, dispersion: float, iteration: int) -> None:
        model, ratio = self.model, decrement / self._decrement if self._decrement > 0 else 1.0
        self._slow_steps += ratio > SLOW_RATIO
        last = decrement * (FRESH_RATIO if point.kind or not ratio else ratio) <= target
        fresh = not model.linear and (
            self._cheap or self._observed or ratio > SLOW_RATIO or last
            or (not point.kind and information_pays(self.data, decrement, ratio, target, dispersion))
        )  # fmt: skip
        # Fisher scoring is the steadier far from the optimum; near it, it can crawl or cycle.
        observed = self._observed or (iteration >= 2 if self._cheap else self._slow_steps >= 2)
        self._kind = (Information.OBSERVED if observed else Information.EXPECTED) if fresh else None
        careful = self._cheap or decrement > dispersion or decrement <= target or bool(self._slow_steps)
        self._measured = model.bounded or (careful and model.link.logarithmic)


def solve(data: Data, model: Model, start: Array, goal: Goal) -> Solution:
    """The maximum of the likelihood, from the parameters `start`."""
    return PlainStep(data, model, goal).maximize(start)
