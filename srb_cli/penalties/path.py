"""The path of an elastic net over its strengths, and its cross-validation, without a fit for each fold.

One pass at a pilot gives every fold's working model. Each training set's path is solved on those, for as long as it
stays near the pilot, and then a new pass moves the pilot along. Held-out rows are scored exactly, in one more pass.
"""

import math
from collections.abc import Iterator
from copy import deepcopy
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.errors import NoEstimateError
from srb_cli.design.blocks import Block
from srb_cli.engine.summaries import add_up
from srb_cli.glm.convergence import ConvergenceError
from srb_cli.glm.costs import is_cheap
from srb_cli.glm.model import Model
from srb_cli.linalg.cholesky import SingularError
from srb_cli.linalg.symmetric import Symmetric
from srb_cli.penalties.elastic_net import Scaling
from srb_cli.penalties.folds import Folds, by_fold, fold_numbers
from srb_cli.penalties.start import Start

# glmnet's grid: so many strengths, down to a fraction of the largest that is greater if the terms outnumber the rows.
STRENGTHS, LEAST_FRACTION, LEAST_FRACTION_WHEN_WIDE, LEAST_ALPHA = 100, 1e-4, 1e-2, 1e-3
# While the last strength cross-validates best, by this fraction of the deviance, the grid goes on by so many.
WORTH_MORE, MORE_STRENGTHS, MOST_STRENGTHS = 1e-7, 25, 300
# A fit that leaves this fraction of the deviance is on its way to a perfect one, if that can be reached.
SATURATED = 1e-3
# How far the predictor may move from the pilot, as a root mean square. The working model errs by about its square.
NEAR, NEAR_WHEN_CHEAP = 0.1, 0.02
# A single column may move it this many times as far, and a pilot goes at most this far in one pass.
ONE_COLUMN, LONGEST_MOVE = 5.0, 2.0
MOST_PASSES_FOR_A_STRENGTH = 30


class Sums(NamedTuple):
    """Some rows' working model, in block columns, with their deviance, working weight and prior weight."""

    gram: Symmetric
    score: Array
    deviance: float
    working_weight: float
    weight: float


def _predictor(model: Model, coefficients: Array, block: Block) -> Array | None:
    """None if a mean is outside its range."""
    predictor, (low, high) = block.predictor(coefficients), model.predictor_range
    return None if model.bounded and not (low < predictor.min() and predictor.max() < high) else predictor


def _sums(model: Model, coefficients: Array, block: Block) -> Sums:
    weight = block.weighted_sum(np.ones(len(block.response)))
    if swept := model.swept_rows(block, coefficients):
        return Sums(*block.matrix.gram_and_product(swept.weights, swept.scores), swept.deviance, swept.weight, weight)
    rows = model.rows(block, block.predictor(coefficients))
    deviance = _deviance(model, coefficients, block) if model.bounded else model.deviance(block, rows)
    return Sums(*block.matrix.gram_and_product(rows.weights, rows.scores), deviance, rows.weights.sum(), weight)


def _sums_by_fold(model: Model, coefficients: Array, count: int, block: Block) -> tuple[Sums | None, ...]:
    return tuple(part and _sums(model, coefficients, part) for part in by_fold(count, block))


def _sums_without_fold(model: Model, coefficients: Array, fold: int, block: Block) -> Sums | None:
    rows = np.flatnonzero(fold_numbers(block) != fold)
    return _sums(model, coefficients, block.select(rows)) if len(rows) else None


def _deviance(model: Model, coefficients: Array, block: Block) -> float:
    if swept := model.swept_rows(block, coefficients):
        return swept.deviance
    predictor = _predictor(model, coefficients, block)
    return math.inf if predictor is None else model.deviance(block, model.rows(block, predictor))


def _held_out_deviances(model: Model, coefficients: Array, block: Block) -> Array:
    """For coefficients of shape (folds, strengths, block columns): each fold's deviances, and last its weight."""
    totals = np.zeros((len(coefficients), coefficients.shape[1] + 1))
    for fold, part in enumerate(by_fold(len(coefficients), block)):
        if part is not None:
            weight = part.weighted_sum(np.ones(len(part.response)))
            totals[fold] = [*(_deviance(model, each, part) for each in coefficients[fold]), weight]
    return totals


class _Track:
    """The path of one set of rows: its latest solution, and its working model at a pilot."""

    def __init__(self, start: Start, scaling: Scaling) -> None:
        self.basis, self.model, self.scaling = start.data.basis, start.model, scaling
        self.parameters = self.pilot = start.parameters

    def expand(self, pilot: Array, sums: Sums) -> None:
        if not (math.isfinite(sums.deviance) and np.isfinite(sums.score).all()):
            raise ConvergenceError
        self.pilot, self.gram, self.score = pilot, self.basis.square(sums.gram), sums.score[self.basis.indexes]
        self._right = self.gram @ pilot + self.score
        self._deviance, self._working_weight, self._weight = sums[2:]

    def solve(self, strength: float) -> None:
        self.parameters = self.scaling.at(strength, self._weight).minimize(self.gram, self._right, self.parameters)

    @property
    def deviance(self) -> float:
        """That of the latest solution, by the working model."""
        step = self.parameters - self.pilot
        return float(self._deviance - step @ (2 * self.score - self.gram @ step))

    @property
    def distance(self) -> float:
        """How far the solution's predictor is from the pilot's: absolute under a log or a logit, else relative."""
        if self.model.linear:
            return 0.0
        step = self.parameters - self.pilot
        typical = math.sqrt(max(step @ self.gram @ step, 0) / self._working_weight)
        distance = max(typical, float(np.abs(step * self.scaling.sizes).max()) / ONE_COLUMN)
        if self.model.link.logarithmic:
            return distance
        return distance / (math.sqrt(self.pilot @ self.gram @ self.pilot / self._working_weight) or 1)

    def next_pilot(self) -> Array:
        return self.pilot + (self.parameters - self.pilot) / max(ONE_COLUMN * self.distance / LONGEST_MOVE, 1)


class _Walk:
    """The tracks of all rows and of each training set, taken down the strengths together."""

    def __init__(self, start: Start, scaling: Scaling, folds: Folds | None) -> None:
        self.data, self.model, self.count = (
            folds.data if folds else start.data,
            start.model,
            folds.count if folds else 0,
        )
        self.data.engine.hold_squares(2 * self.count + 4, self.data.basis.width)
        self.whole, *self.training = (_Track(start, scaling) for _ in range(self.count + 1))
        self._near = NEAR_WHEN_CHEAP if is_cheap(self.data) else NEAR
        # The folds whose training sets share the pilot of all rows. One that strays from it gets passes of its own.
        self._sharing = set(range(self.count))
        self._expand_all(start.parameters)

    def _expand_all(self, pilot: Array) -> None:
        coefficients = self.data.basis.expand(pilot)
        if not self._sharing:
            self.whole.expand(pilot, self.data.total(partial(_sums, self.model, coefficients)))
            return
        parts = list(filter(None, self.data.total(partial(_sums_by_fold, self.model, coefficients, self.count))))
        if len(parts) < self.count:
            raise NoEstimateError("A fold of the cross-validation has no rows. Lower --cv.")
        for fold in self._sharing:
            self.training[fold].expand(pilot, _total([*parts[:fold], *parts[fold + 1 :]]))
        self.whole.expand(pilot, _total(parts))

    def _expand_one(self, fold: int, pilot: Array) -> None:
        self._sharing.discard(fold)
        coefficients = self.data.basis.expand(pilot)
        sums = self.data.total(partial(_sums_without_fold, self.model, coefficients, fold))
        assert sums is not None
        self.training[fold].expand(pilot, sums)

    def _settle(self, strength: float, fold: int | None) -> Array:
        track = self.whole if fold is None else self.training[fold]
        for _ in range(MOST_PASSES_FOR_A_STRENGTH):
            track.solve(strength)
            if track.distance <= self._near * (2 if fold in self._sharing else 1):
                return track.parameters
            if fold is None:
                self._expand_all(track.next_pilot())
            else:
                self._expand_one(fold, track.next_pilot())
        raise ConvergenceError

    def solutions(self, strengths: list[float]) -> Iterator[Array]:
        """For each strength, the parameters of all rows and of each training set. It ends where the fits do."""
        first, can_saturate = self.whole.deviance, self.model.binary or self.data.basis.size >= self.data.rows
        for strength in strengths:
            try:
                yield np.array([self._settle(strength, fold) for fold in (None, *range(self.count))])
            except (ConvergenceError, SingularError):
                return
            if can_saturate and self.whole.deviance < SATURATED * first:
                return


def _total(parts: list[Sums]) -> Sums:
    """The sum, with the parts left as they are."""
    return add_up([deepcopy(parts[0]), *parts[1:]])


class Path(NamedTuple):
    """An entry for each strength, from the largest down. Without folds, the last two are NaN."""

    strengths: Array
    # (strengths, parameters), from the working models.
    parameters: Array
    # The held-out deviance for each unit of weight, and its standard error across the folds.
    deviances: Array
    errors: Array

    def chosen(self, rule: str) -> int:
        """The index of the least deviance, or for "1se" of the largest strength within a standard error of it."""
        least = int(self.deviances.argmin())
        return least if rule == "min" else int(np.argmax(self.deviances <= self.deviances[least] + self.errors[least]))


def _grid(walk: _Walk, scaling: Scaling, given: float) -> list[float]:
    """From the least strength at which a lasso has only zeros. A given strength is among them."""
    penalized, data = scaling.scales > 0, walk.data
    slopes = np.abs(walk.whole.score[penalized]) / scaling.scales[penalized] / scaling.weight
    # Rounding must not let a column in at the first strength.
    largest = (float(slopes.max()) or 1.0) / max(scaling.alpha, LEAST_ALPHA) * (1 + 1e-6)
    fraction = LEAST_FRACTION if data.observations > penalized.sum() else LEAST_FRACTION_WHEN_WIDE
    grid = (largest * fraction ** (np.arange(MOST_STRENGTHS) / (STRENGTHS - 1))).tolist()
    if math.isnan(given):
        return list(grid)
    return sorted({given, *(each for at, each in enumerate(grid) if each > given or (walk.count and at < STRENGTHS))})[
        ::-1
    ]


def trace_path(start: Start, scaling: Scaling, folds: Folds | None, given: float) -> Path:
    """The path, cross-validated if there are folds. Otherwise it ends at the `given` strength, which may be NaN."""
    walk = _Walk(start, scaling, folds)
    strengths = _grid(walk, scaling, given)
    solutions, parameters, means, errors = walk.solutions(strengths), list[Array](), list[float](), list[float]()
    size = STRENGTHS if math.isnan(given) else len(strengths)
    while batch := list(islice(solutions, size)):
        parameters += [each[0] for each in batch]
        found = _cross_validate(walk, np.array(batch)[:, 1:]) if folds else np.full((2, len(batch)), np.nan)
        means, errors, size = means + found[0].tolist(), errors + found[1].tolist(), MORE_STRENGTHS
        if not means[-1] < min(means[:-1], default=0) * (1 - WORTH_MORE):
            break
    if math.isnan(given) and not np.isfinite(means).any():
        raise NoEstimateError(
            "No strength could be cross-validated: a training set has no estimate, or predicts a mean outside the "
            "family's range. Give --lambda a number, or use the family's default link."
        )
    shape = len(parameters), start.data.basis.size
    return Path(np.array(strengths[: shape[0]]), np.reshape(parameters, shape), np.array(means), np.array(errors))


def _cross_validate(walk: _Walk, parameters: Array) -> Array:
    """The mean held-out deviances and their standard errors, as in cv.glmnet, from (strengths, folds, parameters)."""
    coefficients = np.ascontiguousarray(walk.data.basis.expand(parameters.T).transpose(1, 2, 0))
    totals = walk.data.total(partial(_held_out_deviances, walk.model, coefficients))
    by_fold, weights = np.nan_to_num(totals[:, :-1] / totals[:, -1:], nan=np.inf, posinf=np.inf), totals[:, -1]
    with np.errstate(all="ignore"):
        means = np.average(by_fold, 0, weights)
        return np.array([means, np.sqrt(np.average((by_fold - means) ** 2, 0, weights) / (walk.count - 1))])
