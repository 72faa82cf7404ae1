"""The method's formulas with every matrix written out, on top of a statsmodels fit."""

import numpy as np
import statsmodels.api as sm

from srb_cli.bootstrap.draws import DRAWS, fold_signs, stream
from srb_cli.bootstrap.pool import summed_table
from tests.support import column

FAMILIES = {
    "linear": sm.families.Gaussian,
    "logistic": sm.families.Binomial,
    "probit": lambda: sm.families.Binomial(sm.families.links.Probit()),
    "poisson": sm.families.Poisson,
    "gamma": lambda: sm.families.Gamma(sm.families.links.Log()),
    "tweedie": lambda: sm.families.Tweedie(var_power=1.5),
    "negative-binomial": lambda: sm.families.NegativeBinomial(alpha=0.5),
}


def design(frame, names):
    """An intercept, the number columns, and dummies for all levels but the first."""
    parts = [np.ones((frame.height, 1))]
    for name in names:
        values = frame[name].to_numpy()[:, None]
        parts.append(values if frame[name].dtype.is_numeric() else values == np.unique(values)[1:])
    return np.hstack(parts).astype(float)


# V'^2 / V + V'', from each family's variance function.
KURTOSES = {
    "Gaussian": lambda mean: 0 * mean,
    "Binomial": lambda mean: (1 - 2 * mean) ** 2 / (mean * (1 - mean)) - 2,
    "Poisson": lambda mean: 1 / mean,
    "Gamma": lambda mean: (2 * mean) ** 2 / mean**2 + 2,
    "Tweedie": lambda mean: (1.5 * mean**0.5) ** 2 / mean**1.5 + 0.75 * mean**-0.5,
    "NegativeBinomial": lambda mean: (1 + mean) ** 2 / (mean + mean**2 / 2) + 1,
}


class DenseFit:
    def __init__(self, matrix, response, family, pool="weighted", weights=None, offset=None):
        family, response = FAMILIES[family](), np.asarray(response, float)
        prior = np.ones(len(response)) if weights is None else np.asarray(weights, float)
        fitted = sm.GLM(response, matrix, family, offset, var_weights=prior).fit(tol=1e-13, tol_criterion="params")
        deviation = np.sqrt(family.variance(fitted.mu) / prior)
        self.estimates = fitted.params
        self.scaled = matrix / (family.link.deriv(fitted.mu) * deviation)[:, None]
        self.information = self.scaled.T @ self.scaled
        self.inverse = np.linalg.inv(self.information)
        self.pearson = (response - fitted.mu) / deviation
        self.leverages = np.einsum("ij,jk,ik->i", self.scaled, self.inverse, self.scaled)
        usable = self.leverages <= 1 - 1e-8
        self.pool = self.pearson[usable] / np.sqrt(1 - self.leverages[usable])
        if pool == "weighted":
            kurtoses = fitted.deviance / len(response) * KURTOSES[type(family).__name__](fitted.mu) / prior
            precisions = 1 / (2 + kurtoses[usable].clip(0))
            self.pool *= np.sqrt(precisions / precisions.mean())
            if isinstance(family, sm.families.Binomial) and weights is None:
                self.pool /= self.pool.std()
        self.pool -= self.pool.mean()

    @property
    def pooled_errors(self):
        return np.sqrt(self.pool.var() * self.inverse.diagonal())

    def draws(self, seed, slots, resamples):
        """From this pool, by srb's random numbers."""
        return self.pool[(stream((seed,), DRAWS).random((slots, resamples)) * len(self.pool)).astype(int)]

    def summed_draws(self, seed, slots, resamples):
        """From the table that srb makes of this pool's signed residuals, which test_summed_draws.py judges."""
        signed = self.pool * fold_signs((seed,), 0, len(self.pool))
        table = summed_table(signed, len(signed) / slots, self.pool.std(), (seed,))
        words = stream((seed,), DRAWS).bit_generator.random_raw(slots * resamples // 2)
        return table[words.view(np.uint32) % len(table)].reshape(slots, resamples)

    def calibrated_operator(self, fold):
        orthonormal, triangle = np.linalg.qr(fold)
        return orthonormal * np.sign(triangle.diagonal()) @ np.linalg.inv(np.linalg.cholesky(self.information))


def assert_matches(result, dense, kept=slice(None)):
    finite = np.isfinite(column(result))
    errors = np.sqrt(dense.inverse.diagonal())[kept]
    np.testing.assert_allclose(column(result)[finite] / errors, dense.estimates[kept] / errors, 0, 1e-4)


def repeater(slots, rows):
    """The paper's J: identity matrices side by side, the last cut short."""
    return np.hstack([np.eye(slots)] * -(-rows // slots))[:, :rows]


def power(square, exponent):
    values, vectors = np.linalg.eigh(square)
    return vectors * values**exponent @ vectors.T
