"""The linear step with absorbed effects. Its parameters are the slopes, and then the effects of all levels."""

import math
from functools import partial

import numpy as np

from srb_cli.absorb.dummies import add_effects, sum_by_level
from srb_cli.absorb.panel import Panel
from srb_cli.absorb.regression import CHEAP_GAIN, Regression, Regressor, Working
from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.design.blocks import Block
from srb_cli.design.data import Data
from srb_cli.glm.convergence import TOLERANCE, TOLERANCE_WHEN_CHEAP, Goal
from srb_cli.glm.costs import is_cheap
from srb_cli.glm.evaluation import Movement, Point, measure_movement
from srb_cli.glm.model import Model
from srb_cli.glm.newton import LinearStep, Step
from srb_cli.glm.separation import LEAST_CHANGE, ByRow

# The squared error of a step of the effects, as a fraction of its own square. The next step mends it.
FORCING = 1e-3
# The effects' typical error in their standard errors. The slopes' error is of the order of its square.
EFFECT_TOLERANCE = 1e-4


def _change(slopes: Array, effects: Array, block: Block) -> Array:
    return add_effects(effects, block, block.matrix.times(slopes))


def predictor_of(change: ByRow, block: Block) -> Array:
    """The linear predictor, offset included."""
    return change(block) if block.offset is None else change(block) + block.offset


def _scoring(model: Model, change: ByRow, typical: float | None, block: Block) -> tuple[Array | None, Array]:
    """The IRLS weights and the scores. With the `typical` response, they are taken near each row's own response."""
    start = predictor = predictor_of(change, block)
    if typical is not None:
        own = model.link.forward((block.response + typical) / 2)
        start = np.where(np.isfinite(own), own, predictor)
    rows = model.rows(block, start)
    scores = rows.scores if typical is None else rows.scores + rows.weights * (start - predictor)
    return None if model.linear and block.weights is None else rows.weights, scores


def _held_still(change: ByRow, free: ByRow | None, block: Block) -> tuple[Array, Array]:
    weights = np.ones(len(block.response)) if free is None else 1.0 - free(block)
    return weights, weights * change(block)


def _square(working: Working, block: Block) -> float:
    return float((scores := working(block)[1]) @ scores)


def _evaluate_block(
    model: Model, levels: int, change: ByRow, step: ByRow | None, block: Block
) -> tuple[float, tuple[Array, Array] | None, Movement | None]:
    predictor, (low, high) = predictor_of(change, block), model.predictor_range
    movement = None if step is None else measure_movement(model, block.response, predictor, step(block))
    if model.bounded and not (low < predictor.min() and predictor.max() < high):
        return math.inf, None, movement
    rows = model.rows(block, predictor)
    score = block.matrix.transposed_times(rows.scores), sum_by_level(levels, block, rows.scores)
    return model.deviance(block, rows), score, movement


@structure
class AbsorbedDesign:
    """The design whose predictor is X slopes + D effects."""

    panel: Panel

    @property
    def data(self) -> Data:
        return self.panel.data

    def change(self, direction: Array) -> ByRow:
        size = self.data.basis.size
        return partial(_change, self.data.basis.expand(direction[:size]), direction[size:])

    def null_part(self, direction: Array, free: ByRow | None) -> Array:
        """The direction, less the regression of its change in the rows that are not `free`."""
        data, working = self.data, partial(_held_still, self.change(direction), free)
        regressor = Regressor(data, self.panel.factors, None, self.panel.direct)
        found = regressor.regress(data, working, (data.total(partial(_square, working)), 0, 0), fine=True)
        return np.asarray(direction - found.coefficients)


class AbsorbedStep(LinearStep):
    """Each step is a weighted regression of the working residuals on X and D."""

    design: AbsorbedDesign
    # That of the latest step.
    regression: Regression

    def __init__(self, design: AbsorbedDesign, model: Model, regressor: Regressor) -> None:
        super().__init__(design.data, model, Goal(), design)
        self._regressor, self._cheap = regressor, is_cheap(design.data)
        self._fine, self._first_deviance = model.linear or design.panel.direct, 0.0

    def evaluate(self, parameters: Array, step: Array | None = None) -> Point:
        changes = self.design.change(parameters), None if step is None else self.design.change(step)
        levels = len(self.design.panel.factors.keys)
        deviance, parts, movement = self.data.total(partial(_evaluate_block, self.model, levels, *changes))
        if parts is None or not math.isfinite(deviance):
            return Point(parameters, math.inf, np.zeros_like(parameters), None, None, None, movement)
        self._first_deviance = self._first_deviance or deviance
        score = np.r_[parts[0][self.data.basis.indexes], parts[1]]
        return Point(parameters, deviance, score, None, None, None, movement)

    def start(self, null: Array, typical: float) -> Point:
        """A first step from means near the rows' own responses, as in R, or else the parameters of the `null` model."""
        point = self.evaluate(null)
        if self.model.linear:
            return point
        trial = self.evaluate(null + self._regress(point, typical).coefficients)
        return trial if trial.deviance < point.deviance else point

    def solve(self, point: Point, iteration: int) -> Step:
        data, model, levels = self.data, self.model, len(self.design.panel.factors.keys)
        found = self.regression = self._regress(point, None)
        if model.linear:
            return Step(point, found.coefficients, True)
        dispersion = point.deviance / max(data.observations - self.design.panel.rank, 1)
        dispersion = dispersion if model.family.estimates_dispersion else min(dispersion, 1)
        of_effects, of_slopes = (TOLERANCE_WHEN_CHEAP**0.75,) * 2 if self._cheap else (EFFECT_TOLERANCE, TOLERANCE)
        distance = max(found.of_effects / levels / of_effects**2, found.of_slopes / of_slopes**2)
        distance /= max(dispersion, 1e-14 * self._first_deviance / data.rows, 1e-300)
        converged = distance <= 1 and self._fine and self._settled(point, found.coefficients)
        # The next step is likely to be the last, which must project the columns well enough for standard errors.
        self._fine |= distance < 1 / FORCING
        return Step(point, found.coefficients, converged, data.observations * model.link.logarithmic)

    def _settled(self, point: Point, step: Array) -> bool:
        """Whether a step that gains nothing also moves no row, as it would on the way to infinity or to a boundary."""
        if not (self.model.distant_edges or self.model.bounded):
            return True
        trial = self.evaluate(point.parameters + step, step)
        return bool(trial.movement and trial.movement.relative.value < LEAST_CHANGE and math.isfinite(trial.deviance))

    def _regress(self, point: Point, typical: float | None) -> Regression:
        error = EFFECT_TOLERANCE**2 / 10 * len(self.design.panel.factors.keys) / self.data.observations
        accuracy = point.deviance, 0.0 if self.model.linear else FORCING, error * (CHEAP_GAIN if self._cheap else 1)
        working = partial(_scoring, self.model, self.design.change(point.parameters), typical)
        return self._regressor.regress(self.data, working, accuracy, fine=self._fine)
