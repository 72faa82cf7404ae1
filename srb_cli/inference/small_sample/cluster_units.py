"""Clusters as units: each one's own information, and what CR2 makes of its score. All is whitened."""

import math
from collections.abc import Iterator
from functools import cached_property, partial
from itertools import pairwise, starmap

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.covariance.bread import Bread
from srb_cli.covariance.clustered import ClusterScores
from srb_cli.design.blocks import Block
from srb_cli.design.keys import KeyIndex
from srb_cli.glm.fit import Fit
from srb_cli.inference.small_sample import fourth_moments
from srb_cli.inference.small_sample.cluster_information import NEGLIGIBLE, Axes, ClusterInformation, SmallLeverages
from srb_cli.inference.small_sample.fourth_moments import MOST_EXACT_TERMS, FourthMoments
from srb_cli.inference.small_sample.sample import Sample
from srb_cli.inference.small_sample.satterthwaite import (
    CR2_LIMIT,
    LEAST_FRACTION,
    MOST_EXACT,
    TILE_VALUES,
    Parts,
    Units,
)
from srb_cli.linalg.symmetric import Symmetric

# A large cluster's score is large too, and magnifies the sample's error. With more rows than this fraction of the
# sample's, that could add 2% to a variance, so its information is summed over all its rows.
LARGE_FRACTION = 1 / 15
# How many other large clusters a pass may take along, in case they are asked for later.
MOST_AHEAD = 100
# A block with so many rows for each of them spends more time on its rows than on their summaries.
ROWS_PER_CLUSTER = 10_000
# How many clusters are worked on at once, and how many a saved model keeps a fold of.
BATCH, MOST_FOLDED = 200, 500
# Absorbed effects pass on to the other clusters as much of a cluster's own column as it has of the weight. A cluster
# that keeps this fraction of the rest still determines that direction alone.
NEARLY_WHOLE = 0.95
# With fewer terms, a cluster's eigenvectors take no time. It must be above MOST_EXACT_TERMS.
MANY_TERMS = 100


def _informations(bread: Bread, dimension: int, index: KeyIndex, block: Block) -> tuple[Symmetric | None, ...]:
    assert block.clusters is not None
    keys = index.keys
    numbers = index.find(block.clusters[dimension]).astype(np.min_scalar_type(len(keys)))
    rows = np.flatnonzero(keys[numbers] == block.clusters[dimension])
    if not len(rows := rows[np.argsort(numbers[rows], kind="stable")]):
        return (None,) * len(keys)
    predictor = block.predictor(bread.coefficients)
    weights = bread.weights(bread.model.rows(block, predictor), predictor).take(rows)
    matrix, edges = block.matrix.select(rows), np.searchsorted(numbers[rows], np.arange(len(keys) + 1))
    return tuple(
        matrix.select(own).gram_and_product(weights[own], weights[own], signed=True)[0]
        if own.stop > own.start
        else None
        for own in starmap(slice, pairwise(edges))
    )


def _root(gram: Array) -> Array:
    """Rows with this Gram matrix."""
    lengths = np.sqrt(gram.diagonal().clip(1e-300))
    values, vectors = np.linalg.eigh(gram / lengths / lengths[:, None])
    return np.asarray((vectors * np.sqrt(values.clip(0)))[:, values > NEGLIGIBLE * values[-1]].T * lengths)


class ClusterUnits(Units):
    """The clusters of one dimension. `meat_change` is what CR2 adds to their meat: (whitened, whitened)."""

    def __init__(self, fit: Fit, sample: Sample, dimension: int, scores: ClusterScores) -> None:
        super().__init__(fit, sample)
        assert sample.block.clusters is not None
        order = np.argsort(keys := sample.block.clusters[dimension], kind="stable")
        self.matrix, self.weights = self.matrix.select(order), self.weights[order]
        self.probabilities = self.probabilities[order]
        self.keys, starts = np.unique(keys[order], return_index=True)
        self.edges, self.copies = np.append(starts, len(order)), np.ones(len(starts))
        self._dimension, self._sizes = dimension, self._by_unit(1 / self.probabilities)
        self._large = (self._sizes > LARGE_FRACTION * len(order)) & (self._sizes > np.diff(self.edges))
        self._limits = np.full(len(starts), CR2_LIMIT)
        if fit.absorbed_rank:
            self._limits = (NEARLY_WHOLE * (1 - self._by_unit(self.weights) / self.weights.sum())).clip(0.45)
        self._informations: dict[int, Symmetric] = {}
        self._whitened: dict[int, ClusterInformation] = {}
        self._directions: Array | None = None
        self._known: dict[int, Parts] = {}
        leverages = sample.own_leverages * (1 if sample.block.counts is None else sample.block.counts)
        self._influential = self._choose(self._by_unit(leverages[order] / self.probabilities))
        self.meat_change, self.unit_leverage = self._correct(scores)

    def _choose(self, totals: Array) -> Array:
        """The clusters that CR2 is worked out for, by falling total leverage. It would hardly change the others."""
        order = np.argsort(-totals, kind="stable")
        chosen = np.zeros(len(totals), bool)
        if self.complete:
            chosen[order[:MOST_EXACT]] = True
            chosen |= totals > 10 * LEAST_FRACTION
        for screening in () if chosen.all() else self._term_screenings:
            chosen[screening.exact] = True
        return order[chosen[order]]

    def _correct(self, scores: ClusterScores) -> tuple[Array, Array]:
        """CR2 takes (I - F_g)^-1/2 s_g for each score, where the bootstrap has s_g times a constant."""
        size = self.fit.data.basis.size
        change, unit_leverage = np.zeros((size, size)), [np.zeros((0, size))]
        for units, informations in self._in_batches(self._influential):
            plain = self.fit.inverse_factor.times(scores.of(self.keys[units])).T
            adjusted = np.array([each.adjusted(own) for each, own in zip(informations, plain, strict=True)])
            adjusted /= math.sqrt(scores.count / (scores.count - 1))
            change += adjusted.T @ adjusted - plain.T @ plain
            unit_leverage += [each.rows[each.factors == 0] for each in informations if isinstance(each, Axes)]
        return change, np.vstack(unit_leverage)

    def stored(self) -> FourthMoments | None:
        """What a saved model needs to give these degrees of freedom without the rows; None if they are many."""
        exact = self.fit.data.basis.size <= MOST_EXACT_TERMS
        units = self._influential[: MOST_EXACT if exact else MOST_FOLDED]
        found = [each for _, batch in self._in_batches(units) for each in batch]
        if not exact:
            adjusted = [rows for each in found if len(rows := each.adjusted_rows())]
            return FourthMoments(fourth_moments.fold_units(adjusted), None) if adjusted else None
        if not (axes := [each for each in found if isinstance(each, Axes) and each.factors.any()]):
            return None
        rows, _, factors = map(np.concatenate, zip(*axes, strict=True))
        edges = np.cumsum([0, *(len(each.rows) for each in axes)])
        return FourthMoments(
            fourth_moments.of_leverages(rows * (factors > 0)[:, None], factors, edges, np.ones(len(axes))), None
        )

    def _in_batches(self, units: Array) -> Iterator[tuple[list[int], list[ClusterInformation]]]:
        """The clusters' informations, which are kept for the next call as long as they take little memory."""
        for start in range(0, len(units), BATCH):
            batch = units[start : start + BATCH].tolist()
            if new := [unit for unit in batch if unit not in self._whitened]:
                if sum(each.size for each in self._whitened.values()) > 8 * TILE_VALUES:
                    self._whitened, new = {}, batch
                self._sum_informations(new)
                self._whitened.update(zip(new, self.fit.data.engine.map_here(self._whiten, new), strict=True))
            yield batch, [self._whitened[unit] for unit in batch]

    def _sum_informations(self, units: list[int]) -> None:
        if not (needed := [unit for unit in units if self._large[unit] and unit not in self._informations]):
            return
        largest = np.argsort(-self._sizes)[: min(4 * TILE_VALUES // self.matrix.width**2, MOST_AHEAD)]
        chosen = np.union1d(needed, largest[self._large[largest]])
        basis = self.fit.data.basis
        data = self.fit.data.in_long_blocks(ROWS_PER_CLUSTER * len(chosen), basis.dense_width + len(basis.sizes))
        found = data.total(partial(_informations, Bread.of(self.fit), self._dimension, KeyIndex(self.keys[chosen])))
        self._informations = {unit: self._informations[unit] for unit in self._informations.keys() & set(units)}
        self._informations.update(zip(chosen.tolist(), found, strict=True))  # type: ignore[arg-type]

    @cached_property
    def _sample_whitener(self) -> Array:
        """Makes the sample's own information the identity, so that a leverage of 1 is still seen to be 1."""
        if self.complete:
            return self.whitener
        information = self.fit.data.basis.square(self.matrix.gram(self.weights))
        values, vectors = np.linalg.eigh(self.fit.inverse_factor.around(information))
        return np.asarray(self.whitener @ (vectors / np.sqrt(values.clip(NEGLIGIBLE))) @ vectors.T)

    def _whiten(self, unit: int) -> ClusterInformation:
        if self._large[unit]:
            basis, gram = self.fit.data.basis, self._informations[unit]
            columns = np.flatnonzero(gram.diagonal())
            if 2 * len(columns) > basis.size:
                information = self.fit.inverse_factor.around(basis.square(gram))
                if basis.size >= MANY_TERMS and (small := SmallLeverages.of(information)):
                    return small
                leverages, vectors = np.linalg.eigh(information)
                return Axes.of((vectors * np.sqrt(leverages.clip(0))).T, leverages, self._limits[unit])
            rows = _root(gram.of_columns(columns).assemble()) @ self.whitener[columns]
        else:
            own = slice(self.edges[unit], self.edges[unit + 1])
            (matrix, columns), weights = self.matrix.select(own).compacted(), self.weights[own]
            if matrix.rows > 2 * matrix.width:
                rows = _root(matrix.gram(weights).assemble()) @ self._sample_whitener[columns]
            else:
                rows = matrix.times(self._sample_whitener[columns]) * np.sqrt(weights[:, None])
        leverages, vectors = np.linalg.eigh(rows @ rows.T)
        return Axes.of(vectors.T @ rows, leverages, self._limits[unit])

    def _parts(self, units: Array, directions: Array, picked: slice) -> Parts:
        if directions is not self._directions:
            self._directions, self._known = directions, {}
        for batch, found in self._in_batches(np.array([unit for unit in units.tolist() if unit not in self._known])):
            parts = self.fit.data.engine.map_here(lambda each: each.parts(directions), found)
            self._known.update(zip(batch, parts, strict=True))
        known = [self._known[unit] for unit in units.tolist()]
        return Parts(
            np.array([each.own[picked, picked] for each in known]), np.array([each.images[picked] for each in known])
        )
