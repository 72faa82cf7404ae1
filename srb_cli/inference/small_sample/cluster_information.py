"""One cluster's whitened information F_g, in the two forms that give what CR2 needs of it."""

import math
from functools import reduce
from typing import NamedTuple

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.inference.small_sample.satterthwaite import Parts, cr2_factors

NEGLIGIBLE = 1e-12
SMALL_LEVERAGE = 0.15
# The power series of (1 - leverage)^-1/2. For a small leverage, the terms left out come to under 1e-10.
CR2_SERIES = [math.comb(2 * power, power) / 4**power for power in range(12)]


class Axes(NamedTuple):
    """The eigenvectors of a cluster's information, each times the root of its eigenvalue, which is a leverage."""

    rows: Array
    leverages: Array
    # The CR2 factor of each, which is 0 for a unit leverage.
    factors: Array

    @classmethod
    def of(cls, rows: Array, leverages: Array, limit: float) -> "Axes":
        """From all of them. A leverage counts as 1 from the limit on."""
        kept = leverages > NEGLIGIBLE
        return cls(rows[kept], leverages[kept], cr2_factors(leverages[kept], limit))

    @property
    def size(self) -> int:
        return self.rows.size

    def adjusted(self, score: Array) -> Array:
        """(I - F_g)^-1/2 times the cluster's score."""
        return np.asarray(score + (self.rows @ score * (self.factors - 1) / self.leverages) @ self.rows)

    def parts(self, directions: Array) -> Parts:
        along = self.rows @ directions.T * (self.factors > 0)[:, None]
        return Parts(along.T @ along, (along.T * self.factors) @ self.rows)

    def adjusted_rows(self) -> Array:
        """Rows whose squares add up to F_g (I - F_g)^-1/2."""
        kept = self.factors > 0
        return np.asarray(self.rows[kept] * np.sqrt(self.factors[kept])[:, None])


class SmallLeverages(NamedTuple):
    """An information whose leverages are all small, so that it need not be taken apart into its `Axes`.

    The score gets CR2 from a series. In the degrees of freedom, the CR2 factors matter only to the small part that
    comes from pairs of clusters, and there the factor of the mean leverage along a direction stands for them all.
    """

    information: Array
    # The Cholesky factor of the information times its mean leverage's CR2 factor.
    lower: Array

    @classmethod
    def of(cls, information: Array) -> "SmallLeverages | None":
        """None unless every leverage lies between 0 and SMALL_LEVERAGE."""
        diagonal = np.diag_indices(len(information))
        try:
            (shifted := -information)[diagonal] += SMALL_LEVERAGE
            np.linalg.cholesky(shifted)
            factor = (1 - float(information.diagonal().mean())) ** -0.5
            np.multiply(information, factor, out=shifted)[diagonal] += NEGLIGIBLE
            return cls(information, np.linalg.cholesky(shifted))
        except np.linalg.LinAlgError:
            return None

    @property
    def size(self) -> int:
        return 2 * self.information.size

    def adjusted(self, score: Array) -> Array:
        """(I - F_g)^-1/2 times the cluster's score."""
        return reduce(lambda total, term: term * score + self.information @ total, reversed(CR2_SERIES), 0 * score)

    def parts(self, directions: Array) -> Parts:
        own = (images := directions @ self.information) @ directions.T
        return Parts(own, images * cr2_factors(own.diagonal())[:, None])

    def adjusted_rows(self) -> Array:
        """Rows whose squares add up to about F_g (I - F_g)^-1/2."""
        return self.lower.T


ClusterInformation = Axes | SmallLeverages
