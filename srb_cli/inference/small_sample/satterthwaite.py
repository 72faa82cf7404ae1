"""Bell and McCaffrey's (2002) CR2 variance with Satterthwaite's degrees of freedom, as in R's clubSandwich.

For several answers at once, the degrees are those of Pustejovsky and Tipton's (2018) approximate Hotelling test.
All is in coordinates in which the information is the identity. A unit is a cluster, or under --robust a row.
"""

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.glm.fit import Fit
from srb_cli.inference.small_sample.sample import MANY_DF, Sample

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


def cr2_factors(shares: Array, whole: float = WHOLE_SHARE) -> Array:
    return np.where(shares < whole, (1 - shares.clip(max=WHOLE_SHARE)) ** -0.5, 0)


class Units(ABC):
    def __init__(self, fit: Fit, sample: Sample) -> None:
        self.fit, self.matrix, self.chances = fit, sample.block.matrix, sample.probabilities
        self.weights = fit.model.rows(sample.block, sample.predictor).weights / sample.probabilities
        self.complete = self.matrix.rows == fit.data.rows
        # How many units each stands for.
        self.copies = np.ones(self.matrix.rows)

    @cached_property
    def whitener(self) -> Array:
        """From a block's columns."""
        return self.fit.data.basis.expand(self.fit.inverse_factor.transposed())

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

    def _unit_shares(self, directions: Array) -> tuple[Array, Array]:
        """A row for each direction, and what sampling the rows adds to its squares."""
        rows = self._row_shares(directions)
        return np.ascontiguousarray(self._by_unit(rows).T), (1 - self.chances) @ np.square(rows)

    def each(self, directions: Array) -> list[Adjustment]:
        """For directions of unit length, a row for each."""
        step, found = min(max(TILE_VALUES // self.matrix.rows, 4), 64), []
        most = int(min(max(math.sqrt(WORK / directions.size), FEWEST_EXACT), MOST_EXACT))
        batches = [directions[start : start + step] for start in range(0, len(directions), step)]
        for some, (shares, noises) in zip(
            batches, self.fit.data.engine.map_here(self._unit_shares, batches), strict=True
        ):
            found += [
                self._adjust(some, slice(place, place + 1), shares[place], noise, most)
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
        if 2 * (squares.sum() - noise) * MANY_DF * size < pairs:
            return Adjustment(np.zeros((size, size)), math.inf, 0.0)
        exact = np.argsort(-shares)[:most]
        if len(shares) > most:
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
        factors, along = cr2_factors(np.einsum("ij,ij->i", rows, rows))[:, None], rows @ directions[picked].T
        seen, unchanged = along * (factors > 0), np.zeros_like(along)
        images = (along * factors)[:, :, None] * rows[:, None]
        return Parts(seen[:, :, None] * seen[:, None], images, (along - seen) ** 2, unchanged, unchanged)
