"""A fit with absorbed effects, as a fit of the slopes alone: on what the effects leave of their columns."""

import math
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial

import numpy as np

from srb_cli.absorb.levels import Factors, number_levels
from srb_cli.absorb.panel import set_aside, without
from srb_cli.absorb.projected import project
from srb_cli.absorb.projection import is_small
from srb_cli.absorb.regression import Regression, Regressor
from srb_cli.absorb.step import AbsorbedDesign, AbsorbedStep, predictor_of
from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.common.errors import InputError, NoEstimateError, counted
from srb_cli.design.blocks import Block
from srb_cli.design.data import Data
from srb_cli.design.fixed_effects import FixedEffects
from srb_cli.glm import shape
from srb_cli.glm.convergence import ConvergenceError, Goal
from srb_cli.glm.fit import Fit
from srb_cli.glm.irls import Solution, solve
from srb_cli.glm.model import Model
from srb_cli.glm.newton import newton
from srb_cli.glm.response import ResponseSummary, summarize_response
from srb_cli.glm.separation import ByRow, SeparationError
from srb_cli.glm.starts import starting_points
from srb_cli.linalg.cholesky import SingularError

# The sizes of a null direction's parts, against `fixed_effects.DETERMINED`. The larger one is, the less likely is an
# undetermined row to pass by chance, but the more it magnifies errors: none if it is exact, and most in the columns.
EXACT_SIZE, SOLVED_SIZE, COLUMN_SIZE = 1e6, 100, 10


@structure
class Absorption:
    fit: Fit
    effects: FixedEffects
    # For each factor: its levels, and those that are fitted perfectly.
    levels: tuple[int, ...]
    levels_set_aside: list[int]
    # The rows that were separated otherwise than by one level, or all separated rows if some slope is among the causes.
    separated_rows: int
    # The combinations of layout columns that the effects absorb, one for each column that was left out.
    aliases: Array
    # The effects that go with other parameters.
    effects_at: Callable[[Array], FixedEffects]


def fit_absorbed(
    data: Data, model: Model, responses: ResponseSummary, *, estimate_shape: bool, predicting: float = math.inf
) -> Absorption:
    """The maximum-likelihood fit of the slopes and the effects. It consumes `data`.

    Only the first `predicting` layout columns will be there in new rows. Any others are instruments.
    """
    data, factors = number_levels(data.with_basis(data.basis.keeping(data.basis.columns != 0)))
    try:
        fitter = _Fitter(data, factors, shape.with_theta(model, math.inf) if estimate_shape else model, responses)
        solution = fitter.maximize()
        if estimate_shape:
            solution = shape.fit_shape(lambda: fitter.projected, model, solution, fitter.with_shape)
        fit = fitter.fit(solution)
        effects_at = partial(fitter.effects, fitter.null_direction(data.basis.columns < predicting))
    except (ConvergenceError, SingularError, SeparationError):
        raise NoEstimateError(
            "The fit did not converge. The absorbed factors may be too weakly linked by the rows, or the optimum may "
            "lie on a boundary. Absorb fewer factors, or use the family's default link."
        ) from None
    panel = fitter.design.panel
    # Under other links, the rows are projected once more for the observed information.
    for rows in (data, panel.data) if fit.model.canonical else ():
        rows.store.close()
    lost = [
        size - int((~panel.single[span]).sum()) for size, span in zip(factors.sizes, panel.factors.spans, strict=True)
    ]
    separated = data.rows - panel.data.rows - (0 if len(fit.separated) else fitter.rows_of_perfect_levels)
    aliases = np.zeros((fitter.regression.null_vectors.shape[1], len(data.basis.layout.names)))
    aliases[:, data.basis.columns] = fitter.regression.null_vectors.T * fitter.regression.dependent
    return Absorption(fit, effects_at(solution.estimate), factors.sizes, lost, separated, aliases, effects_at)


def _weights(model: Model, change: ByRow, observed: bool, block: Block) -> Array:
    if model.linear:
        return block.weigh(np.ones(len(block.response)))
    rows = model.rows(block, predictor := predictor_of(change, block))
    return model.observed_weights(rows, predictor) if observed else rows.weights


def _no_response(weights: ByRow | None, block: Block) -> tuple[Array, Array]:
    return np.ones(len(block.response)) if weights is None else weights(block), np.zeros(len(block.response))


def _not_positive(weights: ByRow, block: Block) -> int:
    return int(np.count_nonzero(~(weights(block) > 0)))


def _regress_columns(data: Data, regressor: Regressor, weights: ByRow | None) -> Regression:
    return regressor.regress(data, partial(_no_response, weights), (0, 0, 0), fine=True)


class _Fitter:
    # Those of the latest solution: the slopes and effects, the last Newton step's regression, and the projected rows.
    parameters: Array
    regression: Regression
    projected: Data

    def __init__(self, data: Data, factors: Factors, model: Model, responses: ResponseSummary) -> None:
        self.whole, self.all_factors, self.model = replace(data, lasting=True), factors, model
        self.responses, self.rows_of_perfect_levels = responses, 0
        # Each projection replaces the last.
        self._stores = ExitStack()
        self._begin(self.whole, factors)

    def _begin(self, data: Data, factors: Factors) -> None:
        panel, rows = set_aside(data, factors, self.model)
        self.rows_of_perfect_levels += rows
        self.design, self._started = AbsorbedDesign(panel), False
        self.regressor = Regressor(panel.data, panel.factors, panel.rank, panel.direct)

    def maximize(self) -> Solution:
        while True:
            linear = AbsorbedStep(self.design, self.model, self.regressor)
            data, factors = self.design.data, self.design.panel.factors
            if self._started:
                start = linear.evaluate(self.parameters)
            else:
                responses = self.responses if data.rows == self.whole.rows else summarize_response(data)
                null = np.zeros(data.basis.size + len(factors.keys))
                level = next(starting_points(data.null_design(), self.model, responses))[0]
                null[data.basis.size :][factors.spans[0]] = level
                start, self._started = linear.start(null, responses.mean), True
            try:
                step, iterations = newton(linear, start)
            except SeparationError as error:
                self._begin(without(data, error.recession.carries), factors)
                continue
            self.regression, parameters = linear.regression, step.origin.parameters + step.direction
            # A column that was found to be absorbed only after the first steps hands its part on.
            self.parameters = parameters - self.regression.null_direction(parameters[: data.basis.size])
            return replace(self._solve_projected(), iterations=iterations + 1, deviances=step.deviances)

    def with_shape(self, theta: float, earlier: Solution) -> Solution:
        self.model = shape.with_theta(self.model, theta)
        return self.maximize()

    def _solve_projected(self) -> Solution:
        panel, kept = self.design.panel, self.regression.kept
        if len(kept) and not kept.any():
            raise NoEstimateError(
                "No slope has an estimate: each predictor is absorbed by the effects, as one that never varies within "
                "a level is, or is separated. Absorb fewer factors, or name other predictors."
            )
        if panel.data.observations <= (terms := panel.rank + int(kept.sum())):
            if panel.single.all() or panel.data.rows < self.whole.rows:
                raise NoEstimateError("Every row is fitted perfectly, which leaves no residuals. Absorb fewer factors.")
            raise InputError(
                f"The model has {counted(terms, 'term')}, its absorbed levels included, and only "
                f"{counted(panel.data.observations, 'row')} to fit them. Absorb fewer factors."
            )
        self._stores.close()
        weights = partial(_weights, self.model, self.design.change(self.parameters), False)
        factor = np.linalg.cholesky(self.regression.information).T
        slopes, effects = np.split(self.parameters, [len(kept)])
        self.projected = project(self.design, self.parameters, self.regression, weights, factor)
        self._stores.callback(self.projected.store.close)
        return solve(self.projected, self.model, factor @ slopes[kept], Goal(offset_size=float(np.abs(effects).max())))

    def _project_by_observed_weights(self) -> Data | None:
        """In the same parameters as `projected`. None where those weights cannot serve in a regression."""
        data, r_factor = self.design.data, self.projected.basis.r_factor
        weights = partial(_weights, self.model, self.design.change(self.parameters), True)
        if r_factor is None or data.total(partial(_not_positive, weights)):
            return None
        regression = _regress_columns(data, self.regressor, weights)
        same = np.array_equal(regression.kept, self.regression.kept)
        return project(self.design, self.parameters, regression, weights, r_factor) if same else None

    def effects(self, null_direction: Array, estimate: Array) -> FixedEffects:
        """They go with layout columns, which are not centred."""
        basis, factors, found = self.whole.basis, self.design.panel.factors, self.regression
        slopes = np.zeros(basis.size)
        slopes[found.kept] = self.projected.basis.unwhiten(estimate)
        values = self.parameters[basis.size :] - found.regressions @ (slopes - self.parameters[: basis.size])
        null_slopes, null_effects = np.split(null_direction, [basis.size])
        for effects, coefficients in ((values, slopes), (null_effects, null_slopes)):
            effects[factors.spans[0]] -= basis.dense_centres @ coefficients[: basis.dense_size]
        by_column = {name: value for name, value in zip(basis.names, null_slopes.tolist(), strict=True) if value}
        return FixedEffects(factors.sizes, factors.keys, values, null_effects, by_column)

    def null_direction(self, used: Array) -> Array:
        """A random change of the `used` slopes and the effects that changes no fitted row."""
        found, known, random = self.regression, self.design.panel.null_direction, np.random.default_rng(0)
        if found.kept.all() and known is not None:
            return np.r_[np.zeros(len(found.kept)), EXACT_SIZE * known]
        direction = found.null_direction(COLUMN_SIZE * random.uniform(1, 2, len(found.kept)) * used / found.scales)
        direction[len(found.kept) :] += SOLVED_SIZE * random.standard_normal(len(found.regressions))
        direction = self.design.null_part(direction, None)
        direction[: len(found.kept)] *= found.dependent.any(axis=0) & used
        return direction

    def fit(self, solution: Solution) -> Fit:
        panel, basis, factors = self.design.panel, self.whole.basis, self.all_factors
        aliased = dropped = ~self.regression.kept
        if dropped.any() and panel.data.rows < self.whole.rows:
            regressor = Regressor(self.whole, factors, None, is_small(self.whole, factors))
            aliased = dropped & ~_regress_columns(self.whole, regressor, None).kept
        # A column that only the separated rows told apart has no estimate, nor have those that now stand in for it.
        recessions = np.zeros((int((dropped & ~aliased).sum()), len(basis.layout.names)))
        recessions[:, basis.columns] = self.regression.dependent[~aliased[dropped]]
        fit = Fit(
            self.projected,
            self.model,
            solution,
            self.responses,
            recessions[:0],
            recessions,
            sorted(basis.columns[aliased].tolist()),
            self.whole.null_design(detached=self.model.canonical),
            absorbed_rank=panel.rank,
            separated_levels=len(factors.keys) - len(panel.factors.keys),
            absorbed_sizes=panel.factors.sizes,
            single_levels=panel.single,
            single_rows=panel.single_rows,
            observed_projection=self._project_by_observed_weights,
        )
        if basis.size and not len(fit.finite):
            raise NoEstimateError(
                "Separation leaves no slope with a finite estimate. "
                "If a reference level is the cause, pick another with --reference."
            )
        return fit
