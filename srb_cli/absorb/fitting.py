"""A fit with absorbed effects, as a fit of the slopes alone: on what the effects leave of their columns."""

import math
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial

import numpy as np

from srb_cli.absorb.levels import Factors, codes_of, number_levels, set_aside, sum_by_level
from srb_cli.absorb.leverages import rough_leverages
from srb_cli.absorb.projection import Accuracy, ConjugateGradients, Direct, Projection, is_small
from srb_cli.absorb.regression import FINE, Regression, Regressor, projected
from srb_cli.absorb.step import AbsorbedDesign, AbsorbedStep, predictor_of
from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.common.errors import InputError, NoEstimateError, counted
from srb_cli.design.blocks import Block
from srb_cli.design.data import Data
from srb_cli.design.fixed_effects import FixedEffects
from srb_cli.engine.base import Chunk
from srb_cli.glm import shape
from srb_cli.glm.convergence import ConvergenceError, Goal
from srb_cli.glm.families import Gaussian
from srb_cli.glm.fit import Fit
from srb_cli.glm.irls import Solution, solve
from srb_cli.glm.links import LINKS
from srb_cli.glm.model import Model
from srb_cli.glm.newton import newton
from srb_cli.glm.response import ResponseSummary, summarize_response
from srb_cli.glm.separation import ByRow, SeparationError
from srb_cli.glm.starts import starting_points
from srb_cli.linalg.cholesky import SingularError

LINEAR = Model(Gaussian(), LINKS["identity"])


@structure
class Absorption:
    fit: Fit
    effects: FixedEffects
    # For each factor: its levels, and those that are fitted perfectly.
    levels: tuple[int, ...]
    levels_set_aside: list[int]
    # The rows that were separated otherwise than by one level.
    separated_rows: int


def fit_absorbed(data: Data, model: Model, responses: ResponseSummary, *, estimate_shape: bool) -> Absorption:
    """The maximum-likelihood fit of the slopes and the effects. It consumes `data`."""
    data = data.with_basis(data.basis.keeping(data.basis.columns != 0))
    if not data.basis.size:
        raise InputError("The model has no predictor beside the absorbed effects. Name one with -x.")
    data, factors = number_levels(data)
    fitter = _Fitter(data, factors, shape.with_theta(model, math.inf) if estimate_shape else model, responses)
    try:
        solution = fitter.maximize()
        if estimate_shape:
            solution = shape.fit_shape(lambda: fitter.projected, model.link, solution, fitter.with_shape)
        effects = fitter.effects(solution)
    except (ConvergenceError, SingularError, SeparationError):
        raise NoEstimateError(
            "The fit did not converge. The absorbed factors may be too weakly linked by the rows, or the optimum may "
            "lie on a boundary. Absorb fewer factors, or use the family's default link."
        ) from None
    left = [int((~fitter.single[span]).sum()) for span in fitter.factors.spans]
    lost = [before - after for before, after in zip(factors.sizes, left, strict=True)]
    return Absorption(fitter.fit(solution), effects, factors.sizes, lost, fitter.separated_rows)


def _weights(model: Model, change: ByRow, block: Block) -> Array:
    if model.linear:
        return block.weigh(np.ones(len(block.response)))
    return model.rows(block, predictor_of(change, block)).weights


def _unweighted(chunk: Chunk, blocks: list[Block]) -> Chunk:
    return {"response": chunk["response"], "numbers": chunk["numbers"][:0], "absorbed": chunk["absorbed"]}


def _level_sizes(levels: int, block: Block) -> Array:
    return sum_by_level(levels, block, None)


def _project(
    model: Model,
    change: ByRow,
    slopes: Array,
    regressions: Array,
    indexes: Array,
    mixing: Array,
    leverages: Callable[[Array, Array], Array],
    chunk: Chunk,
    blocks: list[Block],
) -> Chunk:
    """The offset takes up all of the predictor that the projected columns do not give."""
    parts = []
    for block in blocks:
        predictor, columns = predictor_of(change, block), projected(indexes, regressions, block)
        offset = predictor - slopes @ columns
        parts.append((mixing @ columns, offset, leverages(codes_of(block), model.rows(block, predictor).weights)))
    kept: Chunk = {
        key: chunk[key] for key in ("response", "weights", "trials", "counts", "clusters", "origin") if key in chunk
    }
    joined = [np.concatenate(each, axis=-1) for each in zip(*parts, strict=True)]
    kept |= dict(zip(("numbers", "offset", "absorbed_leverages"), joined, strict=True))
    # Back in the table's order, which the resamples depend on.
    positions = np.full(int(chunk["origin"].max()) + 1, -1)
    positions[chunk["origin"]] = np.arange(len(chunk["origin"]))
    order = positions[positions >= 0]
    return {key: array.take(order, axis=-1) for key, array in kept.items()}


class _Fitter:
    projected: Data
    # That of the last Newton step.
    regression: Regression

    def __init__(self, data: Data, factors: Factors, model: Model, responses: ResponseSummary) -> None:
        self.data, self.factors, self.model = data, factors, model
        self.levels, self.separated_rows = len(factors.keys), 0
        self.null_data, self.all_responses = data.null_design(detached=bool(model.distant_edges)), responses
        # The parameters that were absorbed before any rows were set aside as separated.
        self.aliased: Array | None = None
        # Each projection takes the place of the last.
        self._stores = ExitStack()
        self._begin()

    def _begin(self) -> None:
        self.data, self.factors, self.single = set_aside(self.data, self.factors, self.model)
        if self.single.all():
            raise NoEstimateError(
                "Every row is fitted perfectly, so no slope has an estimate. Absorb fewer factors, or leave out a "
                "predictor that gives the answer away."
            )
        data, factors, levels = self.data, self.factors, len(self.factors.keys)
        self.equal = data.null_design().rewritten(_unweighted, blocks=False)
        sizes = self.equal.total(partial(_level_sizes, levels)).astype(np.float64)
        self.plain: Projection
        if direct := is_small(data, factors):
            self.plain = Direct(self.equal, factors, sizes, None)
            self.rank = self.plain.rank
        else:
            from srb_cli.absorb.redundancy import count_redundant

            self.plain, self.rank = (
                ConjugateGradients(self.equal, factors, sizes),
                levels - count_redundant(self.equal, factors),
            )
        self.design, self.regressor = AbsorbedDesign(data, factors, direct), Regressor(data, factors, self.rank, direct)
        self.responses = summarize_response(data)
        self.parameters, self._started = np.zeros(data.basis.size + levels), False

    def maximize(self) -> Solution:
        while True:
            linear = AbsorbedStep(self.design, self.model, self.regressor)
            if self._started:
                start = linear.evaluate(self.parameters)
            else:
                level = next(starting_points(self.data.null_design(), self.model, self.responses))[0]
                self.parameters[self.data.basis.size :][self.factors.spans[0]] = level
                start, self._started = linear.start(self.parameters, self.responses.mean), True
            try:
                step, iterations = newton(linear, start)
            except SeparationError as error:
                if self.aliased is None:
                    linear = AbsorbedStep(self.design, LINEAR, self.regressor)
                    linear.solve(linear.evaluate(0 * self.parameters), 0)
                    self.aliased = ~linear.regression.kept
                before, self.data = self.data.rows, self.data.without(error.recession.carries)
                self.separated_rows += before - self.data.rows
                self._begin()
                continue
            self.parameters, self.regression = step.origin.parameters + step.direction, linear.regression
            return replace(self._project(self.regression), iterations=iterations + 1)

    def with_shape(self, theta: float, earlier: Solution) -> Solution:
        self.model = shape.with_theta(self.model, theta)
        return self.maximize()

    def _project(self, optimum: Regression) -> Solution:
        data, size = self.data, int(optimum.kept.sum())
        if not size:
            raise NoEstimateError(
                "No slope has an estimate: each predictor is absorbed by the effects, as one that never varies within "
                "a level is, or is separated. Absorb fewer factors, or name other predictors."
            )
        if data.observations <= self.rank + size:
            raise InputError(
                f"The model has {counted(self.rank + size, 'term')}, its absorbed levels included, and only "
                f"{counted(data.observations, 'row')} to fit them. Absorb fewer factors."
            )
        self._stores.close()
        plain, factor = data.basis.keeping(optimum.kept), np.linalg.cholesky(optimum.information).T
        change, (slopes, effects) = self.design.change(self.parameters), np.split(self.parameters, [data.basis.size])
        slopes = slopes[optimum.kept]
        if isinstance(optimum.projection, Direct):
            leverages = optimum.projection.leverages()
        else:
            weights = partial(_weights, self.model, change)
            leverages = rough_leverages(data, self.factors, self.single, self.rank, weights)
        mixing = np.linalg.inv(factor).T
        rows = data.rewritten(
            partial(_project, self.model, change, slopes, optimum.regressions, plain.indexes, mixing, leverages)
        )
        self.projected = replace(rows, basis=replace(plain, r_factor=factor, projected=True), least_block_rows=0)
        self._stores.callback(rows.store.close)
        return solve(self.projected, self.model, factor @ slopes, Goal(offset_size=float(np.abs(effects).max())))

    def effects(self, solution: Solution) -> FixedEffects:
        """They go with the user's own columns, which are not centred."""
        basis, factors = self.projected.basis, self.factors
        slopes = basis.unwhiten(solution.estimate)
        earlier, values = np.split(self.parameters, [self.data.basis.size])
        values = values - self.regression.regressions @ (slopes - earlier[self.regression.kept])
        values[factors.spans[0]] -= basis.dense_centres @ slopes[: basis.dense_size]
        direction = np.zeros((len(values), 1))
        # Otherwise the only such changes move a constant between factors, which changes no row at all.
        if len(values) - self.rank >= len(factors.sizes):
            direction = np.random.default_rng(0).standard_normal(direction.shape)
            right = self.plain.times(direction)
            direction -= self.plain.solve(
                right, None, Accuracy(direction.T @ right[:, 0], np.full(1, FINE**1.5), np.zeros(1))
            )
        self.equal.store.close()
        return FixedEffects(factors.sizes, factors.keys, values, direction[:, 0])

    def fit(self, solution: Solution) -> Fit:
        basis, dropped = self.data.basis, ~self.regression.kept
        aliased = dropped if self.aliased is None else self.aliased & dropped
        # A column that only the separated rows told apart has no estimate, nor have those that now stand in for it.
        parts = np.abs(self.regression.null_vectors[:, ~aliased[dropped]].T)
        recessions = np.zeros((len(parts), len(basis.layout.names)))
        recessions[:, basis.columns] = parts > 1e-4 * parts.max(axis=1, keepdims=True, initial=0)
        columns, responses = sorted(basis.columns[aliased].tolist()), self.all_responses
        fit = Fit(
            self.projected,
            self.model,
            solution,
            responses,
            recessions[:0],
            recessions,
            columns,
            self.null_data,
            absorbed_rank=self.rank,
            separated_levels=self.levels - len(self.factors.keys),
        )
        if not len(fit.finite):
            raise NoEstimateError(
                "Separation leaves no slope with a finite estimate. "
                "If a reference level is the cause, pick another with --reference."
            )
        return fit
