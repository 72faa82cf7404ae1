"""The meat for several clustering dimensions at once (Cameron, Gelbach and Miller, 2011), as in R's vcovCL."""

from functools import cache, partial
from typing import NamedTuple

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.covariance.absorbed import SpreadLevels, absorbed_cr2_scores, spread_levels, stata_counts
from srb_cli.covariance.bread import Bread
from srb_cli.covariance.clustered import ClusterScores
from srb_cli.design.keys import crossings
from srb_cli.glm.fit import Fit

# A negative eigenvalue below this fraction of the largest is only rounding.
NEGLIGIBLE = 1e-9


class Clustering(NamedTuple):
    # For each dimension alone.
    dimensions: list[ClusterScores]
    # One less than the fewest clusters of any dimension.
    df: int
    # In parameters: the meat as the formula gives it, and what must be added to make it positive semidefinite.
    meat: Array
    repair: Array | None
    # None for a survey's sampling units.
    spread_over: SpreadLevels | None = None

    def with_prior(self, prior: Array) -> "Clustering":
        """With a penalty's part added to each meat. The dimensions are changed in place."""
        for each in self.dimensions:
            each.meat = each.meat + prior
        return self._replace(meat=self.meat + prior)


def cluster_meat(fit: Fit, count: int, errors: str, *, literal: bool) -> Clustering:
    """The meat for `count` dimensions: the sum of each one's own, less that of each pair's intersection, and so on.

    `errors` is "hc0" for vcovCL's, "hc1" for Stata's and fixest's, or "cluster" for srb's own.
    """
    subsets, spread_over = crossings(count), cache(partial(spread_levels, fit))
    plain, own = Bread.of(fit).scores, errors == "cluster" and not literal
    fewest, scale = stata_counts(fit, count, spread_over) if errors == "hc1" else (0, None)
    parts = [
        ClusterScores(fit, each, absorbed_cr2_scores(fit, each, spread_over) if own else plain, scale)
        for each in subsets
    ]
    dimensions = parts[:count]
    df = (fewest or min(each.count for each in dimensions)) - 1
    clustering = partial(Clustering, dimensions, df, spread_over=spread_over)
    if count == 1:
        return clustering(parts[0].meat, None)
    meat = np.sum([(-1) ** (len(each) + 1) * part.meat for each, part in zip(subsets, parts, strict=True)], axis=0)
    values = np.linalg.eigvalsh(whitened := fit.inverse_factor.around(meat))
    if not len(values) or values[0] >= -NEGLIGIBLE * abs(values[-1]):
        return clustering(meat, None)
    if own:
        # The replicates are raised to the coarsest dimension's covariance, so that they vary in every direction.
        coarsest = fit.inverse_factor.around(min(dimensions, key=lambda each: each.count).meat)
        return clustering(meat, _repair(fit, whitened - coarsest, np.eye(len(meat))))
    return clustering(meat, _repair(fit, whitened, fit.covariance_factor))


def _repair(fit: Fit, whitened: Array, coordinates: Array) -> Array:
    """What sets a covariance's negative eigenvalues to 0. In the user's coordinates, that is vcovCL's `fix`."""
    information = fit.solution.point.information
    assert information is not None
    values, vectors = np.linalg.eigh(coordinates @ whitened @ coordinates.T)
    lacking = np.linalg.solve(coordinates, vectors[:, values < 0] * np.sqrt(-values[values < 0]))
    scores = information.assemble() @ fit.inverse_factor.transposed_times(lacking)
    return np.asarray(scores @ scores.T)
