"""Products with D, the dummies of the absorbed levels, on a block's rows."""

from functools import reduce

import numpy as np

from srb_cli import compiled
from srb_cli.common.arrays import Array, packed, packed_or_none
from srb_cli.compiled import routines
from srb_cli.design.blocks import Block


def codes_of(block: Block) -> Array:
    """Each row's level of each factor, (factors, rows)."""
    assert block.absorbed is not None
    return block.absorbed


def sum_by_level(levels: int, block: Block, columns: Array, weights: Array | None = None) -> Array:
    """D' diag(weights) columns: (levels,) from (rows,), or (levels, k) from (k, rows)."""
    codes, stacked = codes_of(block), np.atleast_2d(columns)
    sums = np.zeros((levels, len(stacked)))
    if compiled.available:
        codes = packed(codes.T, np.int32)
        routines.add_to_levels(codes, codes.shape, packed_or_none(weights), packed(stacked), sums, sums.shape)
    else:
        flat = codes.astype(np.intp, order="C").ravel()
        for total, column in zip(sums.T, stacked if weights is None else stacked * weights, strict=True):
            total[:] = np.bincount(flat, np.tile(column, len(codes)), levels)
    return sums if columns.ndim == 2 else sums[:, 0]


def add_effects(effects: Array, block: Block, columns: Array) -> Array:
    """Adds D effects to the columns in place, and gives them: (levels,) to (rows,), or (levels, k) to (k, rows)."""
    if compiled.available:
        codes, shape = packed(codes_of(block).T, np.int32), (len(effects), effects[:1].size)
        routines.add_from_levels(codes, codes.shape, None, columns, packed(effects), shape)
    else:
        columns += reduce(np.add, (effects.take(own, axis=0) for own in codes_of(block))).T
    return columns


def normal_product(effects: Array, block: Block) -> Array:
    """D'WD effects, (levels, k), where W holds the block's weights."""
    if not compiled.available:
        rows = add_effects(effects, block, np.zeros((effects.shape[1], len(block.response))))
        return sum_by_level(len(effects), block, rows, block.weights)
    codes, weights, result = packed(codes_of(block).T, np.int32), packed_or_none(block.weights), np.zeros(effects.shape)
    routines.add_level_products(codes, codes.shape, weights, packed(effects), effects.shape, result)
    return result
