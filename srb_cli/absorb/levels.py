"""Numbers the absorbed levels."""

from functools import partial, reduce

import numpy as np

from srb_cli.absorb.dummies import codes_of
from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.design.blocks import Block
from srb_cli.design.data import Data
from srb_cli.design.keys import Distinct, KeyIndex
from srb_cli.engine.base import Chunk
from srb_cli.linalg.symmetric import spans

# A key, the index that finds it, and a few sums.
BYTES_PER_LEVEL = 96


@structure
class Factors:
    """A row's codes count through the levels of all factors, one factor after another."""

    sizes: tuple[int, ...]
    keys: Array
    # The factor in the order of whose levels each chunk has its rows: the largest, before any were set aside.
    leading: int

    @property
    def spans(self) -> list[slice]:
        return spans(0, self.sizes)


def _distinct(block: Block) -> tuple[Distinct, ...]:
    return tuple(map(Distinct.of, codes_of(block)))


def _numbered(indexes: list[KeyIndex], spans: list[slice], leading: int, chunk: Chunk, blocks: list[Block]) -> Chunk:
    """In the order of the largest factor's levels, in which the passes miss the processor's cache far less often."""
    parts = zip(indexes, chunk["absorbed"], spans, strict=True)
    codes = np.column_stack([index.find(keys) + span.start for index, keys, span in parts])
    largest = codes[:, leading].astype(np.int64)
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
    sizes = tuple(len(each.keys) for each in indexes)
    factors = Factors(sizes, np.concatenate([each.keys for each in indexes]), int(np.argmax(sizes)))
    data.engine.hold("the absorbed levels", BYTES_PER_LEVEL * len(factors.keys))
    numbered = data.rewritten(partial(_numbered, indexes, factors.spans, factors.leading), blocks=False, consume=True)
    return numbered.in_long_blocks(len(factors.keys)), factors


def marked(levels: Array, codes: Array) -> Array:
    """Which rows have a level that the mask `levels` marks, from their codes (factors, rows)."""
    return np.asarray(reduce(np.logical_or, map(levels.take, codes)))


def touching(levels: Array, block: Block) -> Array:
    """Which of the block's rows have a level that the mask `levels` marks."""
    return marked(levels, codes_of(block))
