"""Hestenes and Stiefel's (1952) conjugate gradients, for several right-hand sides, with a bound on the error."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.linalg.cholesky import SingularError

# As a fraction of a column's sum of squares: the least error that is sought, and a residual that may be rounding.
# Steps on such a residual would break down, since part of it lies in the null space of a singular matrix.
LEAST_ERROR, ROUNDING = 1e-18, 1e-24


class Accuracy(NamedTuple):
    """For the regression of each column: its sum of squares, and the squared error allowed in the fitted values.

    That is the larger of two fractions: one of the squares that are explained, and one of those that are left.
    """

    totals: Array
    of_explained: Array
    of_left: Array


class Iterate(NamedTuple):
    solution: Array
    converged: bool
    # Of the preconditioned matrix, as far as the steps have shown it.
    least_eigenvalue: float


def conjugate_gradients(
    times: Callable[[Array], Array],
    diagonal: Array,
    residual: Array,
    explained: Array,
    accuracy: Accuracy,
    least_eigenvalue: float,
    most_steps: int,
) -> Iterate:
    """Solves normal equations A x = residual, (size, k), given A's product and a `diagonal` to precondition it.

    `explained` has the squares explained so far. `least_eigenvalue` is that which similar problems have shown, since
    one that starts near its solution would not show it again.
    """
    reciprocals, solution, moved = 1 / diagonal[:, None], np.zeros_like(residual), np.zeros_like(residual)
    residual, direction = residual.copy(), residual * reciprocals
    sizes, live, spectrum = column_dots(residual, direction), np.arange(len(explained)), _Spectrum(len(explained))
    for _ in range(most_steps):
        totals, of_explained, of_left = (each[live] for each in accuracy)
        allowed = np.maximum.reduce([of_explained * explained, of_left * (totals - explained), LEAST_ERROR * totals])
        # The squared error is at most the residual's size over the least eigenvalue.
        going = np.array([
            size > ROUNDING * total and not (size < error * least_eigenvalue and spectrum.exceeds(column, size / error))
            for column, size, total, error in zip(live.tolist(), sizes, totals, allowed, strict=True)
        ])  # fmt: skip
        if not going.all():
            solution[:, live[~going]] = moved[:, ~going]
            residual, direction, moved = (each.compress(going, axis=1) for each in (residual, direction, moved))
            live, sizes, explained = live[going], sizes[going], explained[going]
            if not len(live):
                break
        image = times(direction)
        lengths = sizes / column_dots(direction, image)
        residual -= np.multiply(image, lengths, out=image)
        moved += np.multiply(direction, lengths, out=image)
        scaled = np.multiply(residual, reciprocals, out=image)
        explained, ratios = explained + lengths * sizes, (following := column_dots(residual, scaled)) / sizes
        direction *= ratios
        direction += scaled
        sizes = following
        spectrum.add(live, lengths, ratios)
    solution[:, live] = moved
    return Iterate(solution, not len(live), min(least_eigenvalue, spectrum.least()))


def column_dots(first: Array, second: Array) -> Array:
    """The product of each column with its counterpart. For a few columns, BLAS's whole product is the quicker."""
    return (first.T @ second).diagonal().copy() if first.shape[1] < 16 else np.einsum("ij,ij->j", first, second)


class _Spectrum:
    """The steps' own coefficients make Lanczos's matrix, whose least eigenvalue falls toward that of A."""

    def __init__(self, columns: int) -> None:
        self._steps: list[list[tuple[float, float]]] = [[] for _ in range(columns)]
        self._least = np.ones(columns)

    def add(self, columns: Array, lengths: Array, ratios: Array) -> None:
        if not (lengths > 0).all():
            raise SingularError
        for column, length, ratio in zip(columns, lengths.tolist(), ratios.tolist(), strict=True):
            self._steps[column].append((length, ratio))

    def least(self) -> float:
        """To within a factor of 2, from below."""
        column, bound = max(range(len(self._steps)), key=lambda column: len(self._steps[column])), 1.0
        while self._steps[column] and bound > ROUNDING and not self.exceeds(column, bound):
            bound /= 2
        return bound

    def exceeds(self, column: int, bound: float) -> bool:
        """By Sturm's rule, all pivots of the matrix less the bound are then above 0."""
        if bound >= self._least[column] or not self._steps[column]:
            return False
        pivot, last_length, last_ratio = 1.0, 1.0, 0.0
        for length, ratio in self._steps[column]:
            pivot = 1 / length + last_ratio / last_length - bound - last_ratio / last_length**2 / pivot
            if pivot <= 0:
                self._least[column] = bound
                return False
            last_length, last_ratio = length, ratio
        return True
