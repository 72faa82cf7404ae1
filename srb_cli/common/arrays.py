"""Names for the array types used throughout."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
EPSILON = float(np.finfo(np.float64).eps)


def row_lengths(matrix: Array) -> Array:
    """Without the copy that `np.linalg.norm` makes."""
    return np.asarray(np.sqrt(np.einsum("ij,ij->i", matrix, matrix)))
