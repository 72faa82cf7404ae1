"""Names for the array types used throughout."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
EPSILON = float(np.finfo(np.float64).eps)
# A whole number up to this is the same as a float, and is written the same.
LARGEST_WHOLE = 10**15


def packed(values: Array, kind: type | None = np.float64) -> Array:
    """Side by side and aligned, as the compiled routines take them. What comes over a network may be neither."""
    values = np.ascontiguousarray(values, kind)
    return values if values.flags.aligned else values.copy()


def packed_or_none(values: Array | None) -> Array | None:
    return None if values is None else packed(values)


def row_lengths(matrix: Array) -> Array:
    """Without the copy that `np.linalg.norm` makes."""
    return np.asarray(np.sqrt(np.einsum("ij,ij->i", matrix, matrix)))
