"""The wild bootstrap by cluster. Clusters are numbered in the order of their first rows."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from srb_cli.bootstrap.draws import Draws, Seed, SignDraws, WebbDraws, fold_signs
from srb_cli.bootstrap.products import Products, multiply_on_threads
from srb_cli.bootstrap.residuals import Fitted, Residuals
from srb_cli.bootstrap.schemes import LAPS, Scheme
from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.common.errors import InputError
from srb_cli.design.blocks import Block
from srb_cli.design.data import Data
from srb_cli.design.keys import Distinct, KeyIndex, crossed
from srb_cli.engine.summaries import add_up
from srb_cli.glm.fit import Fit
from srb_cli.linalg.sums import GroupSums, Shape, Slots

FEWEST_FOR_SIGNS = 12
# A key and a number each, and the hash table that finds the distinct keys.
BYTES_PER_CLUSTER = 64
SUMS = "the clusters' sums"
# Two batches of them may be alive at once.
SUMS_SHARE = 0.4


@structure
class Numbering:
    # The kinds of cluster that are crossed.
    ways: tuple[int, ...]
    index: KeyIndex
    numbers: Array

    def of(self, keys: Array) -> Array:
        return self.numbers.take(self.index.find(keys))


def _keys(ways: tuple[int, ...], block: Block) -> Array:
    assert block.clusters is not None
    return crossed(block.clusters[way] for way in ways)


def _distinct_in_block(ways: tuple[int, ...], block: Block) -> Distinct:
    return Distinct.of(_keys(ways, block))


def _number_clusters(data: Data, ways: tuple[int, ...]) -> Numbering:
    keys = data.null_design().total(partial(_distinct_in_block, ways)).keys()
    cure = "pass --robust if each row is its own cluster"
    data.engine.hold("the clusters' numbers", BYTES_PER_CLUSTER * len(keys), cure)
    order = np.argsort(keys)
    return Numbering(ways, KeyIndex(keys[order]), order)


def _sum_block(fitted: Fitted, numbering: Numbering, first: int, shape: Shape, block: Block) -> GroupSums:
    count = len(numbering.numbers)
    matrix, weights = block.matrix, fitted.rows(block).scores * math.sqrt(count / (count - 1))
    numbers = numbering.of(_keys(numbering.ways, block))
    groups, members = (np.arange(count), numbers) if count <= len(numbers) else np.unique(numbers, return_inverse=True)
    groups = groups - first
    if shape.groups < count:
        inside = (groups >= 0) & (groups < shape.groups)
        rows = np.flatnonzero(inside[members])
        matrix, weights, groups, members = (
            matrix.select(rows), weights[rows], groups[inside], (np.cumsum(inside) - 1)[members[rows]]
        )  # fmt: skip
    return GroupSums.grouping(shape, matrix, weights, groups, members)


class ClusterScheme(Scheme):
    def __init__(self, fit: Fit, residuals: Residuals, ways: tuple[int, ...] = (0,)) -> None:
        super().__init__(fit, residuals)
        data, basis = fit.data, fit.data.basis
        self._numbering = _number_clusters(data, ways)
        self.units = self.observations = len(self._numbering.numbers)
        self.counts, self.kinds = [self.units], list[ClusterScheme]()
        if self.units < 2:
            raise InputError("--cluster needs at least two clusters, and the rows used have one. Name another column.")
        # The sums are made a batch of clusters at a time, each batch in a pass of its own, if they would not fit.
        room = SUMS_SHARE * data.engine.room(SUMS)
        self._shape = Shape.of(self.units, data.rows, basis.dense_width, basis.sizes)
        batches = min(math.ceil(self._shape.peak_bytes(data.rows) / room), self.units)
        self._batch = math.ceil(self.units / batches)
        data.engine.hold(SUMS, 2 * self._shape.peak_bytes(data.rows) // batches)
        self._only_batch: Slots | None = None
        self.meat = basis.square(add_up(sums.gram() for _, sums in self._batches()))

    def _batches(self) -> Iterator[tuple[int, Slots]]:
        fitted = Fitted(self.fit.model, self.fit.coefficients)
        for first in range(0, self.units, self._batch):
            shape = replace(self._shape, groups=min(self._batch, self.units - first))
            sums = (
                self._only_batch
                or self.fit.data.in_long_blocks(LAPS * shape.groups)
                .total(partial(_sum_block, fitted, self._numbering, first, shape))
                .finish()
            )
            if shape.groups == self.units:
                self._only_batch = sums
            yield first, sums

    def scores(self, keys: Array) -> Array:
        """The rows of S for some clusters, a column for each."""
        numbers = self._numbering.of(keys)
        scores = np.empty((self.fit.data.basis.width, len(keys)))
        for first, sums in self._batches():
            inside = (numbers >= first) & (numbers < first + sums.shape.groups)
            scores[:, inside] = sums.rows(numbers[inside] - first)
        return scores[self.fit.data.basis.indexes]

    def single_draws(self, seed: Seed, resamples: int) -> Draws:
        return (WebbDraws if self.units < FEWEST_FOR_SIGNS else SignDraws)(seed, resamples)

    def fold_shape(self, slots: int) -> Shape:
        return replace(self._shape, groups=slots)

    def fold(self, slots: int, signs: Seed | None) -> Slots:
        def fold_batch(first: int, sums: Slots) -> GroupSums:
            count = sums.shape.groups
            return sums.folding(slots, np.ones(count) if signs is None else fold_signs(signs, first, count), first)

        return add_up(fold_batch(*batch) for batch in self._batches()).finish()

    def multiply(self, draws: Draws) -> Products:
        def multiply_batch(start: int, sums: Slots) -> Products:
            return multiply_on_threads(
                self.fit.data.engine,
                lambda first, values: sums.project(first - start, values),
                draws,
                range(start, start + sums.shape.groups),
                self.fit.data.basis.width,
            )

        return add_up(multiply_batch(*batch) for batch in self._batches())
