"""The variance of a statistic from each row's influence on it, summed within clusters."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.design.keys import crossed, crossings

# More clusters than this are merged at random into as many larger ones, which estimate the same variance.
MOST_CLUSTERS = 2**16


@structure
class ClusterSums:
    keys: Array
    # A row for each statistic.
    sums: Array
    merged: bool

    @classmethod
    def of(cls, keys: Array, values: Array, merged: bool = False) -> ClusterSums:
        distinct, codes = np.unique(keys % np.uint64(MOST_CLUSTERS) if merged else keys, return_inverse=True)
        if len(distinct) > MOST_CLUSTERS:
            return cls.of(keys, values, True)
        return cls(distinct, np.array([np.bincount(codes, each, len(distinct)) for each in values]), merged)

    def __add__(self, other: ClusterSums) -> ClusterSums:
        return self.of(
            np.append(self.keys, other.keys), np.hstack([self.sums, other.sums]), self.merged or other.merged
        )


class Spread(NamedTuple):
    """Adds up over the pieces of a table."""

    copies: float
    squares: Array
    # For each clustering dimension, and then for each crossing of them.
    clusters: tuple[ClusterSums, ...]

    @classmethod
    def of(cls, influences: Array, counts: Array, clusters: Array | None) -> Spread:
        keys = [] if clusters is None else list(clusters)
        sums = [
            ClusterSums.of(crossed(keys[dimension] for dimension in dimensions), influences)
            for dimensions in crossings(len(keys))
        ]
        return cls(float(counts.sum()), influences**2 @ (1 / counts), tuple(sums))

    def variances(self, dimensions: int) -> tuple[Array, float]:
        """With their degrees of freedom. Several dimensions combine as in Cameron, Gelbach and Miller (2011)."""
        units = np.array([len(each.keys) for each in self.clusters] or [round(self.copies)], np.float64)
        squares = np.array([(each.sums**2).sum(axis=1) for each in self.clusters] or [self.squares])
        parts = squares * np.where(units > 1, units / (units - 1), np.nan)[:, None]
        signs = np.array([(-1) ** (len(each) + 1) for each in crossings(dimensions)] or [1])
        return np.maximum(signs @ parts, parts[: dimensions or 1].max(axis=0)), float(units.min() - 1)
