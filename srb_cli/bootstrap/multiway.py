"""Clusters of several kinds at once, by the covariance of Cameron, Gelbach and Miller (2011), as in R's vcovCL."""

import numpy as np

from srb_cli.bootstrap.clusters import ClusterScheme
from srb_cli.bootstrap.draws import Seed
from srb_cli.bootstrap.pool import summed_table
from srb_cli.bootstrap.residuals import Residuals
from srb_cli.common.arrays import Array
from srb_cli.design.keys import crossings
from srb_cli.glm.fit import Fit

# As a share of the largest eigenvalue, a negative one that is only rounding.
NEGLIGIBLE = 1e-9
# Sums of so many signs are all but normal.
TERMS = 1024


class MultiwayScheme(ClusterScheme):
    """No signs give such a covariance. So the kind with the fewest clusters is folded, and calibrated to it."""

    calibrated_only = True

    def __init__(self, fit: Fit, residuals: Residuals, kinds: int) -> None:
        meat, singles = np.zeros((fit.data.basis.size,) * 2), []
        for ways in crossings(kinds):
            scheme = ClusterScheme(fit, residuals, ways)
            assert scheme.meat is not None
            meat += (-1) ** (len(ways) + 1) * scheme.meat
            singles += [scheme] * (len(ways) == 1)
        # It takes over the sums of the kind that is folded.
        vars(self).update(vars(min(singles, key=lambda each: each.units)))
        self.kinds, self.counts = singles, [each.units for each in singles]
        values = np.linalg.eigvalsh(whitened := fit.inverse_factor.around(meat))
        self.repaired = bool(values[0] < -NEGLIGIBLE * abs(values[-1]))
        self.meat = meat + self._repair(whitened) if self.repaired else meat

    def _repair(self, whitened: Array) -> Array:
        """What sets the negative eigenvalues of the coefficients' covariance to 0, as vcovCL's `fix` does."""
        fit, information = self.fit, self.fit.solution.point.information
        assert information is not None
        values, vectors = np.linalg.eigh(fit.covariance_factor @ whitened @ fit.covariance_factor.T)
        lacking = np.linalg.solve(fit.covariance_factor, vectors[:, values < 0] * np.sqrt(-values[values < 0]))
        scores = information.assemble() @ fit.inverse_factor.transposed_times(lacking)
        return np.asarray(scores @ scores.T)

    def summed_table(self, slots: int, seed: Seed) -> Array:
        return summed_table(np.ones(1), TERMS, 1.0, seed)
