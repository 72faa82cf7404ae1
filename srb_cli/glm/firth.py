"""Firth's (1993) bias reduction, by the quasi-Fisher scoring of Kosmidis and Firth (2010), as in R's brglm2."""

import math
from dataclasses import replace
from functools import partial

from srb_cli.common.arrays import Array
from srb_cli.design.blocks import Block
from srb_cli.design.data import Data
from srb_cli.engine.summaries import Largest
from srb_cli.glm.convergence import TOLERANCE, TOLERANCE_WHEN_CHEAP, Goal
from srb_cli.glm.costs import is_cheap
from srb_cli.glm.evaluation import LONGEST_EXCURSION, Information, Point, evaluate
from srb_cli.glm.irls import Curvature, Solution
from srb_cli.glm.model import Model
from srb_cli.glm.newton import LinearStep, Step, newton
from srb_cli.linalg.cholesky import SingularError
from srb_cli.linalg.symmetric import Symmetric

# The most that a step may move a predictor on a log-like scale. Further out, the weights are all but lost.
LONGEST_MOVE = 3.0
# The adjustment has a derivative of its own, which the information leaves out. It is learnt from so many steps.
REMEMBERED_STEPS = 8


def _adjustment(model: Model, coefficients: Array, inverse: Symmetric, block: Block) -> Array:
    """X' (h mu'' / mu') / 2."""
    rows = model.rows(block, predictor := block.predictor(coefficients))
    leverages = rows.weights * block.matrix.quadratic_forms(inverse)
    return block.matrix.transposed_times(leverages * model.link.second_derivative_ratio(predictor, rows.mean) / 2)


class FirthStep(LinearStep):
    """Seeks a zero of the adjusted score.

    Only the canonical link has an objective. So the "deviance" of a trial point is the change that the adjusted score
    implies along the step, by the trapezoid rule.
    """

    sufficient_decrease = 0.5

    def __init__(self, data: Data, model: Model) -> None:
        super().__init__(data, model, Goal(), None)
        self._origin: Point | None = None
        self._history: list[tuple[Array, Array]] = []
        self._decrement = math.inf

    def maximize(self, start: Array) -> Solution:
        step, iterations = newton(self, self.evaluate(start))
        return Solution(self._unadjusted, self._curvature, step.origin.parameters + step.direction, iterations)

    def evaluate(self, parameters: Array, step: Array | None = None) -> Point:
        basis, model = self.data.basis, self.model
        point = self._unadjusted = evaluate(self.data, model, parameters, Information.EXPECTED, step)
        if moved := point.movement:
            move = max(moved.forward.value, moved.backward.value) * model.link.logarithmic
            point = replace(point, movement=moved._replace(excursion=Largest(LONGEST_EXCURSION * move / LONGEST_MOVE)))
        try:
            self._curvature = Curvature.at(point)
        except SingularError:
            return replace(point, deviance=math.inf)
        inverse = basis.expand_square(self._curvature.inverse_factor.inverse())
        adjustment = self.data.total(partial(_adjustment, model, basis.expand(parameters), inverse))
        score = point.score + adjustment[basis.indexes]
        fall = 0.0 if self._origin is None or step is None else float((self._origin.score + score) @ step)
        return replace(point, deviance=-fall, score=score)

    def solve(self, point: Point, iteration: int) -> Step:
        step, previous = self._curvature.solve(point.score), self._decrement
        self._decrement = decrement = float(point.score @ step)
        if decrement <= (TOLERANCE_WHEN_CHEAP if is_cheap(self.data) and decrement < previous else TOLERANCE) ** 2:
            return Step(point, step, True)
        guide = replace(self._curvature, history=[])
        # Far out, the information changes too fast for earlier steps to tell of it.
        if self._origin and decrement < min(previous, 1):
            guide.history.extend(self._history[1 - REMEMBERED_STEPS :])
            guide.update(point.parameters - self._origin.parameters, self._origin.score - point.score)
        self._origin, self._history = replace(point, deviance=0.0), guide.history
        return Step(self._origin, guide.solve(point.score), False)
