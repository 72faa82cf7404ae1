"""The columns of R's bs() and ns(), as polynomials between the knots."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from srb_cli.common.arrays import Array

TILE_VALUES = 2**17


class Spline(NamedTuple):
    natural: bool
    degree: int
    intercept: bool
    # Sorted. Inner knots may repeat, and lie below the upper boundary.
    knots: tuple[float, ...]
    boundary: tuple[float, float]

    @property
    def width(self) -> int:
        return len(self.knots) + self.degree + self.intercept - 2 * self.natural

    def columns(self, values: Array) -> Array:
        """The basis at `values`, shape (width, rows): the coefficients times each value's powers in its interval.

        The powers are 0 in all other intervals, so a column is exactly 0 where R's is. Aliasing depends on that.
        """
        origins, coefficients = _polynomials(self)
        inner = coefficients[:, :, 1:-1].reshape(self.width, -1)
        columns, step = np.empty((self.width, len(values))), max(TILE_VALUES // inner.shape[1], 256)
        space = np.empty((self.degree + 1, len(origins) - 2, min(step, len(values))))
        for start in range(0, len(values), step):
            tile = values[start : start + step]
            powers, reached = space[:, :, : len(tile)], tile >= origins[1:, None]
            powers[0] = reached[:-1] > reached[1:]
            np.subtract(tile, origins[1:-1, None], out=powers[1])
            powers[1] *= powers[0]
            for power in range(1, self.degree):
                np.multiply(powers[power], powers[1], out=powers[power + 1])
            np.matmul(inner, powers.reshape(-1, len(tile)), out=columns[:, start : start + step])
        for end, outside in ((0, values < origins[0]), (-1, values >= origins[-1])):
            rows = np.flatnonzero(outside)
            columns[:, rows] = coefficients[:, :, end] @ np.vander(values[rows] - origins[end], len(space), True).T
        return columns


@lru_cache(64)
def _polynomials(spline: Spline) -> tuple[Array, Array]:
    """Each interval's origin, and the coefficients by column, power and interval.

    The first and the last interval lie beyond the boundary, where bs() goes on as it was and ns() in a straight line.
    """
    order, (low, high) = spline.degree + 1, spline.boundary
    knots = np.array([*[low] * order, *spline.knots, *[high] * order])
    starts = np.flatnonzero(np.diff(knots))
    starts = np.array([starts[0], *starts, starts[-1]])
    origins = np.append(knots[starts[:-1]], high)
    coefficients = np.zeros((len(knots) - order, order, len(starts)))
    for interval, start in enumerate(starts.tolist()):
        own = _on_interval(knots, spline.degree, start, origins[interval])
        coefficients[start - spline.degree : start + 1, :, interval] = own
    coefficients = coefficients[int(not spline.intercept) :]
    if spline.natural:
        curvatures = coefficients[:, 2, [0, -1]]
        coefficients[:, 2:, [0, -1]] = 0
        coefficients = np.tensordot(_complement(curvatures), coefficients, 1)
    return origins, coefficients


def _on_interval(knots: Array, degree: int, start: int, origin: float) -> Array:
    """The B-splines that are not 0 after a knot, by the recurrence of Cox (1972) and de Boor (1972)."""
    splines = np.eye(1, degree + 1)
    for reached in range(1, degree + 1):
        lower, splines = splines, np.zeros((reached + 1, degree + 1))
        for index, polynomial in enumerate(lower):
            left, right = knots[start - reached + 1 + index], knots[start + 1 + index]
            raised = np.append(0, polynomial[:-1])
            splines[index] += ((right - origin) * polynomial - raised) / (right - left)
            splines[index + 1] += ((origin - left) * polynomial + raised) / (right - left)
    return splines


def _complement(constraints: Array) -> Array:
    """Rows orthogonal to the columns given. The reflections have LINPACK's signs, which decide R's columns."""
    rotation = np.eye(len(constraints))
    for index in range(constraints.shape[1]):
        axis = (rotation @ constraints[:, index])[index:]
        axis /= np.linalg.norm(axis) * (-1 if axis[0] < 0 else 1)
        axis[0] += 1
        rotation[index:] -= np.outer(axis, axis @ rotation[index:]) / axis[0]
    return rotation[constraints.shape[1] :]
