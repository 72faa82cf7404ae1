"""From all rows to those whose absorbed effects are finite, and what their levels determine."""

from dataclasses import replace
from functools import partial
from itertools import combinations

import numpy as np

from srb_cli.absorb.dummies import sum_by_level
from srb_cli.absorb.levels import Factors, touching
from srb_cli.absorb.projection import Direct, is_small
from srb_cli.absorb.redundancy import find_redundancy
from srb_cli.absorb.separation import jointly_separated
from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.common.errors import NoEstimateError
from srb_cli.design.blocks import Block
from srb_cli.design.data import Data
from srb_cli.engine.base import Chunk
from srb_cli.glm.model import Model
from srb_cli.glm.separation import ByRow


@structure
class Panel:
    """Rows in which every level occurs."""

    data: Data
    factors: Factors
    # The levels that fit their rows exactly: those of one row, and those that have one once such rows are left out.
    single: Array
    single_rows: int
    # Whether the effects are solved for by elimination, and not by iteration.
    direct: bool
    # Of the levels' dummies. It may be too large unless `direct`, or there is a `null_direction`.
    rank: int
    # A random change of the effects that changes no row, if that is known without solving for it.
    null_direction: Array | None

    @classmethod
    def of(cls, data: Data, factors: Factors) -> "Panel":
        levels = len(factors.keys)
        left = _peel(data, np.zeros(levels, bool), [])[1]
        single_rows = data.observations - round(left[factors.spans[0]].sum())
        equal = data.null_design().rewritten(_unweighted, blocks=False)
        if direct := is_small(data, factors):
            rank = Direct(equal, factors, equal.total(partial(_tally, np.zeros(levels, bool), []))[0], None).rank
            # So few redundant levels only move a constant between factors, which changes no row at all.
            redundant, direction = levels - rank, np.zeros(levels) if levels - rank < len(factors.sizes) else None
        else:
            redundant, direction = find_redundancy(equal, factors)
        equal.store.close()
        return cls(data, factors, left == 0, single_rows, direct, levels - redundant, direction)


def _unweighted(chunk: Chunk, blocks: list[Block]) -> Chunk:
    return {"response": chunk["response"], "numbers": chunk["numbers"][:0], "absorbed": chunk["absorbed"]}


def _tally(gone: Array, edges: list[float], block: Block) -> Array:
    """(1 + edges, levels): the rows that have no level that is gone, and those of them that are not on each edge."""
    rows = np.array([~touching(gone, block) if gone.any() else np.ones(len(block.response), bool)] * (1 + len(edges)))
    rows[1:] &= block.response != np.array(edges)[:, None]
    return sum_by_level(len(gone), block, rows, block.counts).T


def _peel(data: Data, gone: Array, edges: list[float]) -> tuple[Array, Array]:
    """Adds to `gone` the levels that lie on one of the edges or, with none given, have one row.

    Without their rows, other levels can become like them (Correia, 2015). Also gives the rows that each level has left.
    """
    while True:
        rows, *away = data.null_design().total(partial(_tally, gone, edges))
        newly = (rows > 0) & np.any([each == 0 for each in away], axis=0) if edges else rows == 1
        if not newly.any():
            return gone, rows
        gone = gone | newly


def _renumbered(numbers: Array, chunk: Chunk, blocks: list[Block]) -> Chunk:
    return chunk | {"absorbed": np.asfortranarray(numbers[chunk["absorbed"]])}


def without(data: Data, separated: ByRow) -> Data:
    """The other rows, of which there must be some."""
    if not (data := data.without(separated)).rows:
        raise NoEstimateError(
            "Every row is fitted perfectly, so no term has an estimate. Absorb fewer factors, or leave out a predictor "
            "that gives the answer away."
        )
    return data


def set_aside(data: Data, factors: Factors, model: Model) -> tuple[Panel, int]:
    """Leaves out the rows that one factor or two separate, and counts those of the first kind."""
    levels, pairs = len(factors.keys), list(combinations(range(len(factors.sizes)), 2))
    by_one_level, unchecked = 0, pairs
    while model.distant_edges:
        perfect, rows = _peel(data, np.zeros(levels, bool), model.distant_edges)
        if perfect.any():
            before, data, unchecked = data.rows, without(data, partial(touching, perfect)), pairs
            by_one_level += before - data.rows
        found = ((pair, jointly_separated(data, model, levels, pair)) for pair in unchecked)
        if (first := next((each for each in found if each[1]), None)) and first[1]:
            data, unchecked = without(data, first[1]), [pair for pair in pairs if pair != first[0]]
            continue
        if not (present := rows > 0).all():
            numbers = (np.cumsum(present) - 1).astype(np.int32)
            data = data.rewritten(partial(_renumbered, numbers), blocks=False, consume=True)
            sizes = tuple(int(np.count_nonzero(present[span])) for span in factors.spans)
            factors = replace(factors, sizes=sizes, keys=factors.keys[present])
        break
    return Panel.of(data, factors), by_one_level
