"""From data to a maximum-likelihood fit, through aliasing, ill-conditioning and separation."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.errors import InputError, NoEstimateError, counted, listed
from srb_cli.design.data import Data
from srb_cli.glm import rank, shape
from srb_cli.glm.boundary import solve_near_boundary
from srb_cli.glm.convergence import ConvergenceError, Goal
from srb_cli.glm.costs import FIRST_STEP, sample_of
from srb_cli.glm.firth import FirthStep
from srb_cli.glm.fit import Fit
from srb_cli.glm.irls import Solution, solve
from srb_cli.glm.model import Model
from srb_cli.glm.response import ResponseSummary
from srb_cli.glm.separation import SeparationError
from srb_cli.glm.starts import starting_points
from srb_cli.glm.warm_start import solve_nearly, solve_warm
from srb_cli.linalg.cholesky import SingularError

MOST_ORTHOGONALIZATIONS = 3
SIMILAR_WEIGHTS = 1.3
# How many p x p matrices are alive at once, at the most.
SQUARES_HELD = 8


def fit_model(
    data: Data,
    model: Model,
    responses: ResponseSummary,
    *,
    estimate_shape: bool = False,
    firth: bool = False,
    start: Array | None = None,
) -> Fit:
    """The fit on the columns that the rows determine, without the separated rows. `start` is in the parameters."""
    _check_size(data)
    large = sample_of(data, FIRST_STEP) is not None
    theta = shape.first_shape(data, responses.mean) if estimate_shape and large and model.family.counts else math.inf
    fitter = _Fitter(data, shape.with_theta(model, theta) if estimate_shape else model, responses)
    try:
        solution = fitter.reduce_bias() if firth else fitter.maximize_from(start)
        if estimate_shape:
            rough = fitter.nearly_with_shape if large and not model.bounded else None
            solution = shape.fit_shape(lambda: fitter.data, model, solution, fitter.with_shape, theta, rough)
    except (ConvergenceError, SingularError) as error:
        raise _no_convergence(model, isinstance(error, ConvergenceError) and error.at_boundary) from None
    null_data = fitter.null_data or data.null_design()
    fit = Fit(
        fitter.data,
        fitter.model,
        solution,
        responses,
        fitter.aliases,
        fitter.recessions,
        fitter.aliased,
        null_data,
        firth,
    )
    if not len(fit.finite):
        names = [data.basis.layout.names[column] for column in fit.separated]
        if not data.basis.layout.cells:
            raise _complete_separation(names, model)
        raise NoEstimateError(
            f"Separation: {counted(data.rows - fit.data.rows, 'row')} can be predicted perfectly, which leaves no term "
            f"with a finite estimate: {listed(names)}. If those rows are a reference level's, pick another with "
            "--reference." + firth_advice(model)
        )
    return fit


def _check_size(data: Data) -> None:
    basis = data.basis
    if data.observations <= basis.size:
        raise InputError(
            f"The model has {counted(basis.size, 'term')} and only {counted(data.observations, 'row')} to fit them; "
            "it needs more rows than terms, to have residuals. Choose fewer predictors with -x, or check for a column "
            "with many levels."
        )
    data.engine.hold_squares(SQUARES_HELD, basis.width)


def _no_convergence(model: Model, at_boundary: bool) -> NoEstimateError:
    if at_boundary:
        cause = f"the optimum lies on the boundary of what the {model.link.name} link allows, where it has no estimate"
    else:
        cause = "the score could not be brought to zero"
    other_link = "another --link" if model.link.logarithmic else "--link log"
    return NoEstimateError(f"The fit did not converge: {cause}. Try {other_link}, another family or fewer predictors.")


def firth_advice(model: Model) -> str:
    """A sentence that recommends --firth, or nothing if the family does not allow it."""
    return " --firth gives finite estimates." if model.family.allows_firth else ""


def _complete_separation(names: list[str], model: Model) -> NoEstimateError:
    return NoEstimateError(
        f"Complete separation: the response is predicted perfectly by {listed(names)}, so no finite estimate exists. "
        "Leave out the predictor that gives the answer away, with --exclude." + firth_advice(model)
    )


class _Fitter:
    def __init__(self, data: Data, model: Model, responses: ResponseSummary) -> None:
        self.data, self.model, self.responses = data, model, responses
        self.aliases = self.recessions = np.zeros((0, len(data.basis.layout.names)))
        self.aliased: list[int] = []
        self.null_data: Data | None = None
        self.goal = Goal(check_rank=True, offset_size=max(map(abs, responses.offset_range)))
        self.orthogonalizations = 0

    def maximize(self, start: Array | None, *, set_aside: bool = True) -> Solution:
        """The plain case takes one turn of the loop. Each obstacle is removed as the solver meets it."""
        while True:
            try:
                solution = self._solve_cold() if start is None else self._solve(start)
            except SeparationError as error:
                if not set_aside:
                    raise
                start = self._set_aside(error)
                continue
            except SingularError as error:
                if self.goal.check_rank:
                    self._drop_aliased()
                elif error.parameters is None or self.orthogonalizations == MOST_ORTHOGONALIZATIONS:
                    raise
                else:
                    start = self._orthogonalize(error.parameters)
                continue
            self.goal = replace(self.goal, check_rank=False)
            point = solution.point
            assert point.information is not None
            accurate = rank.well_conditioned(self.data.basis, point.information, solution.curvature.inverse_factor)
            if accurate or solution.on_boundary or self.orthogonalizations == MOST_ORTHOGONALIZATIONS:
                return solution
            start = self._orthogonalize(point.parameters)

    def maximize_from(self, guess: Array | None) -> Solution:
        with suppress(ConvergenceError, SingularError):
            if guess is not None:
                self.goal = replace(self.goal, check_rank=False)
                return self.maximize(guess)
        return self.maximize(None)

    def reduce_bias(self) -> Solution:
        """From the maximum-likelihood fit where that is finite. On the way, aliased columns are left out."""
        with suppress(SeparationError, ConvergenceError, SingularError):
            if not (solution := self.maximize(None, set_aside=False)).on_boundary:
                return FirthStep(self.data, self.model).maximize(solution.estimate)
        return FirthStep(self.data, self.model).maximize(next(starting_points(self.data, self.model, self.responses)))

    def _solve_cold(self) -> Solution:
        failure = ConvergenceError()
        for attempt, start in enumerate(starting_points(self.data, self.model, self.responses)):
            if not attempt and (solution := solve_warm(self.data, self.model, start, self.goal)):
                return solution
            try:
                return self._solve(start)
            except ConvergenceError as error:
                failure = failure if failure.at_boundary else error
        raise failure

    def _solve(self, start: Array) -> Solution:
        ends = (self.responses.least, self.responses.greatest.value)
        if any(edge in ends for edge in self.model.reachable_edges):
            scale = min(self.responses.mean, self.model.family.means[1] - self.responses.mean)
            return solve_near_boundary(self.data, self.model, start, self.goal, scale)
        return solve(self.data, self.model, start, self.goal)

    def _orthogonalize(self, parameters: Array) -> Array:
        self.orthogonalizations += 1
        self.data, parameters = rank.orthogonalize_at(self.data, self.model, parameters)
        return parameters

    def _reduce(self) -> tuple[rank.Dependence, Array]:
        """Leave out the columns that the rows do not determine."""
        basis = replace(self.data.basis, r_factor=None)
        dependence = rank.find_dependence(self.data.with_basis(basis))
        self.data = self.data.with_basis(replace(basis.keeping(dependence.kept), r_factor=dependence.r_factor))
        self.goal = replace(self.goal, check_rank=False)
        return dependence, rank.in_user_terms(basis, dependence)

    def _drop_aliased(self) -> None:
        columns = self.data.basis.columns
        dependence, self.aliases = self._reduce()
        self.aliased = sorted(columns[~dependence.kept].tolist())
        if not self.data.basis.size:
            raise InputError("Every predictor is zero in all the rows used. Choose others with -x.")

    def _set_aside(self, error: SeparationError) -> Array | None:
        """The limit along the direction of recession fits its rows perfectly, and is the plain fit of the others."""
        basis = self.data.basis
        self.null_data = self.null_data or self.data.null_design(detached=True)
        direction = error.recession.direction
        if error.parameters is None:
            suspects = [basis.names[index] for index in np.flatnonzero(direction)] or basis.names
        else:
            suspects = self._largest_terms(direction)
        self.data = self.data.without(error.recession.carries)
        if not self.data.rows:
            raise _complete_separation(suspects, self.model)
        dependence, recessions = self._reduce()
        self.recessions = np.vstack([self.recessions, recessions])
        if self.data.observations <= self.data.basis.size or not self.data.basis.size:
            raise _complete_separation(suspects, self.model)
        if dependence.kept.all():
            raise ConvergenceError
        if error.parameters is None:
            return None
        plain = basis.unwhiten(error.parameters)
        return self.data.basis.whiten((plain - dependence.vectors @ plain[~dependence.kept])[dependence.kept])

    def _largest_terms(self, direction: Array) -> list[str]:
        """The terms that contribute most to a direction, whatever their units."""
        basis = self.data.basis
        plain = self.data.with_basis(replace(basis, r_factor=None))
        sizes = np.abs(basis.unwhiten(direction)) * np.sqrt(plain.basis.square(plain.total(rank.plain_gram)).diagonal())
        if basis.layout.predictors.intercept and basis.size > 1:
            sizes[0] = 0
        return [basis.names[index] for index in np.argsort(-sizes) if sizes[index] >= sizes.max() / 4]

    def nearly_with_shape(self, theta: float, earlier: Solution) -> Solution:
        """The earlier information steers, unless the new shape would change a typical row's weight too much."""
        before, mean = self.model.family, self.responses.mean
        change = (1 + mean / theta) / (1 + mean / before.theta)
        if not 1 / SIMILAR_WEIGHTS < change < SIMILAR_WEIGHTS:
            return self.with_shape(theta, earlier)
        return solve_nearly(self.data, shape.with_theta(self.model, theta), self.goal, earlier)

    def with_shape(self, theta: float, earlier: Solution) -> Solution:
        self.model = shape.with_theta(self.model, theta)
        # The way back from a boundary is longer than that from the usual start.
        return self.maximize(None if earlier.on_boundary else earlier.point.parameters)
