"""Bell and McCaffrey's (2002) CR2 variance with Satterthwaite's degrees of freedom, as in R's clubSandwich.

For several answers at once, the degrees are those of Pustejovsky and Tipton's (2018) approximate Hotelling test.
All is in coordinates in which the information is the identity. A unit is a cluster, or under --robust a row.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from srb_cli.bootstrap.leverage_sample import MANY_DEGREES, Sample
from srb_cli.common.arrays import Array
from srb_cli.glm.fitting import Fit

# Along a direction in which a unit holds more than this share of the information, its residual is always 0.
WHOLE_SHARE = 1 - 1e-7
# Multiplications that may go into the units' pairs, and the units that are worked out in full: fewest and most.
WORK, FEWEST_EXACT, MOST_EXACT = 2e9, 30, 2000
# Where not all can be, a unit with less than this share of an answer is taken to first order.
LEAST_SHARE = 0.01
TILE_VALUES = 2**21


class Adjustment(NamedTuple):
    # What CR2 adds to the bootstrap's covariance of the answers.
    change: Array
    degrees: float
    # The share of the answers' variance that no residual can show.
    unseen: float


class Parts(NamedTuple):
    """For each unit g, with c = (I - F_g)^-1/2 a for each answer a."""

    # c' F_g (I - F_g) c, and F_g c.
    own: Array
    images: Array
    unseen: Array
    # c' s_g and a' s_g.
    adjusted: Array
    plain: Array


def _factors(shares: Array) -> Array:
    return np.where(shares < WHOLE_SHARE, (1 - shares.clip(max=WHOLE_SHARE)) ** -0.5, 0)


class Units(ABC):
    def __init__(self, fit: Fit, sample: Sample) -> None:
        self.fit, self.matrix, self.chances = fit, sample.block.matrix, sample.chances
        self.weights = fit.model.rows(sample.block, sample.predictor).weights / sample.chances
        self.complete = self.matrix.rows == fit.data.rows
        # How many units each stands for.
        self.copies = np.ones(self.matrix.rows)

    @cached_property
    def whitener(self) -> Array:
        """From a block's columns."""
        return self.fit.data.basis.expand(self.fit.inverse_factor.to_array().T)

    @abstractmethod
    def _by_unit(self, shares: Array) -> Array: ...

    @abstractmethod
    def _parts(self, units: Array, directions: Array, picked: slice) -> Parts:
        """For the picked directions. It pays to ask about the same directions several times in a row."""

    def _row_shares(self, directions: Array) -> Array:
        lines = self.fit.data.basis.expand(self.fit.inverse_factor.transposed_times(directions.T))
        shares = np.square(self.matrix.times(lines))
        shares *= self.weights[:, None]
        return shares

    def each(self, directions: Array) -> list[Adjustment]:
        """For directions of unit length, a row for each."""
        step, found = min(max(TILE_VALUES // self.matrix.rows, 4), 64), []
        most = int(min(max(math.sqrt(WORK / directions.size), FEWEST_EXACT), MOST_EXACT))
        for start in range(0, len(directions), step):
            rows = self._row_shares(some := directions[start : start + step])
            shares, noises = self._by_unit(rows), (1 - self.chances) @ rows**2
            found += [
                self._adjust(some, slice(place, place + 1), shares[:, place], noise, most)
                for place, noise in enumerate(noises)
            ]
        return found

    def together(self, directions: Array) -> Adjustment:
        """For orthonormal directions."""
        step = max(TILE_VALUES // self.matrix.rows, 4)
        rows = sum(self._row_shares(directions[at : at + step]).sum(axis=1) for at in range(0, len(directions), step))
        noise, most = float((1 - self.chances) @ np.square(rows)), MOST_EXACT // len(directions)
        return self._adjust(directions, slice(None), self._by_unit(np.asarray(rows)[:, None])[:, 0], noise, most)

    def _adjust(self, directions: Array, picked: slice, shares: Array, noise: float, most: int) -> Adjustment:
        """`noise` is what sampling the rows adds to the shares' squares."""
        size = len(directions[picked])
        pairs, squares = size * (size + 1), self.copies * shares**2
        if 2 * (squares.sum() - noise) * MANY_DEGREES * size < pairs:
            return Adjustment(np.zeros((size, size)), math.inf, 0.0)
        exact = np.argsort(-shares)[:most]
        if not (self.complete and len(shares) <= most):
            exact = exact[shares[exact] > LEAST_SHARE]
        variation = 2 * max(squares.sum() - squares[exact].sum() - noise, 0)
        if not len(exact):
            return Adjustment(np.zeros((size, size)), pairs / variation, 0.0)
        parts, copies = self._parts(exact, directions, picked), self.copies[exact]
        images = parts.images.reshape(len(exact) * size, -1)
        crossed = (images @ images.T).reshape(len(exact), size, len(exact), size)
        others = np.einsum("gsht,gths->gh", crossed, crossed) + np.einsum("gshs->gh", crossed) ** 2
        own = np.einsum("gst,gst->g", parts.own, parts.own) + np.einsum("gss->g", parts.own) ** 2
        variation += copies @ own + float((others * (np.outer(copies, copies) - np.diag(copies))).sum())
        unseen = float(copies @ parts.unseen.sum(axis=1)) / size
        change = parts.adjusted.T @ parts.adjusted - parts.plain.T @ parts.plain
        return Adjustment(change, max(pairs * (1 - unseen) ** 2 / max(variation, 1e-300), 1.0), unseen)


class RowUnits(Units):
    """For rows CR2 is HC2, which the bootstrap has already."""

    def __init__(self, fit: Fit, sample: Sample) -> None:
        super().__init__(fit, sample)
        if sample.block.counts is not None:
            self.copies, self.weights = sample.block.counts, self.weights / sample.block.counts

    def _by_unit(self, shares: Array) -> Array:
        return shares

    def _parts(self, units: Array, directions: Array, picked: slice) -> Parts:
        rows = self.matrix.select(units).times(self.whitener) * np.sqrt(self.weights[units, None])
        factors, along = _factors(np.einsum("ij,ij->i", rows, rows))[:, None], rows @ directions[picked].T
        seen, unchanged = along * (factors > 0), np.zeros_like(along)
        images = (along * factors)[:, :, None] * rows[:, None]
        return Parts(seen[:, :, None] * seen[:, None], images, (along - seen) ** 2, unchanged, unchanged)


class ClusterUnits(Units):
    def __init__(self, fit: Fit, sample: Sample, way: int, scores: Callable[[Array], Array], scale: float) -> None:
        """`scores` gives those of the clusters with some keys, times `scale`."""
        super().__init__(fit, sample)
        assert sample.block.clusters is not None
        order = np.argsort(keys := sample.block.clusters[way], kind="stable")
        self.matrix, self.weights, self.chances = self.matrix.select(order), self.weights[order], self.chances[order]
        self.keys, starts = np.unique(keys[order], return_index=True)
        self.edges, self.copies = np.append(starts, len(order)), np.ones(len(starts))
        self._scores, self._scale = scores, scale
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
        return np.asarray(self.whitener @ (vectors / np.sqrt(values.clip(1e-12))) @ vectors.T)

    def _by_unit(self, shares: Array) -> Array:
        return np.add.reduceat(shares, self.edges[:-1])

    def _principal_rows(self, unit: int) -> tuple[Array, Array]:
        """Orthogonal rows with the cluster's information, and their squared lengths."""
        own = slice(self.edges[unit], self.edges[unit + 1])
        (matrix, columns), weights = self.matrix.select(own).compacted(), self.weights[own]
        if matrix.rows > 2 * matrix.width:
            gram = matrix.gram(weights).assemble()
            lengths = np.sqrt(gram.diagonal().clip(1e-300))
            values, vectors = np.linalg.eigh(gram / lengths / lengths[:, None])
            rows = (vectors * np.sqrt(values.clip(0))).T * lengths @ self._sample_whitener[columns]
        else:
            rows = matrix.times(self._sample_whitener[columns]) * np.sqrt(weights[:, None])
        shares, vectors = np.linalg.eigh(rows @ rows.T)
        return vectors[:, shares > 1e-12].T @ rows, shares[shares > 1e-12]

    def _parts(self, units: Array, directions: Array, picked: slice) -> Parts:
        if directions is not self._directions:
            self._directions, self._known = directions, {}
        if sum(axes[0].size for axes in self._axes.values()) > 4 * TILE_VALUES:
            self._axes = {}
        if new := [unit for unit in units.tolist() if unit not in self._known and unit not in self._axes]:
            for unit, score in zip(new, self.fit.inverse_factor.times(self._scores(self.keys[new])).T, strict=True):
                self._axes[unit] = (*self._principal_rows(unit), score)
        for unit in set(units.tolist()) - self._known.keys():
            rows, shares, score = self._axes[unit]
            factors, along, plain = _factors(shares)[:, None], rows @ directions.T, directions @ score
            seen, adjusted = along * (factors > 0), plain + (rows @ score / shares) @ (along * (factors - 1))
            unseen = ((along - seen) ** 2).sum(axis=0)
            self._known[unit] = Parts(seen.T @ seen, (along * factors).T @ rows, unseen, adjusted / self._scale, plain)
        known = [self._known[unit] for unit in units.tolist()]
        own = np.array([each.own[picked, picked] for each in known])
        return Parts(own, *(np.array([each[field][picked] for each in known]) for field in range(1, 5)))
