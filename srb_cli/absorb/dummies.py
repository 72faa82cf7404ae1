"""Products with D, the dummies of the absorbed levels, on a block's rows."""

from typing import Any

import numpy as np

from srb_cli import compiled
from srb_cli.common.arrays import Array, packed, packed_or_none
from srb_cli.compiled import routines
from srb_cli.design.blocks import Block


def codes_of(block: Block) -> Array:
    """Each row's level of each factor, (factors, rows)."""
    assert block.absorbed is not None
    return block.absorbed


def sparse_rows(codes: Array, levels: int, weights: Array | None = None) -> Any:
    """diag(weights) D as SciPy's sparse matrix, from codes (rows, factors)."""
    from scipy.sparse import csr_array

    matrix, (rows, factors) = csr_array((len(codes), levels)), codes.shape
    # Set directly, as the constructor would check and copy them.
    matrix.indices, matrix.indptr = codes.ravel(), np.arange(rows + 1, dtype=np.int32) * np.int32(factors)
    matrix.data = np.ones(codes.size) if weights is None else np.repeat(weights, factors)
    return matrix


def sum_by_level(levels: int, block: Block, columns: Array, weights: Array | None = None) -> Array:
    """D' diag(weights) columns: (levels,) from (rows,), or (levels, k) from (k, rows)."""
    codes, columns = packed(codes_of(block).T, np.int32), packed(columns)
    if not compiled.available:
        return np.asarray(sparse_rows(codes, levels, weights).T @ columns.T)
    sums = np.zeros((levels, *columns.shape[:-1]))
    routines.add_to_levels(codes, codes.shape, packed_or_none(weights), columns, sums, (levels, sums[0].size))
    return sums


def add_effects(effects: Array, block: Block, columns: Array) -> Array:
    """Adds D effects to the columns in place, and gives them: (levels,) to (rows,), or (levels, k) to (k, rows)."""
    codes = packed(codes_of(block).T, np.int32)
    if compiled.available:
        routines.add_from_levels(codes, codes.shape, None, columns, packed(effects), (len(effects), effects[0].size))
    else:
        columns += (sparse_rows(codes, len(effects)) @ effects).T
    return columns


def normal_product(effects: Array, block: Block) -> Array:
    """D'WD effects, (levels, k), where W holds the block's weights."""
    codes, weights = packed(codes_of(block).T, np.int32), packed_or_none(block.weights)
    if not compiled.available:
        dummies = sparse_rows(codes, len(effects))
        return np.asarray(dummies.T @ block.weigh((dummies @ effects).T).T)
    routines.add_level_products(
        codes, codes.shape, weights, packed(effects), effects.shape, sums := np.zeros(effects.shape)
    )
    return sums
