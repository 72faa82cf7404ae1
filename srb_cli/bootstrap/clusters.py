"""The wild bootstrap by cluster (Cameron, Gelbach and Miller, 2008): each cluster's score under a random sign."""

from typing import TYPE_CHECKING

import numpy as np

from srb_cli.bootstrap.draws import Draws, Seed, SignDraws, WebbDraws, fold_signs
from srb_cli.bootstrap.pool import Pool, summed_table
from srb_cli.bootstrap.products import Products, multiply_on_threads
from srb_cli.bootstrap.schemes import Scheme
from srb_cli.common.arrays import Array
from srb_cli.engine.summaries import add_up
from srb_cli.glm.fit import Fit
from srb_cli.linalg.sums import GroupSums, Shape, Slots

if TYPE_CHECKING:
    from srb_cli.covariance.multiway import Clustering

FEWEST_FOR_SIGNS = 12
# A sum of so many signs is all but normal.
NEARLY_NORMAL_TERMS = 1024


class ClusterScheme(Scheme):
    """No signs give the covariance of several dimensions. The one with the fewest clusters is calibrated to it."""

    def __init__(self, fit: Fit, pool: Pool, clustering: "Clustering") -> None:
        super().__init__(fit, pool)
        self.clustering = clustering
        self.meat = clustering.meat if clustering.repair is None else clustering.meat + clustering.repair
        self.counts = [each.count for each in clustering.dimensions]
        self._scores = clustering.dimensions[int(np.argmin(self.counts))]
        self.units = self.observations = self._scores.count
        self.calibrated_only = len(self.counts) > 1 or fit.penalty is not None

    def single_draws(self, seed: Seed, resamples: int) -> Draws:
        return (WebbDraws if self.units < FEWEST_FOR_SIGNS else SignDraws)(seed, resamples)

    def summed_table(self, slots: int, seed: Seed) -> Array:
        if self.calibrated_only:
            return summed_table(np.ones(1), NEARLY_NORMAL_TERMS, 1.0, seed)
        return super().summed_table(slots, seed)

    def fold_shape(self, slots: int) -> Shape:
        data = self.fit.data
        return Shape.of(slots, data.rows, data.basis.dense_width, data.basis.sizes)

    def fold(self, slots: int, signs: Seed | None) -> Slots:
        def fold_batch(first: int, sums: Slots) -> GroupSums:
            count = sums.shape.groups
            scales = np.ones(count) if signs is None else fold_signs(signs, first, count)
            return sums.folding(self.fold_shape(slots), scales, first)

        return add_up(fold_batch(*batch) for batch in self._scores.batches()).finish()

    def multiply(self, draws: Draws) -> Products:
        def multiply_batch(start: int, sums: Slots) -> Products:
            return multiply_on_threads(
                self.fit.data.engine,
                lambda first, values: sums.project(first - start, values),
                draws,
                range(start, start + sums.shape.groups),
                self.fit.data.basis.width,
            )

        return add_up(multiply_batch(*batch) for batch in self._scores.batches())
