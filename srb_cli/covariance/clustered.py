"""The meat for clusters: the sum of the squares of each cluster's total score (Liang and Zeger, 1986)."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.common.errors import InputError
from srb_cli.design.blocks import Block
from srb_cli.design.data import Data
from srb_cli.design.keys import Distinct, KeyIndex, crossed
from srb_cli.engine.summaries import add_up
from srb_cli.glm.fit import Fit
from srb_cli.linalg.sums import GroupSums, Shape, Slots

# A key and a number each, and the hash table that finds the distinct keys.
BYTES_PER_CLUSTER = 64
SUMS = "the clusters' sums"
# The part of the free memory that a batch of sums may take. Two batches may be alive at once.
SUMS_FRACTION = 0.4
# A block with this many rows for each group hands over far less than it reads.
ROWS_PER_GROUP = 6

RowScores = Callable[[Block], Array]


@structure
class Numbering:
    """Numbers the clusters in the order of their first rows."""

    # The clustering dimensions that are crossed.
    dimensions: tuple[int, ...]
    index: KeyIndex
    numbers: Array

    def of(self, keys: Array) -> Array:
        """The number of the cluster that has each key."""
        return self.numbers.take(self.index.find(keys))


def cluster_keys(dimensions: tuple[int, ...], block: Block) -> Array:
    """Each row's key for its cluster in one dimension, or in the intersection of several."""
    assert block.clusters is not None
    return crossed(block.clusters[dimension] for dimension in dimensions)


def _distinct_in_block(dimensions: tuple[int, ...], block: Block) -> Distinct:
    return Distinct.of(cluster_keys(dimensions, block))


def _number_clusters(data: Data, dimensions: tuple[int, ...]) -> Numbering:
    keys = data.null_design().total(partial(_distinct_in_block, dimensions)).keys()
    cure = "pass --robust if each row is its own cluster"
    data.engine.hold("the clusters' numbers", BYTES_PER_CLUSTER * len(keys), cure)
    order = np.argsort(keys)
    return Numbering(dimensions, KeyIndex(keys[order]), order)


def _sum_block(
    scores: RowScores, scale: float, numbering: Numbering, first: int, shape: Shape, block: Block
) -> GroupSums:
    count = len(numbering.numbers)
    matrix, weights = block.matrix, scores(block) * math.sqrt(scale)
    numbers = numbering.of(cluster_keys(numbering.dimensions, block))
    groups, members = (np.arange(count), numbers) if count <= len(numbers) else np.unique(numbers, return_inverse=True)
    groups = groups - first
    if shape.groups < count:
        inside = (groups >= 0) & (groups < shape.groups)
        rows = np.flatnonzero(inside[members])
        matrix, weights, groups, members = (
            matrix.select(rows), weights[rows], groups[inside], (np.cumsum(inside) - 1)[members[rows]]
        )  # fmt: skip
    return GroupSums.grouping(shape, matrix, weights, groups, members)


class ClusterScores:
    """The matrix S, with a row for each of the G clusters: its total score times sqrt(G / (G - 1)).

    Where S would not fit in memory it is made a batch of clusters at a time, each batch in a pass of its own.
    """

    def __init__(self, fit: Fit, dimensions: tuple[int, ...], scores: RowScores, scale: float | None) -> None:
        """`scores` gives the rows' scores, and a `scale` takes the place of G / (G - 1)."""
        self.fit, data, basis = fit, fit.data, fit.data.basis
        self._numbering = _number_clusters(data, dimensions)
        self.count = len(self._numbering.numbers)
        if self.count < 2:
            raise InputError("--cluster needs at least two clusters, and the rows used have one. Name another column.")
        self._scores, self._scale = scores, scale or self.count / (self.count - 1)
        self.shape = Shape.of(self.count, data.rows, basis.dense_width, basis.sizes)
        room = SUMS_FRACTION * data.engine.room(SUMS)
        batches = min(math.ceil(self.shape.peak_bytes(data.rows) / room) or 1, self.count)
        self._batch = math.ceil(self.count / batches)
        data.engine.hold(SUMS, 2 * self.shape.peak_bytes(data.rows) // batches)
        self._only_batch: Slots | None = None
        # S'S, in parameters.
        self.meat = basis.square(add_up(sums.gram(data.engine.map_here) for _, sums in self.batches()))

    def batches(self) -> Iterator[tuple[int, Slots]]:
        """The number of each batch's first cluster, and the batch's rows of S, in block columns."""
        for first in range(0, self.count, self._batch):
            shape = replace(self.shape, groups=min(self._batch, self.count - first))
            data = self.fit.data.in_long_blocks(ROWS_PER_GROUP * shape.groups)
            sum_block = partial(_sum_block, self._scores, self._scale, self._numbering, first, shape)
            sums = self._only_batch or data.total(sum_block).finish()
            if shape.groups == self.count:
                self._only_batch = sums
            yield first, sums

    def of(self, keys: Array) -> Array:
        """The rows of S for the clusters with these keys, transposed: (parameters, keys)."""
        numbers = self._numbering.of(keys)
        scores = np.empty((self.fit.data.basis.width, len(keys)))
        for first, sums in self.batches():
            inside = (numbers >= first) & (numbers < first + sums.shape.groups)
            scores[:, inside] = sums.rows(numbers[inside] - first)
        return scores[self.fit.data.basis.indexes]
