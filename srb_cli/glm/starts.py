"""Starting values that keep every mean in its range, with no help from the user."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.design.blocks import Block
from srb_cli.design.data import Data
from srb_cli.glm.model import Model
from srb_cli.glm.response import ResponseSummary
from srb_cli.linalg.cholesky import inverse_cholesky
from srb_cli.linalg.symmetric import Symmetric


def _typical_mean(model: Model, responses: ResponseSummary) -> float:
    inside = math.isfinite(model.link.at(responses.mean)) and responses.mean > model.link.means[0]
    return responses.mean if inside else max(-responses.least, responses.greatest.value) / 10 or 1.0


def starting_points(data: Data, model: Model, responses: ResponseSummary) -> Iterator[Array]:
    """Parameters to start from: the null model's, which nearly always serve, and then a regression of link(y)."""
    basis, (low, high) = data.basis, model.predictor_range
    typical = _typical_mean(model, responses)
    level = model.link.at(typical)
    start = np.zeros(basis.size)
    if basis.layout.predictors.intercept:
        least, greatest = responses.offset_range
        room = min(level - low, high - level, (high - low - greatest + least) / 2)
        start[0] = level - responses.offset_sum / responses.weight
        if model.bounded:
            start[0] = min(max(start[0], low - least + room / 2), high - greatest - room / 2)
        yield basis.whiten(start)
    elif not model.bounded and model.link.name != "inverse":
        yield start
    yield _regression_start(data, model, typical)


def _regression_step(
    model: Model, typical: float, coefficients: Array | None, block: Block
) -> tuple[Symmetric, Array, int]:
    """At first, toward the link of a shrunken response. After that, rows out of range are pulled inside."""
    (low, high), level = model.predictor_range, model.link.at(typical)
    if coefficients is None:
        targets = model.link.forward(0.9 * block.response + 0.1 * typical)
        gaps = np.where(np.isfinite(targets), targets, level) - (0 if block.offset is None else block.offset)
        return block.matrix.gram(None), block.matrix.transposed_times(gaps), 1
    predictor = block.predictor(coefficients)
    inner = [end + (level - end) / 10 if math.isfinite(end) else end for end in (low, high)]
    gaps = predictor.clip(inner[0], inner[1]) - predictor
    outside = int(np.count_nonzero((predictor <= low) | (predictor >= high)))
    return block.matrix.gram(np.where(gaps == 0, 1e-3, 1)), block.matrix.transposed_times(gaps), outside


def _regression_start(data: Data, model: Model, typical: float) -> Array:
    basis = data.basis
    parameters = np.zeros(basis.size)
    for attempt in range(50):
        coefficients = basis.expand(parameters) if attempt else None
        gram, products, outside = data.total(partial(_regression_step, model, typical, coefficients))
        if not outside:
            break
        parameters = parameters + inverse_cholesky(basis.square(gram)).solve(products[basis.indexes])
    return parameters
