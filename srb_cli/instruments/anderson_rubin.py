"""Anderson and Rubin's (1949) confidence set for one endogenous coefficient, which holds however weak the instruments.

A value b is kept if the instruments do not predict y - b d. That is the 2SLS residual less (b - estimate) d, so the
instruments' coefficients are linear in b and their covariance is quadratic. Three regressions give both for every b.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from srb_cli.common.arrays import Array

GRID_POINTS = 512


class Reduced(NamedTuple):
    """The instruments' coefficients in a regression on them and the exogenous columns."""

    estimates: Array
    # As in `Uncertainty`, the least favourable of these counts.
    covariances: Sequence[Array]

    def wald(self) -> float:
        """The statistic for all coefficients being 0."""
        statistics = [math.inf]
        for covariance in self.covariances:
            scales = np.sqrt(np.abs(covariance.diagonal())).clip(1e-300)
            values, vectors = np.linalg.eigh(covariance / scales / scales[:, None])
            if values[0] > 0:
                statistics.append(float((self.estimates / scales @ vectors) ** 2 @ (1 / values)))
        return min(statistics)


def accepted(
    residual: Reduced, first: Reduced, mixed: Reduced, scale: float, critical: float
) -> list[tuple[float, float]]:
    """The ranges of b - estimate whose Wald statistic is at most `critical`. They may be unbounded, several or none.

    The regressions are those of the residual, of d, and of the residual less `scale` times d. The search goes by the
    angle whose tangent is (b - estimate) / scale, so that it reaches infinity.
    """
    from scipy.optimize import brentq

    parts = [
        (own, both - own - scale**2 * other, scale**2 * other)
        for own, other, both in zip(residual.covariances, first.covariances, mixed.covariances, strict=True)
    ]

    def excess(angle: float) -> float:
        cosine, sine = math.cos(angle), math.sin(angle)
        covariances = [cosine**2 * own + cosine * sine * cross + sine**2 * other for own, cross, other in parts]
        wald = Reduced(cosine * residual.estimates - sine * scale * first.estimates, covariances).wald()
        return min(wald - critical, critical)

    angles = np.linspace(-math.pi / 2, math.pi / 2, GRID_POINTS + 1)
    inside = np.array([excess(angle) <= 0 for angle in angles])
    crossings = [brentq(excess, *angles[index : index + 2]) for index in np.flatnonzero(inside[1:] != inside[:-1])]
    ends = [-math.inf] * int(inside[0]) + [scale * math.tan(each) for each in crossings] + [math.inf] * int(inside[-1])
    return list(zip(ends[::2], ends[1::2], strict=True))
