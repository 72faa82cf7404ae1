"""The operator A of `delta = A' eps`, for RB and for either fold, and the replicates that it gives.

The algebra is in whitened coordinates, z = L' delta with F = L L', where the information is the identity.
A is never multiplied out: its factors are applied to the p x R products in turn.
"""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from srb_cli.bootstrap.draws import COMPLETION, Draws, Seed, stream
from srb_cli.bootstrap.products import Products, multiply_on_threads
from srb_cli.bootstrap.schemes import Scheme
from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure

# As a share of the largest eigenvalue, what is only rounding error or the solver's tolerance.
NEGLIGIBLE = 1e-9


@structure
class Replicates:
    """A column for each resample."""

    # beta* - beta_hat, with a row for each parameter of the basis, in the user's units.
    deviations: Array
    pivots: Array
    # The resampled error scale, where residuals are pooled.
    sigma_star: Array | None


def _spectrum(square: Array, usual: float = 0.0) -> tuple[Array, Array, Array]:
    """The square roots of the eigenvalues that are not zero, their vectors, and the other vectors."""
    values, vectors = np.linalg.eigh(square)
    zeros = int((values <= NEGLIGIBLE * max(values[-1], usual)).sum()) if len(values) else 0
    return np.sqrt(values[zeros:]), vectors[:, zeros:], vectors[:, :zeros]


class Operator(ABC):
    def __init__(self, scheme: Scheme, slots: int) -> None:
        self.scheme, self.slots = scheme, slots
        self.fit, self.basis, self.engine = scheme.fit, scheme.fit.data.basis, scheme.fit.data.engine
        # The whitened covariance is scale^2 * axes * lengths^2 * axes'; None stands for the identity.
        self.axes: Array | None = None
        self.lengths = np.ones(self.basis.size)

    def _aim_at(self, meat: Array | None) -> None:
        if meat is not None:
            # Where every direction is lost, only the residuals' variance shows the rest to be rounding error.
            # One far point can blow that variance up, but hardly the deviance.
            variance = min(self.scheme.residuals.variance, self.fit.solution.point.deviance / self.fit.data.rows)
            usual = 0.0 if self.scheme.meat is None else variance
            self.lengths, self.axes, _ = _spectrum(self.fit.root.around(meat), usual)

    @property
    def rank(self) -> int:
        return len(self.lengths)

    @cached_property
    def spread(self) -> Array:
        """Times its own transpose, the replicates' covariance in the user's units as R grows."""
        spread = self.fit.spread * self.scheme.scale
        with self.engine.algebra(self.basis.size):
            return spread if self.axes is None else spread @ (self.axes * self.lengths)

    @abstractmethod
    def _whitened(self, draws: Draws) -> tuple[Array, Products]: ...

    def _standardized(self, whitened: Array) -> Array:
        """What the pivot is the length of. Terms that only stand in for separated ones are projected out."""
        return self._of_finite_terms(whitened, self.fit.spread if self._has_stand_ins else None)

    @property
    def _has_stand_ins(self) -> bool:
        return len(self.fit.finite) < self.basis.size

    def _of_finite_terms(self, standard: Array, to_terms: Array | None) -> Array:
        return standard if to_terms is None else np.linalg.qr(to_terms[self.fit.finite].T)[0].T @ standard

    def _residual_means(self, products: Products, steps: Array) -> Array | float:
        return (products.sums - self.scheme.column_sums @ steps) / self.scheme.units

    def replicate(self, seed: Seed, resamples: int) -> Replicates:
        whitened, products = self._whitened(self.scheme.draws(seed, resamples))
        with self.engine.algebra(self.basis.size):
            steps = self.fit.root.transposed_times(whitened)
            pivots = np.linalg.norm(self._standardized(whitened), axis=0)
        sigma_star = None
        if self.scheme.meat is None:
            mean_squares = (products.squares - np.einsum("ij,ij->j", whitened, whitened)) / self.scheme.units
            sigma_star = np.sqrt((mean_squares - self._residual_means(products, steps) ** 2).clip(0))
        if self.fit.model.linear:
            scale = np.sqrt(self.scheme.residuals.variance) if sigma_star is None else sigma_star
            with np.errstate(all="ignore"):
                pivots = np.where(pivots > 0, pivots / scale, 0)
        return Replicates(self.basis.to_user(steps), pivots, sigma_star)


class Classical(Operator):
    """RB: A = B F^-1, applied block by block."""

    def __init__(self, scheme: Scheme) -> None:
        super().__init__(scheme, scheme.units)
        with self.engine.algebra(self.basis.size):
            self._aim_at(scheme.meat)

    def _whitened(self, draws: Draws) -> tuple[Array, Products]:
        products = self.scheme.multiply(draws)
        return self.fit.root.times(products.projections[self.basis.places]), products


class Folded(Operator):
    def __init__(self, scheme: Scheme, slots: int, signs: Seed | None) -> None:
        super().__init__(scheme, slots)
        self.fold = scheme.fold(slots, signs)
        # Orthonormal columns, a row for each slot, that follow the fold's own in the products.
        self.extra = np.zeros((slots, 0))

    def _multiply(self, draws: Draws) -> Products:
        def project(first: int, values: Array) -> Array:
            folded = self.fold.project(first, values)
            return np.vstack([folded, self.extra[first:][: len(values)].T @ values]) if self.extra.size else folded

        repeats = divmod(self.scheme.units, self.slots)
        return multiply_on_threads(self.engine, project, draws, range(self.slots), self.basis.width, repeats)


class PaperFold(Folded):
    """A = T F^-1, with T the plain sums of rows."""

    def __init__(self, scheme: Scheme, slots: int) -> None:
        super().__init__(scheme, slots, None)
        with self.engine.algebra(self.basis.size):
            self._aim_at(self.basis.square(self.fold.gram()))

    def _whitened(self, draws: Draws) -> tuple[Array, Products]:
        products = self._multiply(draws)
        return self.fit.root.times(products.projections[self.basis.places]), products

    def _standardized(self, whitened: Array) -> Array:
        assert self.axes is not None
        if self.scheme.meat is not None:
            return super()._standardized(whitened)
        return self._of_finite_terms(
            (self.axes / self.lengths).T @ whitened, self.spread if self._has_stand_ins else None
        )


class CalibratedFold(Folded):
    """A = U L^-1, with U the polar factor of T L^-T and T the sums of rows under random signs."""

    def __init__(self, scheme: Scheme, slots: int, seed: Seed) -> None:
        super().__init__(scheme, slots, seed)
        with self.engine.algebra(max(self.basis.size, int((self.basis.size**2 * slots) ** (1 / 3)) // 2)):
            self._aim_at(scheme.meat)
            gram = self._inward(self._inward(self.basis.square(self.fold.gram())).T)
            self._singular, self._kept, self._lost = _spectrum(gram)
            if self._lost.size:
                self.extra = self._complete(seed)

    def _inward(self, products: Array) -> Array:
        """To coordinates in which the target covariance is the identity."""
        whitened = self.fit.root.times(products)
        return whitened if self.axes is None else (self.axes / self.lengths).T @ whitened

    def _complete(self, seed: Seed) -> Array:
        """The polar factor's columns for the directions that the fold lost, as when two rare levels share a slot.

        Any that are orthonormal to the rest will do. These do not depend on which eigenvectors rounding picked.
        """
        generator = stream(seed, COMPLETION)
        lost = self._lost if self.axes is None else self.axes @ self._lost
        step = max(2**20 // len(lost), 1)
        counts = np.diff([*range(0, self.slots, step), self.slots])
        extra = np.vstack([generator.standard_normal((count, len(lost))) @ lost for count in counts])
        to_kept = self._kept / self._singular
        to_kept = self.fit.root.transposed_times(to_kept if self.axes is None else self.axes / self.lengths @ to_kept)
        for _ in range(2):
            shares = to_kept.T @ self.fold.project(0, extra)[self.basis.places]
            extra -= self.fold.times(self.basis.expand(to_kept @ shares))
        left, _, right = np.linalg.svd(extra, full_matrices=False)
        return left @ right

    def _whitened(self, draws: Draws) -> tuple[Array, Products]:
        products = self._multiply(draws)
        with self.engine.algebra(self.basis.size):
            folded = self._inward(products.projections[self.basis.places])
            standard = self._kept @ ((self._kept.T @ folded) / self._singular[:, None])
            standard += self._lost @ products.projections[self.basis.width :]
            return standard if self.axes is None else (self.axes * self.lengths) @ standard, products

    def _residual_means(self, products: Products, steps: Array) -> float:
        """Zero with an intercept, and of order 1 / sqrt(n) under the random signs without one."""
        return 0.0


def build_operator(scheme: Scheme, slots: int, fold: str, seed: Seed) -> Operator:
    if slots >= scheme.units:
        return Classical(scheme)
    return PaperFold(scheme, slots) if fold == "paper" else CalibratedFold(scheme, slots, seed)
