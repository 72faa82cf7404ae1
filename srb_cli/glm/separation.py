"""Proves separation from a Newton step that has begun to run off to infinity."""

from collections.abc import Callable
from functools import partial
from typing import Protocol

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.design.blocks import Block
from srb_cli.design.data import Data
from srb_cli.glm.evaluation import Movement, Point, measure_movement
from srb_cli.glm.model import Model
from srb_cli.glm.rank import SUSPECT_PIVOT
from srb_cli.linalg.cholesky import SingularError, independent_columns, null_vectors
from srb_cli.linalg.symmetric import Symmetric

# A step is suspect if no row goes backward by this fraction of the farthest forward: at first, and after so many steps.
FIRST_RATIO, LAST_RATIO, PATIENCE = 0.05, 0.3, 8
# A step that changes no predictor by this fraction is not running off.
LEAST_CHANGE = 1e-3

# From a block to a value for each of its rows.
ByRow = Callable[[Block], Array]


class Design(Protocol):
    """What a proof needs to know of the map from parameters to linear predictors."""

    def change(self, direction: Array) -> ByRow:
        """How far a change of the parameters moves each row's predictor."""

    def null_part(self, direction: Array, free: ByRow) -> Array | None:
        """A direction close to the given one that moves none but the `free` rows. None or zeros if there is none."""


@structure
class Recession:
    """A direction of recession (Geyer, 2009), and the rows that it carries toward a perfect fit."""

    model: Model
    change: ByRow
    threshold: float
    # In the parameters.
    direction: Array

    def carries(self, block: Block) -> Array:
        """A mask of the rows that the direction moves towards their response's end of the range."""
        return self.model.sides(block.response) * self.change(block) > self.threshold


class SeparationError(Exception):
    """The likelihood rises without end along a direction. `parameters` is where the solver stood, if it had begun."""

    def __init__(self, recession: Recession, parameters: Array | None) -> None:
        super().__init__()
        self.recession, self.parameters = recession, parameters


def _times(coefficients: Array, block: Block) -> Array:
    return block.matrix.times(coefficients)


def _gram_without(free: ByRow, block: Block) -> Symmetric:
    return block.matrix.gram((~free(block)).astype(np.float64))


@structure
class PlainDesign:
    """The design whose predictor is X times the parameters."""

    data: Data

    def change(self, direction: Array) -> ByRow:
        return partial(_times, self.data.basis.expand(direction))

    def null_part(self, direction: Array, free: ByRow) -> Array | None:
        basis = self.data.basis
        gram = basis.square(self.data.total(partial(_gram_without, free)))
        # An orthogonalized column can vanish on the remaining rows without being exactly zero.
        vanished = gram.diagonal() < (0 if basis.r_factor is None else 1e-20 * gram.diagonal().max())
        kept = independent_columns(gram, np.where(vanished, np.inf, SUSPECT_PIVOT))
        return None if kept.all() else null_vectors(gram, kept) @ direction[~kept]


def _rows_off_edges(edges: list[float], block: Block) -> Array:
    cells = block.matrix.only(*(part._replace(values=None) for part in block.matrix.coded))
    return np.array([cells.transposed_times((block.response != edge).astype(np.float64)) for edge in edges])


def level_sides(data: Data, model: Model) -> Array:
    """For each cell, 1 or -1 if its responses (there may be none) are all at that end of the range, and otherwise 0."""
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
    """The commonest kind of separation, which needs no solver: levels whose responses are all at one end."""
    if (sides := level_sides(data, model)).any():
        sides *= data.total(partial(_rows_off_edges, [np.nan]))[0] > 0
    cells = np.r_[np.zeros(data.basis.dense_width), sides]
    return Recession(model, partial(_times, cells), 0.5, cells[data.basis.indexes]) if sides.any() else None


def _movement(model: Model, change: ByRow, block: Block) -> Movement:
    return measure_movement(model, block.response, moved := change(block), moved)


def _prove(data: Data, model: Model, design: Design, step: Array, movement: Movement) -> Recession | None:
    """Takes the rows that the step carried off, and looks for a direction that moves them and no others.

    A far point fails the test, since the remaining rows still determine every coefficient.
    """
    forward = movement.forward.value
    threshold = max(min(10 * movement.backward.value, forward / 2), 1e-7 * forward)
    try:
        direction = design.null_part(step, Recession(model, design.change(step), threshold, step).carries)
    except SingularError:
        return None
    if direction is None:
        return None
    exact = data.total(partial(_movement, model, change := design.change(direction)))
    if not (exact.forward.value > 1e-3 * forward and exact.backward.value <= 1e-9 * exact.forward.value):
        return None
    return Recession(model, change, max(100 * exact.backward.value, 1e-8 * exact.forward.value), direction)


class SeparationCheck:
    """Decides when a proof is worth its passes."""

    def __init__(self, data: Data, model: Model, design: Design | None) -> None:
        self._data, self._model, self._design = data, model, design
        self._ratio, self._steps = FIRST_RATIO, 0

    def check(self, point: Point, step: Array, *, last: bool = False) -> None:
        """Raises `SeparationError` if the step that led to the point proves it. `last` says that no step follows."""
        if (movement := point.movement) is None or self._design is None or not self._model.distant_edges:
            return
        self._steps += 1
        if movement.forward.value <= 0 or movement.relative.value < LEAST_CHANGE:
            return
        ratio = max(movement.backward.value / movement.forward.value, 1e-12)
        if ratio < self._ratio or (ratio < LAST_RATIO and (last or self._steps >= PATIENCE)):
            self._ratio, self._steps = min(self._ratio, ratio) / 5, 0
            if recession := _prove(self._data, self._model, self._design, step, movement):
                raise SeparationError(recession, point.parameters)
