"""Proves separation from a Newton step that has begun to run off to infinity."""

from functools import partial

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.design.blocks import Block
from srb_cli.design.data import Data
from srb_cli.glm.evaluation import Movement, measure_movement
from srb_cli.glm.model import Model
from srb_cli.glm.rank import SUSPECT_PIVOT
from srb_cli.linalg.cholesky import SingularError, independent_columns, null_vectors
from srb_cli.linalg.symmetric import Symmetric

# A step is suspect if no row goes backward by this share of the farthest forward: at first, and after so many steps.
FIRST_RATIO, LAST_RATIO, PATIENCE = 0.05, 0.3, 8
# A step that changes no predictor by this share is not running off.
LEAST_CHANGE = 1e-3


@structure
class Recession:
    """A direction of recession (Geyer, 2009), and the rows that it carries toward a perfect fit."""

    model: Model
    direction: Array
    threshold: float

    def carries(self, block: Block) -> Array:
        return self.model.sides(block.response) * block.matrix.times(self.direction) > self.threshold


class SeparationError(Exception):
    """The likelihood rises without end along a direction. `parameters` is where the solver stood, if it had begun."""

    def __init__(self, recession: Recession, parameters: Array | None) -> None:
        super().__init__()
        self.recession, self.parameters = recession, parameters


def _rows_off_edges(edges: list[float], block: Block) -> Array:
    cells = block.matrix.only(*(part._replace(values=None) for part in block.matrix.coded))
    return np.array([cells.transposed_times((block.response != edge).astype(np.float64)) for edge in edges])


def level_sides(data: Data, model: Model) -> Array:
    """For each cell, the side on which all its responses are at the end of their range, or 0. It may have no row."""
    basis = data.basis
    if not (basis.sizes and model.distant_edges and basis.layout.predictors.intercept):
        return np.zeros(0)
    others = data.total(partial(_rows_off_edges, model.distant_edges))
    sides = sum(
        np.copysign(1, model.link.at(edge)) * (each == 0)
        for edge, each in zip(model.distant_edges, others, strict=True)
    )
    # A level of an interaction, or of a term that is left out, may have no parameter to move it alone.
    fitted = set(basis.layout.terms[basis.columns].tolist())
    alone = {
        term for number, term in enumerate(basis.layout.predictors.terms) if number in fitted and not term.variables[1:]
    }
    return sides * np.repeat([term in alone for term in basis.layout.predictors.coded_terms], basis.sizes)


def separated_levels(data: Data, model: Model) -> Recession | None:
    """The commonest kind of separation needs no solver: a level whose responses are all at one end of the range."""
    if (sides := level_sides(data, model)).any():
        sides *= data.total(partial(_rows_off_edges, [np.nan]))[0] > 0
    return Recession(model, np.r_[np.zeros(data.basis.dense_width), sides], 0.5) if sides.any() else None


def _gram_of_rest(recession: Recession, block: Block) -> Symmetric:
    return block.matrix.gram((~recession.carries(block)).astype(np.float64))


def _movement(model: Model, direction: Array, block: Block) -> Movement:
    change = block.matrix.times(direction)
    return measure_movement(model, block.response, change, change)


def prove_separation(data: Data, model: Model, step: Array, movement: Movement) -> Recession | None:
    """Take the rows that the step carried off, and look for a direction that moves them and no others.

    A far point fails the test, since the remaining rows still determine every coefficient.
    """
    basis, forward = data.basis, movement.forward.value
    guess = Recession(model, basis.expand(step), max(min(10 * movement.backward.value, forward / 2), 1e-7 * forward))
    gram = basis.square(data.total(partial(_gram_of_rest, guess)))
    # A whitened column can vanish on the remaining rows without being exactly zero.
    vanished = gram.diagonal() < (0 if basis.r_factor is None else 1e-20 * gram.diagonal().max())
    kept = independent_columns(gram, np.where(vanished, np.inf, SUSPECT_PIVOT))
    if kept.all():
        return None
    try:
        direction = basis.expand(null_vectors(gram, kept) @ step[~kept])
    except SingularError:
        return None
    exact = data.total(partial(_movement, model, direction))
    if not (exact.forward.value > 1e-3 * forward and exact.backward.value <= 1e-9 * exact.forward.value):
        return None
    return Recession(model, direction, max(100 * exact.backward.value, 1e-8 * exact.forward.value))


class SeparationCheck:
    """Decides when a proof is worth its two passes."""

    def __init__(self, data: Data, model: Model) -> None:
        self._data, self._model = data, model
        self._ratio, self._steps = FIRST_RATIO, 0

    def check(self, parameters: Array, step: Array, movement: Movement | None, *, last: bool = False) -> None:
        if movement is None or not self._model.distant_edges:
            return
        self._steps += 1
        if movement.forward.value <= 0 or movement.relative.value < LEAST_CHANGE:
            return
        ratio = max(movement.backward.value / movement.forward.value, 1e-12)
        if ratio < self._ratio or (ratio < LAST_RATIO and (last or self._steps >= PATIENCE)):
            self._ratio, self._steps = min(self._ratio, ratio) / 5, 0
            if recession := prove_separation(self._data, self._model, step, movement):
                raise SeparationError(recession, parameters)
