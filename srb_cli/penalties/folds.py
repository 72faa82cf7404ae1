"""Deals the rows into the folds of a cross-validation. A row's fold depends on the seed, and not on the engine."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.common.errors import InputError, counted, quoted
from srb_cli.common.options.penalties import MOST_FOLDS, PenaltyOptions
from srb_cli.design.blocks import Block
from srb_cli.design.data import Data
from srb_cli.design.keys import Distinct, KeyIndex, crossed
from srb_cli.engine.base import Chunk, row_count


@structure
class Folds:
    """A copy of the rows, sorted by fold within each chunk. The fold is their last clustering dimension."""

    data: Data
    count: int

    def close(self) -> None:
        self.data.store.close()


def fold_numbers(block: Block) -> Array:
    """Each row's fold, for a block of `Folds.data`."""
    assert block.clusters is not None
    return np.asarray(block.clusters[-1])


def by_fold(count: int, block: Block) -> Iterator[Block | None]:
    """The block's rows in each fold, or None where it has none."""
    edges = fold_numbers(block).searchsorted(np.arange(count + 1, dtype=np.uint64)).tolist()
    return (block.select(slice(start, stop)) if start < stop else None for start, stop in pairwise(edges))


def _random_words(seed: int, numbers: Array) -> Array:
    salt = np.random.SeedSequence(seed).generate_state(1, np.uint64)
    return crossed([numbers.astype(np.uint64) + salt, salt])


@structure
class _Dealer:
    count: int
    seed: int
    # If groups stay whole: the chunk's array of their keys, the distinct keys, and each one's fold.
    groups: tuple[str, KeyIndex, Array] | None

    def deal(self, chunk: Chunk, blocks: list[Block]) -> Chunk:
        rows = np.arange(row_count(chunk))
        positions, replaced = blocks[0].first_row + rows, dict[str, Array]()
        if self.groups:
            name, index, numbers = self.groups
            folds = numbers[index.find(_keys(name, chunk))]
        elif "counts" in chunk:
            folds, rows = np.nonzero(copies := self._deal_copies(chunk["counts"], positions))
            replaced["counts"] = copies[folds, rows]
        else:
            # Each run of `count` rows goes round the folds from a random one, so that the folds are of one size.
            turns = _random_words(self.seed, positions // self.count) % np.uint64(self.count)
            folds = (positions + turns.astype(np.intp)) % self.count
        order = np.argsort(folds.astype(np.uint8), kind="stable")
        dealt = {key: array.take(rows[order], axis=-1) for key, array in chunk.items() if key != "folds"}
        earlier = dealt.get("clusters", np.zeros((0, len(order)), np.uint64))
        return dealt | replaced | {"clusters": np.vstack([earlier, folds[order].astype(np.uint64)])}

    def _deal_copies(self, counts: Array, positions: Array) -> Array:
        """(folds, rows): the observations that a row stands for are dealt one by one, as if they were written out."""
        from scipy.stats import binom

        copies, left = np.empty((self.count, len(counts))), counts
        for fold in range(self.count):
            uniform = ((_random_words(self.seed, positions * self.count + fold) >> 12) + 0.5) / 2.0**52
            copies[fold] = binom.ppf(uniform, left, 1 / (self.count - fold))
            left = left - copies[fold]
        return copies


def _keys(name: str, chunk: Chunk) -> Array:
    return np.atleast_2d(chunk[name])[0]


def _distinct(chunk: Chunk, name: str) -> Distinct:
    return Distinct.of(_keys(name, chunk))


def _rows(chunk: Chunk, _: None) -> int:
    return row_count(chunk)


def deal(data: Data, options: PenaltyOptions, seed: int, *, clustered: bool) -> Folds:
    """The folds of --cv: a column's values, or else seeded ones, of whole clusters if there are any."""
    count, groups, units, unit = options.fold_count, None, data.observations, "row"
    if options.fold_column or clustered:
        name = "folds" if options.fold_column else "clusters"
        keys = np.sort(data.store.total(_distinct, [(at, name) for at, rows in enumerate(data.counts) if rows]).keys())
        count, units, unit = count or len(keys), len(keys), "cluster"
        if not 2 <= count <= MOST_FOLDS:
            raise InputError(
                f"--cv {quoted(str(options.cv))} has {counted(count, 'value')} in the rows used, and takes from 2 to "
                f"{MOST_FOLDS}. For folds of whole groups, pass the column to --cluster, with --cv 5."
            )
        groups = name, KeyIndex(keys), _random_words(seed, keys).argsort().argsort() % count
    if units < count:
        raise InputError(f"{count} folds need as many {unit}s, and there are {units:,}. Lower --cv.")
    dealt = data.rewritten(_Dealer(count, seed, groups).deal)
    counts = list(dealt.store.each(_rows, [(at, None) for at in range(len(data.counts))]))
    return Folds(replace(dealt, counts=counts, lasting=True), count)


def _in_fold(fold: int, block: Block) -> Array:
    return np.asarray(fold_numbers(block) == fold)


def training_rows(folds: Folds, fold: int) -> Data:
    """A copy of the rows outside one fold. The caller closes its store."""
    return folds.data.without(partial(_in_fold, fold))
