"""The dense algebra of the solver, mostly on NumPy alone: importing scipy.linalg would take longer than using it."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.common.pages import mostly_zeros
from srb_cli.linalg.symmetric import Symmetric

PANEL, LARGE = 64, 1200
# Below this fraction of its column's length, a Cholesky pivot is rounding error.
SMALLEST_PIVOT = 1e-14


class SingularError(Exception):
    """A matrix is too near singular for the normal equations. `parameters` is where the solver stood."""

    def __init__(self, parameters: Array | None = None) -> None:
        super().__init__()
        self.parameters = parameters


def _invert_triangle(lower: Array) -> Array:
    """By halves, since NumPy would solve it as a full matrix."""
    if len(lower) <= PANEL:
        return np.linalg.inv(lower.T).T
    top, bottom, inverse = slice(len(lower) // 2), slice(len(lower) // 2, None), np.zeros(lower.shape)
    inverse[top, top], inverse[bottom, bottom] = (_invert_triangle(lower[half, half]) for half in (top, bottom))
    inverse[bottom, top] = -inverse[bottom, bottom] @ (lower[bottom, top] @ inverse[top, top])
    return inverse


def _inverse_lower(square: Array) -> tuple[Array, Array]:
    """The inverse of the Cholesky factor, and that factor's diagonal. Spends the square."""
    if len(square) < LARGE:
        lower = np.linalg.cholesky(square)
        return _invert_triangle(lower), lower.diagonal()
    # In place and on the triangle alone, which repays the import.
    from scipy.linalg.lapack import dpotrf, dtrtri

    upper, failure = dpotrf(square.T, overwrite_a=1)
    if failure:
        raise np.linalg.LinAlgError
    pivots = upper.diagonal().copy()
    return dtrtri(upper, overwrite_c=1)[0].T, pivots


@structure
class InverseCholesky:
    """The inverse of some L for which L L' is a given matrix.

    The levels of one factor give the matrix a diagonal block. Eliminated first, it gives the inverse of L rows with
    one entry each, so thousands of levels cost little more than the other columns do.
    """

    run: slice
    # The one entry of each leading row, in the columns of the run, and the remaining rows.
    scales: Array
    rest: Array

    def times(self, values: Array) -> Array:
        """L^-1 values, for a vector or a matrix. From a score, it gives whitened coordinates."""
        return np.concatenate([(values[self.run].T * self.scales).T, self.rest @ values])

    def transposed_times(self, values: Array) -> Array:
        """L^-T values. From whitened coordinates, it gives a change of the parameters."""
        result = self.rest.T @ values[len(self.scales) :]
        result[self.run] += (values[: len(self.scales)].T * self.scales).T
        return result

    def solve(self, values: Array) -> Array:
        """The inverse of the matrix, times the values."""
        return self.transposed_times(self.times(values))

    def around(self, square: Array) -> Array:
        """L^-1 square L^-T, for a symmetric square."""
        count, result = len(self.scales), np.empty(square.shape)
        # By blocks, as the run's own is most of a large matrix, and only needs scaling.
        leading = np.multiply(square[self.run, self.run], self.scales, out=result[:count, :count])
        leading *= self.scales[:, None]
        result[:, count:] = self.times((self.rest @ square).T)
        result[count:, :count] = result[:count, count:].T
        return result

    def scaled(self, factor: float) -> "InverseCholesky":
        return InverseCholesky(self.run, self.scales * factor, self.rest * factor)

    def with_run_diagonal(self, diagonal: Array) -> "InverseCholesky":
        """As if each level's rows were weighted anew, which leaves their regression on the other columns as it is."""
        return InverseCholesky(self.run, diagonal**-0.5, self.rest)

    def transposed(self) -> Array:
        """L^-T as a new array."""
        array = mostly_zeros(self.rest.shape[1])
        array[:, len(self.scales) :] = self.rest.T
        np.fill_diagonal(array[self.run, : len(self.scales)], self.scales)
        return array

    def inverse(self) -> Array:
        """(L L')^-1 as a new array."""
        inverse = self.rest.T @ self.rest
        np.einsum("ii->i", inverse)[self.run] += self.scales**2
        return inverse

    def log_determinant(self) -> float:
        """That of L L'."""
        others = np.delete(np.arange(self.rest.shape[1]), self.run)
        return -2 * float(np.log(self.scales).sum() + np.log(self.rest[np.arange(len(others)), others]).sum())

    def inverse_diagonal(self) -> Array:
        diagonal = np.einsum("ij,ij->j", self.rest, self.rest)
        diagonal[self.run] += self.scales**2
        return diagonal


def _diagonal_run(square: Array) -> slice:
    """The longest run of columns whose own block is diagonal, if it is long enough to matter."""
    edges = np.r_[0, np.flatnonzero(square.diagonal(1)) + 1, len(square)]
    start = edges[longest := int(np.argmax(np.diff(edges)))]
    block, enough = square[start : edges[longest + 1], start : edges[longest + 1]], max(PANEL, len(square) // 20)
    if len(block) < enough:
        return slice(0, 0)
    if np.count_nonzero(block) == len(block):
        return slice(start, start + len(block))
    # Neighbouring factors, or scattered entries.
    below = np.tril(block != 0, -1)
    starts = np.maximum.accumulate(np.where(below.any(axis=1), len(block) - below[:, ::-1].argmax(axis=1), 0))
    last = int(np.argmax(np.arange(len(block)) - starts))
    return slice(start + starts[last], start + last + 1) if last + 1 - starts[last] >= enough else slice(0, 0)


def _run_and_other_rows(square: Array | Symmetric) -> tuple[slice, Array]:
    """Columns whose own block is diagonal, and a copy of the rows outside them."""
    if isinstance(square, Symmetric):
        long = [span for span in square.cell_spans if span.stop - span.start >= PANEL]
        run = max(long, key=lambda span: span.stop - span.start, default=slice(0, 0))
        return run, square.assemble(without=run)
    run = _diagonal_run(square)
    return run, square[np.r_[: run.start, run.stop : len(square)]]


def inverse_cholesky(square: Array | Symmetric) -> InverseCholesky:
    """L^-1, where L L' is the square. Raises `SingularError` unless that is clearly positive definite."""
    diagonal = square.diagonal()
    if not (np.isfinite(diagonal).all() and (diagonal > 0).all()):
        raise SingularError
    scale, (run, rows) = 1 / np.sqrt(diagonal), _run_and_other_rows(square)
    others = np.r_[: run.start, run.stop : len(diagonal)]
    rows *= scale
    rows *= scale[others, None]
    cross = rows[:, run]
    try:
        inner, pivots = _inverse_lower(rows[:, others] - cross @ cross.T if run.stop else rows)
    except np.linalg.LinAlgError:
        raise SingularError from None
    if not pivots.min(initial=1) ** 2 > SMALLEST_PIVOT:
        raise SingularError
    rest = np.hstack([inner[:, : run.start], -inner @ cross, inner[:, run.start :]]) if run.stop else inner
    rest *= scale
    return InverseCholesky(run, scale[run], rest)


def inflation(square: Array | Symmetric, inverse_factor: InverseCholesky) -> Array:
    """Each column's variance inflation: its squared length over that of its part outside the other columns."""
    return square.diagonal() * inverse_factor.inverse_diagonal()


def independent_columns(gram: Array, smallest_pivots: Array | float) -> Array:
    """A mask of the columns that Cholesky keeps in this order: those whose 1 - R^2 on the earlier exceeds the pivot."""
    lengths = np.sqrt(gram.diagonal().clip(0))
    scale = np.divide(1, lengths, out=np.zeros(len(gram)), where=lengths > 0)
    lower = gram * scale * scale[:, None]
    floors = np.broadcast_to(smallest_pivots, len(gram))
    kept = np.zeros(len(gram), bool)
    for start in range(0, len(gram), PANEL):
        stop = min(start + PANEL, len(gram))
        lower[start:, start:stop] -= lower[start:, :start] @ lower[start:stop, :start].T
        for column in range(start, stop):
            rest = lower[column:, column] - lower[column:, start:column] @ lower[column, start:column]
            kept[column] = rest[0] > floors[column]
            lower[column:, column] = rest / np.sqrt(rest[0]) if kept[column] else 0
    return kept


def _large_solver(square: Array, smallest_pivot: float) -> Callable[[Array], Array] | None:
    """Spares the factor's inverse, which takes as long again as the factor. None if some pivot is too small."""
    from scipy.linalg.blas import dtrsm
    from scipy.linalg.lapack import dpotrf

    diagonal = square.diagonal().copy()
    upper, failure = dpotrf(square.T, overwrite_a=1, clean=0)
    if not failure and (upper.diagonal() ** 2 > smallest_pivot * diagonal).all():
        return lambda values: dtrsm(1.0, upper, values.T, side=1).T
    # The factor has taken the place of one triangle.
    square[:] = np.triu(square, 1) + np.triu(square, 1).T + np.diag(diagonal)
    return None


def independent_whitener(
    gram: Array, candidates: Array, smallest_pivot: float
) -> tuple[Array, Callable[[Array], Array]]:
    """The candidates that the earlier ones do not explain, and L^-1 for their part of the matrix, which is spent."""
    part = gram if candidates.all() else gram[np.ix_(candidates, candidates)]
    if len(part) >= LARGE and not _diagonal_run(part).stop and (solver := _large_solver(part, smallest_pivot)):
        return candidates, solver
    with suppress(SingularError):
        if inflation(part, factor := inverse_cholesky(part)).max(initial=1) * smallest_pivot < 1:
            return candidates, factor.times
    kept = independent_columns(gram, np.where(candidates, smallest_pivot, np.inf))
    return kept, inverse_cholesky(gram[np.ix_(kept, kept)]).times


def square_root(square: Array) -> Array:
    """R, of shape (rank, columns), for which R'R is a positive semidefinite square."""
    scales = np.sqrt(square.diagonal())
    if np.count_nonzero(square) == np.count_nonzero(scales):
        return np.asarray(np.diag(scales)[scales > 0])
    scales = np.where(scales > 0, scales, 1)
    values, axes = np.linalg.eigh(square / scales / scales[:, None])
    return np.asarray((axes * np.sqrt(values.clip(0))).T[values > SMALLEST_PIVOT] * scales)


def null_vectors(gram: Array, kept: Array) -> Array:
    """(columns, columns not kept): each of the latter less its regression on those that are kept."""
    inverse_factor = inverse_cholesky(gram[np.ix_(kept, kept)])
    vectors = np.zeros((len(gram), int((~kept).sum())))
    vectors[kept] = -inverse_factor.solve(gram[np.ix_(kept, ~kept)])
    vectors[np.flatnonzero(~kept), np.arange(vectors.shape[1])] = 1
    return vectors
