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


class ReducedForm(NamedTuple):
    """The instruments' coefficients in a regression on them and the exogenous columns."""

    estimates: Array
    # As in `Uncertainty`, the least favourable of these counts.
    covariances: Sequence[Array]

    def wald(self) -> Array:
        """The statistic for all coefficients being 0. Leading axes may count several such problems."""
        least = np.full(self.estimates.shape[:-1], np.inf)
        for covariance in self.covariances:
            scales = np.sqrt(np.abs(covariance.diagonal(0, -2, -1))).clip(1e-150)
            values, vectors = np.linalg.eigh(covariance / scales[..., None] / scales[..., None, :])
            squares = np.einsum("...i,...ij->...j", self.estimates / scales, vectors) ** 2
            least = np.where(values[..., 0] > 0, np.minimum(least, (squares / values.clip(1e-150)).sum(axis=-1)), least)
        return least


def confidence_set(
    residual: ReducedForm, first: ReducedForm, mixed: ReducedForm, scale: float, critical: float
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

    def excess(angles: Array | float) -> Array:
        cosine, sine = (each(np.asarray(angles))[..., None, None] for each in (np.cos, np.sin))
        covariances = [cosine**2 * own + cosine * sine * cross + sine**2 * other for own, cross, other in parts]
        estimates = cosine[..., 0] * residual.estimates - sine[..., 0] * scale * first.estimates
        return np.minimum(ReducedForm(estimates, covariances).wald() - critical, critical)

    angles = np.linspace(-math.pi / 2, math.pi / 2, GRID_POINTS + 1)
    batches = np.array_split(angles, min(len(first.estimates), len(angles)))
    inside = np.concatenate([excess(batch) <= 0 for batch in batches])
    crossings = [brentq(excess, *angles[index : index + 2]) for index in np.flatnonzero(inside[1:] != inside[:-1])]
    ends = [-math.inf] * int(inside[0]) + [scale * math.tan(each) for each in crossings] + [math.inf] * int(inside[-1])
    return list(zip(ends[::2], ends[1::2], strict=True))
