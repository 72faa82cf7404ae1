"""Standard errors and intervals from each row's influence on a statistic, summed within clusters.

These let the rows vary and hold the model fixed, so the model's own uncertainty plays no part.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.design.keys import crossed, crossings
from srb_cli.inference.small_sample.student import critical_score, to_student

# More clusters than this are merged at random into as many larger ones, which estimate the same variance.
MOST_CLUSTERS = 2**16
# A cluster's key gives its last bits to the index of a group. So many groups may each have MOST_CLUSTERS.
GROUP_BITS, FULL_GROUPS = np.uint64(16), 16


@structure
class ClusterSums:
    """The influences summed over each cluster's rows in each group, shape (statistics, keys)."""

    keys: Array
    sums: Array
    groups: int
    merged: bool

    @classmethod
    def of(cls, keys: Array, values: Array, groups: int, merged: bool = False) -> ClusterSums:
        most = MOST_CLUSTERS * min(groups, FULL_GROUPS)
        distinct, codes = np.unique(
            keys % (np.uint64(most // groups) << GROUP_BITS) if merged else keys, return_inverse=True
        )
        if len(distinct) > most:
            return cls.of(keys, values, groups, True)
        return cls(distinct, np.array([np.bincount(codes, each, len(distinct)) for each in values]), groups, merged)

    def __add__(self, other: ClusterSums) -> ClusterSums:
        keys, sums = np.append(self.keys, other.keys), np.hstack([self.sums, other.sums])
        return self.of(keys, sums, self.groups, self.merged or other.merged)

    def moments(self) -> Array:
        return _moments(self.sums, None, (self.keys % (1 << GROUP_BITS)).astype(np.intp), self.groups)


def _moments(influences: Array, counts: Array | None, codes: Array | None, groups: int) -> Array:
    """The number of units and the sums of their influences' powers 2 to 4, shape (4, statistics * groups)."""
    each = influences if counts is None else influences / counts
    second, squares = each * influences, each * each
    if codes is None:
        units = np.full(len(each), each.shape[1] if counts is None else counts.sum())
        return np.array([units, second.sum(axis=1), *(np.einsum("ij,ij->i", second, by) for by in (each, squares))])
    powers = [[counts] * len(each), second, second * each, second * squares]
    return np.array([np.concatenate([np.bincount(codes, row, groups) for row in power]) for power in powers])


class Influences(NamedTuple):
    """A summary that adds up over the pieces of a table: the rows' moments, or else the clusters' sums."""

    moments: Array | None
    # For each clustering dimension, and then for each crossing of them.
    clusters: tuple[ClusterSums, ...]

    @classmethod
    def of(
        cls,
        influences: Array,
        counts: Array | None,
        clusters: Array | None,
        codes: Array | None = None,
        groups: int = 1,
    ) -> Influences:
        """From influences of shape (statistics, rows). With `codes`, each group of rows has statistics of its own."""
        if clusters is None:
            return cls(_moments(influences, counts, codes, groups), ())
        group = np.uint64(0) if codes is None else codes.astype(np.uint64)
        keys = (crossed(clusters[list(each)]) >> GROUP_BITS << GROUP_BITS for each in crossings(len(clusters)))
        return cls(None, tuple(ClusterSums.of(each | group, influences, groups) for each in keys))

    def sampling(self) -> Sampling:
        """Clustering dimensions combine as in Cameron, Gelbach and Miller (2011), but never to less than one alone."""
        moments = np.array([each.moments() for each in self.clusters] if self.moments is None else [self.moments])
        dimensions, (units, squares) = len(moments).bit_length(), (moments[:, 0], moments[:, 1])
        parts = squares * np.where(units > 1, units / (units - 1), np.nan)
        signs = np.array([(-1) ** (len(each) + 1) for each in crossings(dimensions)])
        variances = np.maximum(signs @ parts, parts[:dimensions].max(axis=0))
        _, second, third, fourth = np.take_along_axis(moments, parts[:dimensions].argmax(axis=0)[None, None], 0)[0]
        return Sampling(np.sqrt(variances), np.nan_to_num(third / second**1.5), second**2 / fourth, units.min(axis=0))


class Sampling(NamedTuple):
    """The sampling distributions of some statistics. Each field has shape (statistics,)."""

    errors: Array
    skewness: Array
    # How many rows or clusters carry the variance, (sum L^2)^2 / sum L^4 for influences L; and how many there are.
    effective_units: Array
    units: Array

    def margins(self, level: float) -> Array:
        """What is added to each estimate for the low and the high end, shape (2, statistics).

        Student's quantile on the variance's effective degrees of freedom goes through the cubic transformation of
        Hall (1992, JRSS B 54, 221), since a sample that lacks the largest losses has a small mean and a small error.
        """
        df = np.fmin(2 * self.effective_units, self.units - 1).clip(1)
        shifted = np.outer([1, -1], to_student(critical_score(level), df)) - self.skewness / 6
        root = np.cbrt(1 + self.skewness * shifted)
        # This is 3 (root - 1) / skewness, in a form that holds at a skewness of 0.
        return np.asarray(-self.errors * 3 * shifted / (root**2 + root + 1))
