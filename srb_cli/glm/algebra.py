"""The small dense algebra of the solver, on NumPy alone: importing scipy.linalg would take longer than using it."""

import numpy as np

from srb_cli.arrays import Array

PANEL = 64
# Below this share of its column's length, a Cholesky pivot is rounding error.
SMALLEST_PIVOT = 1e-14


class SingularError(Exception):
    """A matrix is too near singular for the normal equations. `parameters` is where the solver stood."""

    def __init__(self, parameters: Array | None = None) -> None:
        super().__init__()
        self.parameters = parameters


def invert_lower(lower: Array) -> Array:
    if len(lower) <= PANEL:
        return np.linalg.inv(lower.T).T
    half = len(lower) // 2
    inverse = np.zeros_like(lower)
    inverse[:half, :half] = top = invert_lower(lower[:half, :half])
    inverse[half:, half:] = bottom = invert_lower(lower[half:, half:])
    inverse[half:, :half] = -bottom @ (lower[half:, :half] @ top)
    return inverse


def inverse_root(square: Array) -> Array:
    """The inverse of L, where L L' is the matrix."""
    diagonal = square.diagonal()
    if not (np.isfinite(diagonal).all() and (diagonal > 0).all()):
        raise SingularError
    scale = 1 / np.sqrt(diagonal)
    try:
        lower = np.linalg.cholesky(square * scale * scale[:, None])
    except np.linalg.LinAlgError:
        raise SingularError from None
    if not lower.diagonal().min(initial=1) ** 2 > SMALLEST_PIVOT:
        raise SingularError
    root = invert_lower(lower)
    root *= scale
    return root


def inflation(square: Array, root: Array) -> Array:
    """Each column's squared length over that of its part outside the other columns."""
    return square.diagonal() * np.einsum("ij,ij->j", root, root)


def independent_columns(gram: Array, smallest_pivots: Array | float) -> Array:
    """Cholesky in the given order, passing over each column that the earlier ones explain."""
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


def null_vectors(gram: Array, kept: Array) -> Array:
    """For each column that is not kept: itself, less its regression on those that are."""
    root = inverse_root(gram[np.ix_(kept, kept)])
    vectors = np.zeros((len(gram), int((~kept).sum())))
    vectors[kept] = -root.T @ (root @ gram[np.ix_(kept, ~kept)])
    vectors[np.flatnonzero(~kept), np.arange(vectors.shape[1])] = 1
    return vectors
