"""A fitted model: what the bootstrap and the intervals start from."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.design.data import Data
from srb_cli.glm.convergence import ConvergenceError
from srb_cli.glm.evaluation import Information, evaluate
from srb_cli.glm.irls import Curvature, Solution
from srb_cli.glm.model import Model
from srb_cli.glm.response import ResponseSummary
from srb_cli.linalg.cholesky import InverseCholesky, SingularError
from srb_cli.linalg.symmetric import Symmetric


@structure
class Fit:
    # The rows that were not set aside, and the columns that they determine.
    data: Data
    model: Model
    solution: Solution
    responses: ResponseSummary
    # Combinations of the layout's columns that are zero: in all rows, and in the rows that separation left.
    aliases: Array
    recessions: Array
    aliased: list[int]
    # The responses of all rows, with the null model's design.
    null_data: Data
    firth: bool = False
    # How many parameters the absorbed effects take: finite ones, and infinite.
    absorbed_rank: int = 0
    separated_levels: int = 0
    # The levels of each absorbed factor. Where there are clusters, the rows keep their codes, which count through all.
    absorbed_sizes: tuple[int, ...] = ()
    # By code, the levels that fit their rows exactly, such as those of one row; and how many rows they have.
    single_levels: Array | None = None
    single_rows: int = 0
    # Projects absorbed effects out anew, under the weights of the observed information. None if it cannot.
    observed_projection: Callable[[], Data | None] | None = None
    # Of a penalized fit: its effective degrees of freedom, and the square S, in parameters, that its information holds.
    edf: float | None = None
    penalty: Array | None = None

    def with_observed_information(self, information: Symmetric | None = None) -> "Fit":
        """The same estimates, with the observed information in place of the expected one.

        It is this fit itself where the two agree, on a boundary, under a penalty, or where the observed one is not
        positive definite. A caller that has summed it already, in block columns, may pass it to spare a pass.
        """
        return (self._observed if information is None else self._find_observed(information)) or self

    @cached_property
    def _observed(self) -> "Fit | None":
        return self._find_observed(None)

    def _find_observed(self, information: Symmetric | None) -> "Fit | None":
        solution = self.solution
        if self.penalty is not None:
            return None
        if self.model.canonical or solution.on_boundary or solution.point.kind is Information.OBSERVED:
            return None
        try:
            if (data := self.observed_projection() if self.observed_projection else self.data) is None:
                return None
            if information is None:
                point = evaluate(data, self.model, solution.point.parameters, Information.OBSERVED)
            else:
                own = information.of_columns(data.basis.indexes)
                point = replace(solution.point, kind=Information.OBSERVED, information=own)
            return replace(self, data=data, solution=replace(solution, point=point, curvature=Curvature.at(point)))
        except (SingularError, ConvergenceError):
            return None

    @property
    def residual_df(self) -> float:
        if self.edf is not None:
            return max(self.data.observations - self.edf, 1)
        return self.data.observations - self.data.basis.size - self.absorbed_rank

    @property
    def pearson_dispersion(self) -> float:
        assert self.solution.point.detail is not None
        return self.solution.point.detail.pearson / self.residual_df

    @property
    def coefficients(self) -> Array:
        """In block columns, at the point where the information was computed."""
        return self.data.basis.expand(self.solution.point.parameters)

    @property
    def inverse_factor(self) -> InverseCholesky:
        """The inverse of L, where L L' is the expected information."""
        return self.solution.curvature.inverse_factor

    @cached_property
    def covariance_factor(self) -> Array:
        """C, (user parameters, whitened), for which C C' is the inverse of the expected information."""
        return self.data.basis.to_user(self.inverse_factor.transposed(), spend=True)

    @cached_property
    def whitened_terms(self) -> Array:
        """The rows of `covariance_factor` for the `finite` parameters."""
        return self.of_finite_terms(self.covariance_factor)

    def of_finite_terms(self, values: Array) -> Array:
        """The rows of `values` for the `finite` parameters. If that is all of them, in order, there is no copy."""
        return values if np.array_equal(self.finite, np.arange(len(values))) else values[self.finite]

    @property
    def separated(self) -> Array:
        """The layout columns that separation leaves without an estimate."""
        return np.flatnonzero(self.recessions.any(axis=0))

    @property
    def finite(self) -> Array:
        """The parameters that have an estimate, in the user's order. Any others only stand in for separated terms."""
        columns = self.data.basis.columns
        order = np.argsort(columns)
        return order[~np.isin(columns[order], self.separated)]
