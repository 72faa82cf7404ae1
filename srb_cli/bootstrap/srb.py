"""The subsampled residual bootstrap. Equations are numbered as in Ganguly, Sengupta and Ghosh, *Scalable Resampling in
Massive Generalized Linear Models via Subsampled Residual Bootstrap*.

The paper's algorithm:

1. Fit the model (13). B is its weighted design, and F = B'B the information.           glm/newton.py
2. Pool the standardized Pearson residuals, and centre them (16).                       covariance/pooled.py
3. RB draws n of them, eps, for each replicate: delta = F^-1 B' eps (14).               `Classical`
4. SRB draws b, and repeats them to length n: delta = F^-1 B' J' eps (17).              `PaperFold`
   T = J B is made once, by adding row i of B into slot i mod b. A replicate then costs O(bp).

Our changes, which are the default:

5. Each residual counts by how well it measures the variance.                           covariance/pooled.py
6. The rows are folded under random signs, and the fold is given RB's covariance (15).  `CalibratedFold`
7. A slot draws the sum of n / b residuals, which gives RB's tails at any b.            pool.py

Under --robust and --cluster, the scores S take the place of B, and random signs that of the pool (schemes.py).

With F = L L', each operator works out z = L' delta, which is delta in whitened coordinates.
"""

import math
from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from srb_cli.bootstrap.draws import Draws, Seed, TableDraws
from srb_cli.bootstrap.products import Products, multiply_on_threads
from srb_cli.bootstrap.schemes import Scheme
from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.covariance.pooled import Moments
from srb_cli.covariance.sandwich import Covariance
from srb_cli.linalg.cholesky import independent_whitener, square_root
from srb_cli.linalg.sums import Slots

# As a fraction of the largest eigenvalue or of a column's usual square, what may be rounding or the solver's tolerance.
NEGLIGIBLE = 1e-9


@structure
class Replicates:
    """What R resamples give. The last axis of each array counts the resamples."""

    # delta = beta* - beta_hat, in user parameters: (parameters, resamples).
    deviations: Array
    pivots: Array
    # The resampled error scale, where residuals are pooled.
    sigma_star: Array | None


class Operator(ABC):
    """From draws to replicates."""

    def __init__(self, scheme: Scheme, slots: int, meat: Array | None) -> None:
        """The replicates' covariance will be scale^2 F^-1 meat F^-1, where None stands for F."""
        self.scheme, self.slots = scheme, slots
        self.fit, self.basis = scheme.fit, scheme.fit.data.basis
        # The covariance of z is scale^2 axes lengths^2 axes', where None stands for the identity.
        self.axes: Array | None = None
        self.lengths, self.penalty_rows = np.ones(self.basis.size), np.zeros((0, self.basis.size))
        if meat is not None:
            values, vectors = np.linalg.eigh(self.fit.inverse_factor.around(meat))
            kept = values > NEGLIGIBLE * values.max(initial=self.usual_square)
            self.axes, self.lengths = vectors[:, kept], np.sqrt(values[kept])

    @property
    def usual_square(self) -> float:
        """The scores' variance, against which to tell rounding error. One far point can blow up the pool's."""
        variance = min(self.scheme.pool.variance, self.fit.solution.point.deviance / self.fit.data.observations)
        return 0.0 if self.scheme.meat is None else variance

    @property
    def covariance(self) -> Covariance:
        """The replicates' covariance as R grows, over the user parameters."""
        meat = None if self.axes is None else (self.axes * self.lengths**2) @ self.axes.T
        return Covariance(self.fit.covariance_factor, meat, self.scheme.scale**2)

    @cached_property
    def covariance_factor(self) -> Array:
        """Times its own transpose, the replicates' covariance as R grows: (user parameters, rank)."""
        factor = self.fit.covariance_factor * self.scheme.scale
        return factor if self.axes is None else factor @ (self.axes * self.lengths)

    def replicate(self, seed: Seed, resamples: int) -> Replicates:
        """Draws the resamples and gives their replicates, pivots and error scales."""
        whitened, products = self._resample(seed, resamples)
        deviations, pivots = self.fit.inverse_factor.transposed_times(whitened), self._pivots(whitened)
        sigma_star = self._sigma_star(whitened, deviations, products) if self.scheme.meat is None else None
        if self.fit.model.linear:
            scale = math.sqrt(self.scheme.pool.variance) if sigma_star is None else sigma_star
            with np.errstate(all="ignore"):
                pivots = np.where(pivots > 0, pivots / scale, 0)
        return Replicates(self.basis.to_user(deviations), pivots, sigma_star)

    @abstractmethod
    def _resample(self, seed: Seed, resamples: int) -> tuple[Array, Products]:
        """The replicates z, as (whitened, resamples), and the sums over the draws that gave them."""

    def _pivots(self, whitened: Array) -> Array:
        """The length of F^1/2 delta."""
        return self._length_in_finite_terms(whitened, self.fit.covariance_factor)

    def _length_in_finite_terms(self, standard: Array, to_terms: Array) -> Array:
        """Terms that only stand in for separated ones are projected out."""
        if len(self.fit.finite) < self.basis.size:
            standard = np.linalg.qr(to_terms[self.fit.finite].T)[0].T @ standard
        return np.asarray(np.linalg.norm(standard, axis=0))

    def _sigma_star(self, whitened: Array, deviations: Array, products: Products) -> Array:
        """(5) and (8): the standard deviation of the n residuals J' eps - B delta, which are never written out."""
        if self.scheme.observations > self.scheme.units:
            return self._moved_sigma_star(whitened, products, self.scheme.summed_table(self.slots, (0,)))
        means = (products.sums - self.scheme.column_sums @ deviations) / self.scheme.units
        squares = products.squares - np.einsum("ij,ij->j", whitened, whitened)
        return np.sqrt((squares / self.scheme.units - means**2).clip(0))

    def _moved_sigma_star(self, explained: Array, products: Products, table: Array) -> Array:
        """The summed draws' residual sum of squares, moved to the mean and the variance that RB's n would have."""
        rows, spare = self.scheme.observations, self.slots + len(self.penalty_rows) - len(explained)
        variance, df = self.scheme.scale**2, self.fit.residual_df
        ours = spare * (2 + Moments.of(table).kurtosis * spare / self.slots)
        theirs = df * (2 + self.scheme.pool.kurtosis * df / rows)
        excess = products.squares - np.einsum("ij,ij->j", explained, explained) - spare * variance
        stretch = math.sqrt(theirs / ours) if ours > 0 and theirs > 0 else 0.0
        return np.sqrt((df * variance + stretch * excess).clip(0) / rows)

    def _multiply(self, fold: Slots, draws: Draws, repeats: tuple[int, int]) -> Products:
        slots = range(self.slots)
        return multiply_on_threads(self.fit.data.engine, fold.project, draws, slots, self.basis.width, repeats)


class Classical(Operator):
    """RB (14), from Moulton and Zeger (1991): z = L^-1 B' eps, block by block."""

    def __init__(self, scheme: Scheme) -> None:
        super().__init__(scheme, scheme.units, scheme.meat)

    def _resample(self, seed: Seed, resamples: int) -> tuple[Array, Products]:
        products = self.scheme.multiply(self.scheme.unit_draws(seed, resamples))
        return self.fit.inverse_factor.times(products.projections[self.basis.indexes]), products


class PaperFold(Operator):
    """SRB (17): z = L^-1 T' eps. Its covariance is RB's only where T'T is near F."""

    def __init__(self, scheme: Scheme, slots: int) -> None:
        self.fold, data = scheme.fold(slots, None), scheme.fit.data
        super().__init__(scheme, slots, data.basis.square(self.fold.gram(data.engine.map_here)))

    def _resample(self, seed: Seed, resamples: int) -> tuple[Array, Products]:
        draws = self.scheme.unit_draws(seed, resamples)
        products = self._multiply(self.fold, draws, divmod(self.scheme.units, self.slots))
        return self.fit.inverse_factor.times(products.projections[self.basis.indexes]), products

    def _pivots(self, whitened: Array) -> Array:
        """The length of (T'T)^-1/2 F delta, which the paper's Theorems 2 and 4 show to be pivotal."""
        assert self.axes is not None
        if self.scheme.meat is not None:
            return super()._pivots(whitened)
        return self._length_in_finite_terms((self.axes / self.lengths).T @ whitened, self.covariance_factor)


class CalibratedFold(Operator):
    """z = Q' eps, where T = Q R is folded under random signs and eps holds summed draws.

    Q has orthonormal columns, so the covariance is exactly RB's, in any row order and any units.
    A penalty S adds the rows of S^1/2 to T, each in a slot of its own, and the covariance is then the Bayesian one.
    """

    def __init__(self, scheme: Scheme, slots: int, seed: Seed) -> None:
        super().__init__(scheme, slots, scheme.meat)
        self.fold, self.table = scheme.fold(slots, seed), scheme.summed_table(slots, seed)
        usual = self.fit.solution.curvature.diagonal * (1.0 if scheme.meat is None else self.usual_square)
        gram = self.basis.square(self.fold.gram(self.fit.data.engine.map_here))
        if (penalty := self.fit.penalty) is not None:
            penalty = penalty if scheme.meat is None else scheme.pool.variance * penalty
            self.penalty_rows, gram = square_root(penalty), gram + penalty
        self._kept, self._whiten = independent_whitener(gram, gram.diagonal() > NEGLIGIBLE * usual, NEGLIGIBLE)

    def _resample(self, seed: Seed, resamples: int) -> tuple[Array, Products]:
        draws = TableDraws(seed, resamples, self.table)
        products, standard = self._multiply(self.fold, draws, (1, 0)), np.empty((self.basis.size, resamples))
        projections = products.projections[self.basis.indexes[self._kept]]
        if len(self.penalty_rows):
            further = draws.at(self.slots + self.basis.size, len(self.penalty_rows))
            projections += self.penalty_rows.T[self._kept] @ further
            products = products._replace(squares=products.squares + np.einsum("ij,ij->j", further, further))
        standard[self._kept] = self._whiten(projections)
        # A column that the fold lost, as when two rare levels share a slot, gets a slot of its own.
        standard[~self._kept] = draws.at(self.slots, int((~self._kept).sum()))
        return standard if self.axes is None else (self.axes * self.lengths) @ (self.axes.T @ standard), products

    def _sigma_star(self, whitened: Array, deviations: Array, products: Products) -> Array:
        return self._moved_sigma_star(whitened[self._kept], products, self.table)


def build_operator(scheme: Scheme, slots: int, fold: str, seed: Seed) -> Operator:
    """The operator for b slots. With a slot for every unit, either fold is the classical bootstrap."""
    # No unit's draw stands for a penalty, whose part of the covariance only calibration can give.
    if slots >= scheme.units and not scheme.calibrated_only and scheme.fit.penalty is None:
        return Classical(scheme)
    return PaperFold(scheme, slots) if fold == "paper" else CalibratedFold(scheme, slots, seed)
