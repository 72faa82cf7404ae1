"""Products of SciPy's sparse matrices whose results are dense, which SciPy itself is slow at."""

from typing import Any

import numpy as np

from srb_cli import compiled
from srb_cli.common.arrays import Array, packed
from srb_cli.compiled import routines


def _by_rows(matrix: Any) -> tuple[Array, Array, Array]:
    rows = matrix.tocsr()
    return packed(rows.indptr, np.int64), packed(rows.indices, np.int32), packed(rows.data)


def _product(rows: tuple[Array, Array, Array], dense: Array) -> Array:
    result = np.empty((len(rows[0]) - 1, dense.shape[1]))
    routines.sparse_product(rows, packed(dense), dense.shape, result)
    return result


def product(matrix: Any, dense: Array) -> Array:
    """A SciPy sparse matrix times a dense one, as a dense array."""
    return _product(_by_rows(matrix), dense) if compiled.available else np.asarray(matrix @ dense)


def gram_and_product(matrix: Any, dense: Array) -> tuple[Array, Array]:
    """The matrix times its own transpose, and times a dense one."""
    if not compiled.available:
        return np.ascontiguousarray((matrix @ matrix.T).toarray()), product(matrix, dense)
    rows, gram = _by_rows(matrix), np.zeros((matrix.shape[0],) * 2)
    routines.add_sparse_pairs(rows, _by_rows(matrix.T), len(gram), gram)
    return gram, _product(rows, dense)


def run_sums(values: Array, edges: Array) -> Array:
    """The sums of the rows from each edge to the next. No run is empty."""
    if not compiled.available or values.ndim == 1:
        return np.add.reduceat(values, edges[:-1])
    return _product((edges.astype(np.int64), np.arange(len(values), dtype=np.int32), np.ones(len(values))), values)
