"""A fitted model: what the bootstrap and the intervals start from."""

from functools import cached_property

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.design.data import Data
from srb_cli.glm.irls import Solution
from srb_cli.glm.model import Model
from srb_cli.glm.response import ResponseSummary
from srb_cli.linalg.cholesky import InverseCholesky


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

    @property
    def residual_df(self) -> int:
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
