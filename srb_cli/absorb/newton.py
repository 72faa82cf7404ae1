"""Newton's method for slopes and absorbed effects together, by Frisch, Waugh and Lovell's theorem at each step."""

import math
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from srb_cli.absorb.levels import Factors, sum_by_level
from srb_cli.absorb.projection import Accuracy, ConjugateGradients, Direct, Projection, dummies
from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.design.blocks import Block
from srb_cli.design.data import Data
from srb_cli.engine.base import Chunk
from srb_cli.glm.convergence import TOLERANCE, TOLERANCE_WHEN_CHEAP, ConvergenceError, is_cheap
from srb_cli.glm.evaluation import Movement, measure_movement
from srb_cli.glm.line_search import DEVIANCE_NOISE, MOST_HALVINGS
from srb_cli.glm.model import Model
from srb_cli.glm.newton import MOST_ITERATIONS
from srb_cli.glm.rank import SUSPECT_PIVOT
from srb_cli.linalg.cholesky import independent_columns, inflation, inverse_cholesky, null_vectors

# The squared error of a projected column, as a share of its own square: on the way, and for the standard errors.
ROUGH, FINE = 1e-4, 1e-11
# That is enough for columns with up to this variance inflation.
USUAL_INFLATION = 30
# The same for a step of the effects, which the next step mends.
FORCING = 1e-3
# How much smaller both are made on a small table.
CHEAP_GAIN = 1e-5
# The effects' typical error in their standard errors. The slopes' error is of the order of its square.
EFFECT_TOLERANCE = 1e-4
# A column of which the effects leave less than this share of its square is absorbed.
ABSORBED = 1e-13
# Steps that still carry some predictor this far when nothing is left to gain are on their way to infinity.
RUNNING, SETTLED, LONGEST_MOVE = 0.02, 1e-3, 8.0
# So many columns are solved for at once, and each takes this many vectors over the levels.
MOST_COLUMNS, VECTORS = 16, 6


class State(NamedTuple):
    # In a block's columns.
    slopes: Array
    effects: Array

    def change(self, block: Block) -> Array:
        return np.asarray(block.matrix.times(self.slopes) + dummies(len(self.effects), block) @ self.effects)

    def predictor(self, block: Block) -> Array:
        return self.change(block) if block.offset is None else self.change(block) + block.offset

    def plus(self, step: "State") -> "State":
        return State(self.slopes + step.slopes, self.effects + step.effects)


@structure
class Optimum:
    state: State
    # The parameters that the effects and earlier ones do not absorb, and the combinations that they do.
    kept: Array
    null_vectors: Array
    # Of the kept columns: their regression on the dummies, and the information of what that leaves.
    regressions: Array
    information: Array
    projection: Projection
    iterations: int


class RunningOffError(Exception):
    def __init__(self, step: State, threshold: float) -> None:
        super().__init__()
        self.step, self.threshold = step, threshold


def columns_of(places: Array, block: Block) -> Array:
    """A row for each of these columns."""
    matrix = block.matrix
    if len(places) and places.max() < matrix.dense_width:
        return matrix.numbers[places - matrix.intercept]
    return matrix.to_array()[places]


def _working(model: Model, state: State, typical: float | None, chunk: Chunk, blocks: list[Block]) -> Chunk:
    """The IRLS weights, and the scores in place of the response. With `typical`, from each row's own response."""
    weights, scores = [], []
    for block in blocks:
        start = predictor = state.predictor(block)
        if typical is not None:
            own = model.link.forward((block.response + typical) / 2)
            start = np.where(np.isfinite(own), own, predictor)
        rows = model.rows(block, start)
        weights.append(rows.weights)
        scores.append(rows.scores if typical is None else rows.scores + rows.weights * (start - predictor))
    shared = {key: array for key, array in chunk.items() if key not in ("trials", "counts", "offset", "clusters")}
    equal = model.linear and blocks[0].weights is None
    return shared | {"response": np.concatenate(scores)} | ({} if equal else {"weights": np.concatenate(weights)})


def _sums(levels: int, places: Array, with_scores: bool, block: Block) -> tuple[Array, Array, Array | None]:
    """D'WX and perhaps D' scores, each column's square, and D'W1."""
    columns, values = columns_of(places, block), np.empty((len(block.response), len(places) + with_scores))
    values[:, : len(places)], values[:, len(places) :] = block.weigh(columns).T, block.response[:, None]
    squares = np.einsum("ij,ji->i", columns, values[:, : len(places)])
    return (
        dummies(levels, block).T @ values,
        squares,
        sum_by_level(levels, block, block.weights) if with_scores else None,
    )


def projected(places: Array, regressions: Array, block: Block) -> Array:
    return np.asarray(columns_of(places, block) - (dummies(len(regressions), block) @ regressions).T)


def _normal_equations(places: Array, solutions: Array, block: Block) -> tuple[Array, Array]:
    fitted = (dummies(len(solutions), block) @ solutions).T
    columns = columns_of(places, block) - fitted[:-1]
    return block.weigh(columns) @ columns.T, columns @ (block.response - block.weigh(fitted[-1]))


def _trial(model: Model, state: State, step: State | None, block: Block) -> tuple[float, Movement | None]:
    predictor, (low, high) = state.predictor(block), model.predictor_range
    movement = None if step is None else measure_movement(model, block.response, predictor, step.change(block))
    if model.bounded and not (low < predictor.min() and predictor.max() < high):
        return math.inf, movement
    return model.deviance(block, model.rows(block, predictor)), movement


class _Step(NamedTuple):
    step: State
    # Newton's decrement: the effects' part, and the slopes'.
    of_effects: float
    of_slopes: float
    optimum: Optimum


class Solver:
    def __init__(self, data: Data, factors: Factors, rank: int, direct: bool) -> None:
        self.data, self.factors, self.rank, self.direct = data, factors, rank, direct
        levels, columns = len(factors.keys), data.basis.size + 1
        threads, self.cheap = data.engine.workplace.threads, is_cheap(data)
        self._batch = int(np.clip(data.engine.room("") // (32 * levels * (VECTORS + 2 * threads)), 1, MOST_COLUMNS))
        held = 8 * levels * (3 * columns + min(self._batch, columns) * (VECTORS + 2 * threads))
        data.engine.hold("the predictors' means by absorbed level", held, "choose fewer predictors")
        # The columns' regressions on the dummies, which change little between steps, and the scores'.
        self._solutions = np.zeros((levels, columns))
        self._least_eigenvalue, self._fine = math.inf, FINE * (CHEAP_GAIN if self.cheap else 1)

    def solve(self, model: Model, state: State, typical: float | None) -> Optimum:
        """`typical` is the mean response, for a start from nothing."""
        data, levels = self.data, len(self.factors.keys)
        deviance = first = data.total(partial(_trial, model, state, None))[0]
        fine, running = model.linear or self.direct, 0
        for iteration in range(MOST_ITERATIONS):
            opening = None if iteration or model.linear else typical
            step, of_effects, of_slopes, optimum = self._step(model, state, opening, deviance, fine)
            if model.linear:
                return replace(optimum, state=state.plus(step), iterations=1)
            dispersion = deviance / max(data.observations - self.rank, 1)
            dispersion = max(
                dispersion if model.family.estimates_dispersion else min(dispersion, 1), 1e-14 * first / data.rows
            )
            tolerances = (TOLERANCE_WHEN_CHEAP**0.75,) * 2 if self.cheap else (EFFECT_TOLERANCE, TOLERANCE)
            distance = max(of_effects / levels / tolerances[0] ** 2, of_slopes / tolerances[1] ** 2) / dispersion
            following, deviance, movement = self._search(model, state, step, deviance, opening is not None)
            if distance <= 1 and opening is None:
                if fine and (movement.relative.value < SETTLED or not model.distant_edges):
                    return replace(optimum, state=following, iterations=iteration + 1)
                running = running + 1 if movement.forward.value > RUNNING else 0
                if running > 2:
                    raise RunningOffError(step, movement.forward.value / 100)
            # The next step is likely to be the last.
            state, fine = following, fine or distance < 1 / FORCING
        raise ConvergenceError

    def _search(
        self, model: Model, state: State, step: State, deviance: float, opening: bool
    ) -> tuple[State, float, Movement]:
        share = 1.0
        for _ in range(MOST_HALVINGS):
            taken = State(share * step.slopes, share * step.effects)
            found, movement = self.data.total(partial(_trial, model, trial := state.plus(taken), taken))
            assert movement is not None
            wild = not opening and movement.excursion.value > LONGEST_MOVE
            if found <= deviance * (1 + DEVIANCE_NOISE) + 1e-300 and not wild:
                return trial, found, movement
            share *= min(0.5, LONGEST_MOVE / movement.excursion.value) if wild else 0.5
        raise ConvergenceError

    def _step(self, model: Model, state: State, typical: float | None, deviance: float, fine: bool) -> _Step:
        basis, levels = self.data.basis, len(self.factors.keys)
        working = self.data.rewritten(partial(_working, model, state, typical)).with_plain_response()
        with closing(working.store):
            # The scores go with the first batch, whose pass also gives the levels' weights.
            batches = np.array_split(np.arange(basis.size), math.ceil((basis.size + 1) / self._batch))[::-1]
            squares, effort = np.empty(basis.size), EFFECT_TOLERANCE**2 / 10 * levels / self.data.observations
            self._solutions[:, -1] = 0
            for place, batch in enumerate(batches):
                right, squares[batch], diagonal = working.total(partial(_sums, levels, basis.indexes[batch], not place))
                shares = [(each, 0.0, self._fine if fine else ROUGH) for each in squares[batch]]
                if diagonal is not None:
                    scores, batch = right[:, -1].copy(), np.append(batch, basis.size)
                    shares.append(
                        (deviance, 0.0 if model.linear else FORCING, effort * (CHEAP_GAIN if self.cheap else 1))
                    )
                    projection = self._projection(working, diagonal.astype(np.float64).clip(1e-300))
                accuracy = Accuracy(*np.array(shares).reshape(-1, 3).T)
                self._solutions[:, batch] = projection.solve(right, self._solutions[:, batch], accuracy)
            gram, products = working.total(partial(_normal_equations, basis.indexes, self._solutions))

        if isinstance(projection, ConjugateGradients):
            self._least_eigenvalue = projection.least_eigenvalue

        # Of columns that depend on each other the last goes, as in R.
        order, kept = np.argsort(basis.columns), np.zeros(basis.size, bool)
        left = np.maximum(gram.diagonal(), 1e-300 + 1e-30 * squares)
        floors = np.maximum(SUSPECT_PIVOT if fine else 100 * ROUGH, ABSORBED * squares / left)
        kept[order] = independent_columns(gram[np.ix_(order, order)], floors[order])
        if not fine and (~kept & (left > ABSORBED * squares)).any():
            return self._step(model, state, typical, deviance, True)
        information, slopes = gram[np.ix_(kept, kept)], np.zeros(basis.size)
        factor = inverse_cholesky(information)
        # Columns that nearly cancel each other leave their errors standing.
        wanted = FINE * USUAL_INFLATION / inflation(information, factor).max(initial=1)
        if fine and not self.direct and wanted < self._fine:
            self._fine = wanted / 10
            return self._step(model, state, typical, deviance, True)
        slopes[kept] = factor.solve(products[kept])
        step = State(basis.expand(slopes), self._solutions @ np.append(-slopes, 1))
        vectors = null_vectors(gram * (left > ABSORBED * squares), kept) * np.sqrt(squares + 1e-300)[:, None]
        optimum = Optimum(state, kept, vectors, self._solutions[:, :-1][:, kept], information, projection, 0)
        return _Step(step, float(scores @ self._solutions[:, -1]), float(slopes @ products), optimum)

    def _projection(self, working: Data, diagonal: Array) -> Projection:
        if self.direct:
            return Direct(working, self.factors, diagonal, self.rank)
        projection = ConjugateGradients(working, self.factors, diagonal)
        projection.least_eigenvalue = self._least_eigenvalue
        return projection
