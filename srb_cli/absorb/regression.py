"""Weighted least squares on the columns X and the dummies D together, by the Frisch-Waugh-Lovell theorem."""

import math
from collections.abc import Callable
from contextlib import closing
from functools import partial

import numpy as np

from srb_cli.absorb.dummies import add_effects, sum_by_level
from srb_cli.absorb.levels import Factors
from srb_cli.absorb.projection import NO_WEIGHT, Direct, Projection
from srb_cli.absorb.schur import Experience, Iterative
from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.design.blocks import Block
from srb_cli.design.data import Data
from srb_cli.engine.base import Chunk
from srb_cli.glm.costs import is_cheap
from srb_cli.glm.rank import SUSPECT_PIVOT
from srb_cli.linalg.cholesky import independent_columns, inflation, inverse_cholesky, null_vectors
from srb_cli.linalg.conjugate_gradients import Accuracy

# The squared error of a projected column, as a fraction of its own square: on the way, and for the standard errors.
ROUGH, FINE = 1e-4, 1e-11
# That is enough for columns with up to this variance inflation.
USUAL_INFLATION = 30
# How much smaller the errors are made on a small table.
CHEAP_GAIN = 1e-5
# A column of which the effects leave less than this fraction of its square is absorbed.
ABSORBED = 1e-13
# So many columns are solved for at once, and each takes this many vectors over the levels.
MOST_COLUMNS, VECTORS = 16, 6

# From a block to its rows' weights, or None for equal ones, and the weights times the response of a regression.
Working = Callable[[Block], tuple[Array | None, Array]]


@structure
class Regression:
    # The slopes as parameters, and then the effects.
    coefficients: Array
    # The sum of squares that the effects explain, and that which the slopes add.
    of_effects: float
    of_slopes: float
    # The parameters that the effects and earlier ones do not absorb, and the combinations that they do (all, not kept).
    kept: Array
    null_vectors: Array
    # Each parameter's column's root mean square, or 1 if that is 0.
    scales: Array
    # The columns' regressions on the dummies (levels, all), and the information of what that leaves of the kept ones.
    regressions: Array
    information: Array
    # The projection, if it was that kind, which also gives exact leverages.
    direct: Direct | None

    @property
    def dependent(self) -> Array:
        """For each parameter that is not kept, a mask of those in its combination, (not kept, all)."""
        parts = np.abs(self.null_vectors.T) * self.scales
        return np.asarray(parts > 1e-4 * parts.max(axis=1, keepdims=True, initial=0))

    def null_direction(self, slopes: Array) -> Array:
        """The change of slopes and effects that changes no row, and has these slopes for the parameters not kept."""
        slopes = self.null_vectors @ slopes[~self.kept]
        return np.r_[slopes, -self.regressions @ slopes]


def _working_chunk(working: Working, chunk: Chunk, blocks: list[Block]) -> Chunk:
    weights, scores = zip(*map(working, blocks), strict=True)
    shared = {key: array for key, array in chunk.items() if key not in ("trials", "counts", "offset", "clusters")}
    shared["response"] = np.concatenate(scores)
    return shared if weights[0] is None else shared | {"weights": np.concatenate(weights)}


def _columns(indexes: Array, block: Block) -> Array:
    """These block columns, (columns, rows)."""
    matrix = block.matrix
    if len(indexes) and indexes.max() < matrix.dense_width:
        return matrix.numbers[indexes - matrix.intercept]
    return matrix.to_array()[indexes]


def projected(indexes: Array, regressions: Array, block: Block) -> Array:
    """These block columns less their regressions on the dummies, (columns, rows)."""
    return _columns(indexes, block) - add_effects(regressions, block, np.zeros((len(indexes), len(block.response))))


def _sums(levels: int, indexes: Array, first: bool, block: Block) -> tuple[Array, Array]:
    """D'WX, to which the `first` pass adds columns for the response and for D'W1; and each column's square."""
    weighted = block.weigh(columns := _columns(indexes, block))
    summed = np.vstack([weighted, block.response, block.weigh(np.ones(len(block.response)))]) if first else weighted
    return sum_by_level(levels, block, summed), np.einsum("ij,ij->i", columns, weighted)


def _normal_equations(indexes: Array, solutions: Array, block: Block) -> tuple[Array, Array]:
    fitted = add_effects(solutions, block, np.zeros((len(indexes) + 1, len(block.response))))
    columns = _columns(indexes, block) - fitted[:-1]
    return block.weigh(columns) @ columns.T, columns @ (block.response - block.weigh(fitted[-1]))


class Regressor:
    """Solves a series of such problems with the same rows and similar weights, each from the answer to the last."""

    def __init__(self, data: Data, factors: Factors, rank: int | None, direct: bool) -> None:
        """`rank` is that of D, if known."""
        self.factors, self.rank, self.direct = factors, rank, direct
        levels, columns, threads = len(factors.keys), data.basis.size + 1, data.engine.workplace.threads
        self._batch = int(np.clip(data.engine.room("") // (32 * levels * (VECTORS + 2 * threads)), 1, MOST_COLUMNS))
        held = 8 * levels * (3 * columns + min(self._batch, columns) * (VECTORS + 2 * threads))
        data.engine.hold("the predictors' means by absorbed level", held, "choose fewer predictors")
        # The regressions on the dummies of the columns and, last, of the response.
        self._solutions = np.zeros((levels, columns))
        self._experience, self._fine = Experience(), FINE * (CHEAP_GAIN if is_cheap(data) else 1)

    def regress(self, data: Data, working: Working, accuracy: tuple[float, float, float], *, fine: bool) -> Regression:
        """`accuracy` has the fields of `Accuracy` for the response. Unless `fine`, the result can only steer a step."""
        rows = data.rewritten(partial(_working_chunk, working)).with_plain_response()
        with closing(rows.store):
            return self._regress(rows, accuracy, fine=fine)

    def _regress(self, working: Data, accuracy: tuple[float, float, float], *, fine: bool) -> Regression:
        basis, levels = working.basis, len(self.factors.keys)
        # The response goes with the first batch, whose pass also gives the levels' weights.
        batches = np.array_split(np.arange(basis.size), math.ceil((basis.size + 1) / self._batch))[::-1]
        squares, self._solutions[:, -1] = np.empty(basis.size), 0
        for number, batch in enumerate(batches):
            right, squares[batch] = working.total(partial(_sums, levels, basis.indexes[batch], not number))
            wanted = [(each, 0.0, self._fine if fine else ROUGH) for each in squares[batch]]
            if not number:
                right, diagonal = right[:, :-1], right[:, -1]
                scores, batch, wanted = right[:, -1].copy(), np.append(batch, basis.size), [*wanted, accuracy]
                projection = self._projection(working, diagonal.clip(NO_WEIGHT))
            start = self._solutions[:, batch]
            self._solutions[:, batch] = projection.solve(right, start, Accuracy(*np.array(wanted).reshape(-1, 3).T))
        gram, products = working.total(partial(_normal_equations, basis.indexes, self._solutions))

        # Of columns that depend on each other the last goes, as in R.
        order, kept = np.argsort(basis.columns), np.zeros(basis.size, bool)
        left = np.maximum(gram.diagonal(), 1e-300 + 1e-30 * squares)
        floors = np.maximum(SUSPECT_PIVOT if fine else 100 * ROUGH, ABSORBED * squares / left)
        kept[order] = independent_columns(gram[np.ix_(order, order)], floors[order])
        if not fine and (~kept & (left > ABSORBED * squares)).any():
            return self._regress(working, accuracy, fine=True)
        information, slopes = gram[np.ix_(kept, kept)], np.zeros(basis.size)
        factor = inverse_cholesky(information)
        # Where columns nearly cancel each other, their errors do not.
        needed = FINE * USUAL_INFLATION / inflation(information, factor).max(initial=1)
        if fine and not self.direct and needed < self._fine:
            self._fine = needed / 10
            return self._regress(working, accuracy, fine=True)
        slopes[kept] = factor.solve(products[kept])
        return Regression(
            np.r_[slopes, self._solutions @ np.append(-slopes, 1)],
            float(scores @ self._solutions[:, -1]),
            float(slopes @ products),
            kept,
            null_vectors(gram * (left > ABSORBED * squares), kept),
            np.sqrt(np.where(squares > 0, squares / diagonal[self.factors.spans[0]].sum().clip(1e-300), 1)),
            self._solutions[:, :-1].copy(),
            information,
            projection if isinstance(projection, Direct) else None,
        )

    def _projection(self, working: Data, diagonal: Array) -> Projection:
        if self.direct:
            return Direct(working, self.factors, diagonal, self.rank)
        return Iterative(working, self.factors, diagonal, self._experience)
