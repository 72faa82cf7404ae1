"""Numbers the absorbed levels, and sets aside those that are fitted perfectly."""

from contextlib import closing
from functools import partial, reduce

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.design.blocks import Block
from srb_cli.design.data import Data
from srb_cli.design.keys import Distinct, KeyIndex
from srb_cli.engine.base import Chunk
from srb_cli.glm.model import Model
from srb_cli.linalg.symmetric import spans

# A key, the index that finds it, and a few sums.
BYTES_PER_LEVEL = 96


@structure
class Factors:
    """A row's codes count through the levels of all factors, one factor after another."""

    sizes: tuple[int, ...]
    keys: Array

    @property
    def spans(self) -> list[slice]:
        return spans(0, self.sizes)


def codes_of(block: Block) -> Array:
    """Each row's level of each factor, (factors, rows)."""
    assert block.absorbed is not None
    return block.absorbed


def sum_by_level(levels: int, block: Block, values: Array | None) -> Array:
    """D' times the values, or times ones."""
    codes = codes_of(block)
    return np.bincount(codes.T.ravel(), None if values is None else np.repeat(values, len(codes)), levels)


def _distinct(block: Block) -> tuple[Distinct, ...]:
    return tuple(map(Distinct.of, codes_of(block)))


def _numbered(indexes: list[KeyIndex], spans: list[slice], chunk: Chunk, blocks: list[Block]) -> Chunk:
    """In the order of the largest factor's levels, in which the passes miss the processor's cache far less often."""
    parts = zip(indexes, chunk["absorbed"], spans, strict=True)
    codes = np.column_stack([index.find(keys) + span.start for index, keys, span in parts])
    largest = codes[:, int(np.argmax([len(index.keys) for index in indexes]))].astype(np.int64)
    order = np.sort(largest << 32 | np.arange(len(codes))) & 0xFFFFFFFF
    others = {"origin": np.arange(len(codes), dtype=np.uint32)} | {
        key: chunk[key] for key in chunk if key != "absorbed"
    }
    # A row's codes lie side by side, as a sparse matrix wants them.
    return {key: array.take(order, axis=-1) for key, array in others.items()} | {
        "absorbed": codes.take(order, axis=0).T
    }


def number_levels(data: Data) -> tuple[Data, Factors]:
    """The rows with their levels' hashed labels replaced by codes, and the factors that those count through."""
    indexes = [KeyIndex(np.sort(each.keys())) for each in data.null_design().in_long_blocks(data.rows).total(_distinct)]
    factors = Factors(tuple(len(each.keys) for each in indexes), np.concatenate([each.keys for each in indexes]))
    data.engine.hold("the absorbed levels", BYTES_PER_LEVEL * len(factors.keys))
    numbered = data.rewritten(partial(_numbered, indexes, factors.spans), blocks=False, consume=True)
    return numbered.in_long_blocks(len(factors.keys)), factors


def marked(levels: Array, codes: Array) -> Array:
    """Which rows have a level that the mask `levels` marks, from their codes (factors, rows)."""
    return np.asarray(reduce(np.logical_or, map(levels.take, codes)))


def touching(levels: Array, block: Block) -> Array:
    """Which of the block's rows have a level that the mask `levels` marks."""
    return marked(levels, codes_of(block))


def _tally(gone: Array, edges: list[float], block: Block) -> Array:
    """For each level, its rows, and those whose response is not on each edge."""
    counts = block.counts
    if gone.any():
        counts = ~touching(gone, block) * (1.0 if counts is None else counts)
    away = [(block.response != edge) * (1.0 if counts is None else counts) for edge in edges]
    return np.array([sum_by_level(len(gone), block, each) for each in (counts, *away)], np.float64)


def _peel(data: Data, gone: Array, edges: list[float]) -> tuple[Array, Array]:
    """Adds to `gone`, again and again, the levels that lie on one of the edges or, with none given, have one row.

    Also gives the rows that each level has left.
    """
    while True:
        rows, *away = data.null_design().total(partial(_tally, gone, edges))
        newly = (rows > 0) & np.any([each == 0 for each in away], axis=0) if edges else rows == 1
        if not newly.any():
            return gone, rows
        gone = gone | newly


def _renumbered(numbers: Array, chunk: Chunk, blocks: list[Block]) -> Chunk:
    return chunk | {"absorbed": np.asfortranarray(numbers[chunk["absorbed"]])}


def set_aside(data: Data, factors: Factors, model: Model) -> tuple[Data, Factors, Array]:
    """Leaves out the levels whose responses are all at one end of the range, as their effects are infinite.

    Also marks the levels of a single row. They stay, but say as little of the slopes. Without the rows of either
    kind, other levels can become like them (Correia, 2015).
    """
    perfect, present = np.zeros(len(factors.keys), bool), np.ones(len(factors.keys), bool)
    if not data.rows:
        return data, factors, present
    if model.distant_edges:
        perfect, rows = _peel(data, perfect, model.distant_edges)
        present = rows > 0
    # A level whose other rows went with single ones has no row left.
    single = _peel(data, perfect, [])[1] == 0
    if present.all():
        return data, factors, single
    with closing((rest := data.without(partial(touching, perfect))).store):
        rest = rest.rewritten(
            partial(_renumbered, (np.cumsum(present) - 1).astype(np.int32)), blocks=False, consume=True
        )
    sizes = tuple(int(np.count_nonzero(present[span])) for span in factors.spans)
    return rest, Factors(sizes, factors.keys[present]), single[present]
