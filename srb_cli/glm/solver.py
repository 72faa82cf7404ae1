"""IRLS: Newton steps with step-halving, judged on the score.

The Newton decrement, score' F^-1 score, bounds the squared error of every estimate in its own standard errors.
On a large table the information is reused, with BFGS corrections, for as long as the decrement falls fast.
"""

import math
from dataclasses import field, replace

import numpy as np

from srb_cli.common.arrays import EPSILON, Array
from srb_cli.common.classes import structure
from srb_cli.design.data import Data
from srb_cli.glm.evaluation import LONGEST_EXCURSION, Information, Point, evaluate
from srb_cli.glm.model import Model
from srb_cli.glm.rank import well_conditioned
from srb_cli.glm.separation import Watch
from srb_cli.linalg.cholesky import InverseCholesky, SingularError, inverse_cholesky

# In standard errors. One more step is added to the estimate for free, so the true error is far smaller.
TOLERANCE = 2e-5
TOLERANCE_WHEN_CHEAP = 1e-8
# Multiplications in X'WX below which it is simply computed at every step.
CHEAP_WORK = 5e6
MOST_ITERATIONS = 200
MOST_HALVINGS = 40
SLOW_RATIO = 0.2


class ConvergenceError(Exception):
    def __init__(self, *, at_boundary: bool = False) -> None:
        super().__init__()
        self.at_boundary = at_boundary


@structure
class Curvature:
    """Applies the inverse of an information matrix, corrected by the steps taken since it was computed."""

    inverse_factor: InverseCholesky
    diagonal: Array
    weight: float
    history: list[tuple[Array, Array]] = field(default_factory=list)

    def learn(self, step: Array, fall_in_score: Array) -> None:
        if step @ fall_in_score > 0:
            self.history.append((step, fall_in_score))

    def solve(self, score: Array) -> Array:
        shares = []
        for step, fall in reversed(self.history):
            shares.append(step @ score / (step @ fall))
            score = score - shares[-1] * fall
        result = self.inverse_factor.solve(score)
        for step, fall in self.history:
            result += (shares.pop() - fall @ result / (step @ fall)) * step
        return result

    def scaled(self, factor: float) -> "Curvature":
        """For `factor` times as many rows."""
        return Curvature(self.inverse_factor.scaled(factor**-0.5), self.diagonal * factor, self.weight * factor)


@structure
class Solution:
    # The last point evaluated, with its expected information, whose inverse root is in `curvature`.
    point: Point
    curvature: Curvature
    # One Newton step further on.
    estimate: Array
    iterations: int
    on_boundary: bool = False


@structure
class Goal:
    """How to iterate. A rough goal only seeks a start for a larger table."""

    rough: bool = False
    # Give up when a step nears the boundary.
    interior: bool = False
    # Raise if the first information matrix is ill-conditioned.
    check_rank: bool = False
    offset_size: float = 0.0

    def decrement(self, terms: int, dispersion: float, tolerance: float = TOLERANCE) -> float:
        """What counts as converged, rounding aside."""
        return (0.5 * terms if self.rough else tolerance**2) * dispersion


def is_cheap(data: Data) -> bool:
    basis = data.basis
    return data.rows * (basis.dense_width + len(basis.sizes) + 4) ** 2 < CHEAP_WORK


def dispersion_at(data: Data, model: Model, point: Point) -> float:
    """Errs on the small side, as it scales the tolerance."""
    spread = min(point.deviance, point.detail.pearson if point.detail else math.inf) / data.rows
    return max(spread if model.family.estimates_dispersion else min(spread, 1), 0)


def information_pays(data: Data, decrement: float, ratio: float, target: float, dispersion: float) -> bool:
    """Whether a fresh information matrix would cost less than the passes that it saves."""
    passes_left = math.log(max(target, 1e-300) / decrement) / math.log(ratio) if ratio else 0
    return decrement < data.basis.size * dispersion and passes_left > 6 + data.basis.dense_width / 60


def solve(data: Data, model: Model, start: Array, goal: Goal) -> Solution:
    return _Solver(data, model, goal).run(start)


class _Solver:
    def __init__(self, data: Data, model: Model, goal: Goal) -> None:
        self.data, self.model, self.goal = data, model, goal
        self.cheap = is_cheap(data)
        self.watch = Watch(data, model)
        # How many steps have failed to shrink the decrement fast.
        self.slow_steps = 0
        # Near a boundary the expected information is a poor guide.
        self.observed = bool(model.nudge) or goal.interior

    def run(self, start: Array) -> Solution:
        point = evaluate(self.data, self.model, start, self._kind(0))
        if not math.isfinite(point.deviance):
            raise ConvergenceError
        previous, taken = math.inf, np.zeros_like(start)
        for iteration in range(25 if self.goal.rough else 10 if self.goal.interior else MOST_ITERATIONS):
            if not iteration or (point.kind and not self.model.linear):
                point, curvature = self._factorize(point, taken, check=self.goal.check_rank and not iteration)
            step = curvature.solve(point.score)
            decrement = float(point.score @ step)
            target = self._target(point, curvature, decrement, previous)
            if point.kind and decrement <= target and self._settled(point, decrement, iteration):
                return self._finish(point, curvature, step, iteration)
            if not self.goal.rough:
                self.watch.check(point.parameters, taken, point.movement)

            exact = self._needs_information(point, decrement, previous, target)
            careful = decrement > self._dispersion(point) or decrement <= target or bool(self.slow_steps)
            tracked = self.model.bounded or ((careful or self.cheap) and self.model.link.logarithmic)
            following = self._advance(point, step, curvature, self._kind(iteration + 1) if exact else None, tracked)
            taken = following.parameters - point.parameters
            if self.model.linear:
                following = self._with_information(following, point)
            else:
                curvature.learn(taken, point.score - following.score)
            point, previous = following, decrement
        self.watch.check(point.parameters, taken, point.movement, last=True)
        raise ConvergenceError(at_boundary=point.movement is not None and point.movement.reach.value > 0.5)

    def _kind(self, iteration: int) -> Information:
        """Fisher scoring is the steadier far from the optimum; near it, it can crawl or cycle."""
        near = iteration >= 3 if self.cheap else self.slow_steps >= 2
        return Information.OBSERVED if self.observed or near else Information.EXPECTED

    @staticmethod
    def _with_information(point: Point, earlier: Point) -> Point:
        """The linear model's information does not depend on the coefficients."""
        assert earlier.detail is not None
        detail = earlier.detail._replace(pearson=point.deviance)
        return replace(point, kind=earlier.kind, information=earlier.information, detail=detail)

    def _factorize(self, point: Point, taken: Array, *, check: bool) -> tuple[Point, Curvature]:
        assert point.information is not None and point.detail is not None
        try:
            root = inverse_cholesky(point.information)
        except SingularError:
            if point.kind is Information.OBSERVED:
                again = evaluate(self.data, self.model, point.parameters, Information.EXPECTED)
                return self._factorize(replace(again, movement=point.movement), taken, check=check)
            self.watch.check(point.parameters, taken, point.movement, last=True)
            raise SingularError(point.parameters) from None
        if check and not well_conditioned(self.data.basis, point.information, root):
            raise SingularError(point.parameters)
        return point, Curvature(root, point.information.diagonal().copy(), point.detail.weight)

    def _dispersion(self, point: Point) -> float:
        return dispersion_at(self.data, self.model, point)

    def _target(self, point: Point, curvature: Curvature, decrement: float, previous: float) -> float:
        """The decrement that counts as converged."""
        stalled = decrement > previous / 4
        tolerance = TOLERANCE_WHEN_CHEAP if self.cheap and not stalled else TOLERANCE
        wanted = self.goal.decrement(len(point.parameters), self._dispersion(point), tolerance)
        # An exact fit has no dispersion; there the predictor's own rounding is the floor.
        scale = self.goal.offset_size**2 + self.model.link.logarithmic
        rounding = EPSILON**2 * (curvature.diagonal @ point.parameters**2 + curvature.weight * scale)
        return max(wanted, (1e4 if stalled else 16) * float(rounding))

    def _settled(self, point: Point, decrement: float, iteration: int) -> bool:
        """The decrement also vanishes on the way to infinity or to a boundary."""
        assert point.detail is not None
        if self.goal.rough:
            return True
        if self.model.linear:
            # A second pass refines the first step and measures its residuals.
            return iteration > 0 or decrement == 0
        if self.model.bounded and (point.movement is None or point.movement.reach.value > 0.01):
            return False
        # Under separation the decrement is at least the squared Pearson residual of some separated row.
        if not self.model.distant_edges or decrement < -1e-3 * point.detail.closest.value:
            return True
        return point.movement is not None and point.movement.relative.value < 1e-4

    def _needs_information(self, point: Point, decrement: float, previous: float, target: float) -> bool:
        ratio = decrement / previous if previous > 0 else 1.0
        self.slow_steps += ratio > SLOW_RATIO
        if self.model.linear:
            return False
        # A fresh Newton step gains about four digits of the decrement; a stale one, what the last did.
        expected = decrement * (1e-4 if point.kind or not ratio else ratio)
        if self.cheap or self.observed or ratio > SLOW_RATIO or expected <= target:
            return True
        return not point.kind and information_pays(self.data, decrement, ratio, target, self._dispersion(point))

    def _advance(
        self, point: Point, step: Array, curvature: Curvature, kind: Information | None, tracked: bool
    ) -> Point:
        """Shorten the step until it stays in range, goes no wild distance and lowers the deviance."""
        noise = 1e-9 * abs(point.deviance) + 1e3 * EPSILON * curvature.weight * self.model.link.logarithmic
        noise += 1e3 * EPSILON * float(curvature.diagonal @ point.parameters**2)
        at_boundary = False
        for _ in range(MOST_HALVINGS):
            trial = evaluate(self.data, self.model, point.parameters + step, kind, step if tracked else None)
            reach, excursion = (
                (trial.movement.reach.value, trial.movement.excursion.value) if trial.movement else (0, 0)
            )
            rise, slope = trial.deviance - point.deviance, float(point.score @ step)
            flattened = trial.score @ step > -0.9 * slope or np.array_equal(trial.parameters, point.parameters)
            if self.goal.interior and reach > 0.9:
                raise ConvergenceError(at_boundary=True)
            if reach > 0.995:
                step, at_boundary = step * (0.99 / reach), True
            elif excursion > LONGEST_EXCURSION:
                step = step * (0.9 * LONGEST_EXCURSION / excursion)
            # Close to the optimum the deviance changes by less than its rounding, and the slope must decide.
            elif rise < -1e-4 * slope or (rise <= noise and (flattened or self.model.linear)):
                return trial
            else:
                step = step / (2 if math.isfinite(rise) else 8)
        raise ConvergenceError(at_boundary=at_boundary)

    def _finish(self, point: Point, curvature: Curvature, step: Array, iterations: int) -> Solution:
        estimate = point.parameters + step
        if point.kind is Information.OBSERVED and not self.model.nudge:
            point = evaluate(self.data, self.model, point.parameters, Information.EXPECTED)
            point, curvature = self._factorize(point, step, check=False)
        return Solution(point, curvature, estimate, iterations)
