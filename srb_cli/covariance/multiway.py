"""The meat for several clustering dimensions at once (Cameron, Gelbach and Miller, 2011), as in R's vcovCL."""

from typing import NamedTuple

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.covariance.clustered import ClusterScores
from srb_cli.design.keys import crossings
from srb_cli.glm.fit import Fit

# A negative eigenvalue below this fraction of the largest is only rounding.
NEGLIGIBLE = 1e-9


class Clustering(NamedTuple):
    # For each dimension alone.
    dimensions: list[ClusterScores]
    # In parameters. `repair` is what had to be added to make the meat positive semidefinite, and is part of it.
    meat: Array
    repair: Array | None


def cluster_meat(fit: Fit, count: int) -> Clustering:
    """The meat for `count` dimensions: the sum of each one's own, less that of each pair's intersection, and so on."""
    dimensions = [ClusterScores(fit, (dimension,)) for dimension in range(count)]
    if count == 1:
        return Clustering(dimensions, dimensions[0].meat, None)
    meat = np.sum([each.meat for each in dimensions], axis=0)
    for crossing in crossings(count)[count:]:
        meat += (-1) ** (len(crossing) + 1) * ClusterScores(fit, crossing).meat
    values = np.linalg.eigvalsh(whitened := fit.inverse_factor.around(meat))
    if values[0] >= -NEGLIGIBLE * abs(values[-1]):
        return Clustering(dimensions, meat, None)
    return Clustering(dimensions, meat + (repair := _repair(fit, whitened)), repair)


def _repair(fit: Fit, whitened: Array) -> Array:
    """What sets the negative eigenvalues of the coefficients' covariance to 0, as vcovCL's `fix` does."""
    information = fit.solution.point.information
    assert information is not None
    values, vectors = np.linalg.eigh(fit.covariance_factor @ whitened @ fit.covariance_factor.T)
    lacking = np.linalg.solve(fit.covariance_factor, vectors[:, values < 0] * np.sqrt(-values[values < 0]))
    scores = information.assemble() @ fit.inverse_factor.transposed_times(lacking)
    return np.asarray(scores @ scores.T)
