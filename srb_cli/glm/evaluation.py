"""One IRLS pass: the deviance, the score and, if asked for, the information and what a step did."""

import math
from enum import Enum
from functools import partial
from typing import NamedTuple

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.design.blocks import Block
from srb_cli.design.data import Data
from srb_cli.engine.summaries import Largest
from srb_cli.glm.model import Model, Rows
from srb_cli.linalg.symmetric import Symmetric

# A row this far to its good side may come back to here without that counting as an excursion.
COMFORT = 3.0
LONGEST_EXCURSION = 6.0


class Information(Enum):
    EXPECTED = "expected"
    OBSERVED = "observed"


class Movement(NamedTuple):
    """What a step did to the linear predictor, each as a maximum over the rows."""

    # The fraction of the way to the boundary of the predictor's range.
    boundary_fraction: Largest
    # The distance gone where the fit may worsen, scaled so that each row is allowed LONGEST_EXCURSION.
    excursion: Largest
    # Toward a perfect fit, and in any other direction.
    forward: Largest
    backward: Largest
    relative: Largest


class Detail(NamedTuple):
    """What comes with the information, at little further cost."""

    gram: Symmetric | None
    # The sum of the Pearson residuals' squares.
    pearson: float
    weight: float
    # Of the rows that could be separated, the least squared Pearson residual, negated.
    closest: Largest


@structure
class Point:
    parameters: Array
    # Infinite where a mean is outside its range.
    deviance: float
    score: Array
    kind: Information | None
    information: Symmetric | None
    detail: Detail | None
    movement: Movement | None


def _leeway(model: Model, sides: Array, predictor: Array) -> Array:
    """How far each row may go where its fit may worsen."""
    leeway = LONGEST_EXCURSION + np.maximum(sides * predictor - COMFORT, 0)
    # A row that is deep in a tail where it fits badly has no weight left to lose, and may go as far again.
    for edge in model.distant_edges:
        side = math.copysign(1, model.link.at(edge))
        leeway = np.maximum(leeway, side * predictor * (sides != side))
    return leeway


def measure_movement(model: Model, response: Array, predictor: Array, change: Array) -> Movement:
    """What a step did to some rows, whose predictor it moved by `change` and left at `predictor`."""
    before = predictor - change
    low, high = model.predictor_range
    fractions = [float((change / (end - before)).max()) for end in (low, high) if math.isfinite(end)]
    sides, size = model.sides(response), np.abs(change)
    forward = sides * change
    backward = np.where(sides == 0, size, -forward)
    farthest = float(backward.max())
    excursion = farthest if model.link.logarithmic else 0.0
    if excursion > LONGEST_EXCURSION:
        excursion = LONGEST_EXCURSION * float((backward / _leeway(model, sides, before)).max())
    return Movement(
        Largest(max(fractions, default=0.0)),
        Largest(excursion),
        Largest(float(forward.max())),
        Largest(farthest),
        Largest(float((size / (np.abs(predictor) + model.link.logarithmic)).max())),
    )


def _detail(model: Model, block: Block, rows: Rows, predictor: Array, kind: Information) -> tuple[Array, Detail]:
    """The score in block columns, and the information with what comes with it."""
    observed = kind is Information.OBSERVED
    weights = model.observed_weights(rows, predictor) if observed else rows.weights
    gram, score = block.matrix.gram_and_product(weights, rows.scores, signed=observed)
    squares = rows.scores**2
    squares /= rows.weights
    pearson, closest = float(squares.sum()), 0.0
    if model.distant_edges:
        if not (len(model.distant_edges) == 2 and model.binary):
            # Adding to the other rows is several times as fast as picking these out.
            squares += 1e300 * np.logical_and.reduce([block.response != edge for edge in model.distant_edges])
        closest = float(squares.min())
    return score, Detail(gram, pearson, float(rows.weights.sum()), Largest(-closest))


def _evaluate_block(
    model: Model, coefficients: Array, kind: Information | None, step: Array | None, block: Block
) -> tuple[float, Array | None, Detail | None, Movement | None]:
    swept = model.swept_rows(block, coefficients) if kind else None
    predictor = swept.predictor if swept else block.predictor(coefficients)
    movement = None if step is None else measure_movement(model, block.response, predictor, block.matrix.times(step))
    if swept:
        gram, score = block.matrix.gram_and_product(swept.weights, swept.scores)
        return swept.deviance, score, Detail(gram, swept.pearson, swept.weight, Largest(-swept.closest)), movement
    low, high = model.predictor_range
    if model.bounded and not (low < predictor.min() and predictor.max() < high):
        return math.inf, None, None, movement
    rows = model.rows(block, predictor)
    deviance = model.deviance(block, rows)
    if kind is None:
        return deviance, block.matrix.transposed_times(rows.scores), None, movement
    return deviance, *_detail(model, block, rows, predictor, kind), movement


def evaluate(data: Data, model: Model, parameters: Array, kind: Information | None, step: Array | None = None) -> Point:
    """The model at these parameters, with its score X's and its information X'WX of this `kind`, over the parameters.

    `step` is the one that led here, if its movement is to be measured.
    """
    basis = data.basis
    if model.canonical and kind is not None:
        kind = Information.EXPECTED
    stored_step = None if step is None else basis.expand(step)
    deviance, score, detail, movement = data.total(
        partial(_evaluate_block, model, basis.expand(parameters), kind, stored_step)
    )
    if score is None or not (math.isfinite(deviance) and np.isfinite(score).all()):
        return Point(parameters, math.inf, np.zeros(basis.size), None, None, None, movement)
    information = None
    if detail is not None and detail.gram is not None:
        information, detail = detail.gram.of_columns(basis.indexes), detail._replace(gram=None)
    return Point(parameters, deviance, score[basis.indexes], kind, information, detail, movement)
