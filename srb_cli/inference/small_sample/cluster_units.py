"""Each cluster's own information, for CR2."""

from collections.abc import Callable
from functools import cached_property, partial
from itertools import pairwise

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.covariance.bread import Bread
from srb_cli.design.blocks import Block
from srb_cli.design.keys import KeyIndex
from srb_cli.glm.fit import Fit
from srb_cli.inference.small_sample.sample import Sample
from srb_cli.inference.small_sample.satterthwaite import TILE_VALUES, WHOLE_SHARE, Parts, Units, cr2_factors
from srb_cli.linalg.sparse import run_sums
from srb_cli.linalg.symmetric import Symmetric

# A large cluster's score is large too, and magnifies the sample's error. With more rows than this share of the
# sample's, that could add 2% to a variance, so its information is summed over all its rows.
LARGE_SHARE = 1 / 15
# How many other large clusters a pass may take along, in case they are asked for later.
MOST_AHEAD = 100
NEGLIGIBLE = 1e-12
# Absorbed effects pass on to the others as much of a cluster's own column as it has of the weight. One that keeps this
# share of the rest still determines that direction alone.
NEARLY_WHOLE = 0.95


def _informations(bread: Bread, way: int, index: KeyIndex, block: Block) -> tuple[Symmetric | None, ...]:
    assert block.clusters is not None
    keys = index.keys
    places = index.find(block.clusters[way]).astype(np.min_scalar_type(len(keys)))
    rows = np.flatnonzero(keys[places] == block.clusters[way])
    if not len(rows := rows[np.argsort(places[rows], kind="stable")]):
        return (None,) * len(keys)
    matrix, weights = block.matrix.select(rows), bread.rows(block).weights.take(rows)
    edges = np.searchsorted(places[rows], np.arange(len(keys) + 1))
    return tuple(
        matrix.select(slice(start, stop)).gram(weights[start:stop]) if stop > start else None
        for start, stop in pairwise(edges)
    )


def _root(gram: Array) -> Array:
    """Rows with this Gram matrix."""
    lengths = np.sqrt(gram.diagonal().clip(1e-300))
    values, vectors = np.linalg.eigh(gram / lengths / lengths[:, None])
    return np.asarray((vectors * np.sqrt(values.clip(0)))[:, values > NEGLIGIBLE * values[-1]].T * lengths)


class ClusterUnits(Units):
    def __init__(self, fit: Fit, sample: Sample, way: int, scores: Callable[[Array], Array], scale: float) -> None:
        """`scores` gives those of the clusters with some keys, times `scale`."""
        super().__init__(fit, sample)
        assert sample.block.clusters is not None
        order = np.argsort(keys := sample.block.clusters[way], kind="stable")
        self.matrix, self.weights, self.chances = self.matrix.select(order), self.weights[order], self.chances[order]
        self.keys, starts = np.unique(keys[order], return_index=True)
        self.edges, self.copies = np.append(starts, len(order)), np.ones(len(starts))
        self._way, self._scores, self._scale = way, scores, scale
        self._sizes = self._by_unit(1 / self.chances)
        self._large = (self._sizes > LARGE_SHARE * len(order)) & (self._sizes > np.diff(self.edges))
        self._informations: dict[int, Symmetric] = {}
        self._wholes = np.full(len(starts), WHOLE_SHARE)
        if fit.absorbed_rank:
            self._wholes = (NEARLY_WHOLE * (1 - self._by_unit(self.weights) / self.weights.sum())).clip(0.45)
        self._axes: dict[int, tuple[Array, Array, Array]] = {}
        self._directions: Array | None = None
        self._known: dict[int, Parts] = {}

    @cached_property
    def _sample_whitener(self) -> Array:
        """Makes the sample's own information the identity, so that a share of 1 is still seen to be 1."""
        if self.complete:
            return self.whitener
        information = self.fit.data.basis.square(self.matrix.gram(self.weights))
        values, vectors = np.linalg.eigh(self.fit.inverse_factor.around(information))
        return np.asarray(self.whitener @ (vectors / np.sqrt(values.clip(NEGLIGIBLE))) @ vectors.T)

    def _by_unit(self, shares: Array) -> Array:
        return run_sums(shares, self.edges)

    def _sum_informations(self, units: list[int]) -> None:
        if not (needed := [unit for unit in units if self._large[unit] and unit not in self._informations]):
            return
        ahead = min(4 * TILE_VALUES // self.matrix.width**2, MOST_AHEAD)
        largest = np.argsort(-self._sizes)[:ahead]
        chosen = np.union1d(needed, largest[self._large[largest]])
        bread, kept = Bread.of(self.fit), self._informations.keys() & set(units)
        found = self.fit.data.total(partial(_informations, bread, self._way, KeyIndex(self.keys[chosen])))
        self._informations = {unit: self._informations[unit] for unit in kept}
        self._informations.update(zip(chosen.tolist(), found, strict=True))  # type: ignore[arg-type]

    def _principal_rows(self, unit: int) -> tuple[Array, Array]:
        """Orthogonal rows with the cluster's information, and their squared lengths."""
        if self._large[unit]:
            columns = np.flatnonzero((gram := self._informations[unit].assemble()).diagonal())
            gram, whitener = gram[np.ix_(columns, columns)], self.whitener[columns]
            if 2 * len(columns) > whitener.shape[1]:
                shares, vectors = np.linalg.eigh(whitener.T @ gram @ whitener)
                return (vectors * np.sqrt(shares.clip(0)))[:, shares > NEGLIGIBLE].T, shares[shares > NEGLIGIBLE]
            rows = _root(gram) @ whitener
        else:
            own = slice(self.edges[unit], self.edges[unit + 1])
            (matrix, columns), weights = self.matrix.select(own).compacted(), self.weights[own]
            if matrix.rows > 2 * matrix.width:
                rows = _root(matrix.gram(weights).assemble()) @ self._sample_whitener[columns]
            else:
                rows = matrix.times(self._sample_whitener[columns]) * np.sqrt(weights[:, None])
        shares, vectors = np.linalg.eigh(rows @ rows.T)
        return vectors[:, shares > NEGLIGIBLE].T @ rows, shares[shares > NEGLIGIBLE]

    def _parts_of(self, directions: Array, unit: int) -> Parts:
        rows, shares, score = self._axes[unit]
        factors, along, plain = (
            cr2_factors(shares, self._wholes[unit])[:, None],
            rows @ directions.T,
            directions @ score,
        )
        seen, adjusted = along * (factors > 0), plain + (rows @ score / shares) @ (along * (factors - 1))
        unseen = ((along - seen) ** 2).sum(axis=0)
        return Parts(seen.T @ seen, (along * factors).T @ rows, unseen, adjusted / self._scale, plain)

    def _parts(self, units: Array, directions: Array, picked: slice) -> Parts:
        if directions is not self._directions:
            self._directions, self._known = directions, {}
        if sum(axes[0].size for axes in self._axes.values()) > 8 * TILE_VALUES:
            self._axes = {}
        if new := [unit for unit in units.tolist() if unit not in self._known and unit not in self._axes]:
            self._sum_informations(new)
            scores = self._scores(self.keys[new])
            axes = self.fit.data.engine.map_here(self._principal_rows, new)
            for unit, principal, score in zip(new, axes, self.fit.inverse_factor.times(scores).T, strict=True):
                self._axes[unit] = (*principal, score)
        if new := [unit for unit in units.tolist() if unit not in self._known]:
            self._known.update(
                zip(new, self.fit.data.engine.map_here(partial(self._parts_of, directions), new), strict=True)
            )
        known = [self._known[unit] for unit in units.tolist()]
        own = np.array([each.own[picked, picked] for each in known])
        return Parts(own, *(np.array([each[field][picked] for each in known]) for field in range(1, 5)))
