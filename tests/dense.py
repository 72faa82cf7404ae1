"""The method's formulas with every matrix written out, on top of a statsmodels fit."""

import numpy as np
import statsmodels.api as sm

from srb_cli.bootstrap.draws import DRAWS, stream
from tests.support import column

FAMILIES = {
    "linear": sm.families.Gaussian,
    "logistic": sm.families.Binomial,
    "probit": lambda: sm.families.Binomial(sm.families.links.Probit()),
    "poisson": sm.families.Poisson,
    "gamma": lambda: sm.families.Gamma(sm.families.links.Log()),
}


def design(frame, names):
    """An intercept, the number columns, and dummies for all levels but the first."""
    parts = [np.ones((frame.height, 1))]
    for name in names:
        values = frame[name].to_numpy()[:, None]
        parts.append(values if frame[name].dtype.is_numeric() else values == np.unique(values)[1:])
    return np.hstack(parts).astype(float)


class DenseFit:
    def __init__(self, matrix, response, family):
        family, response = FAMILIES[family](), np.asarray(response, float)
        fitted = sm.GLM(response, matrix, family).fit(tol=1e-13, tol_criterion="params")
        deviation = np.sqrt(family.variance(fitted.mu))
        self.estimates = fitted.params
        self.scaled = matrix / (family.link.deriv(fitted.mu) * deviation)[:, None]
        self.information = self.scaled.T @ self.scaled
        self.inverse = np.linalg.inv(self.information)
        self.pearson = (response - fitted.mu) / deviation
        self.leverages = np.einsum("ij,jk,ik->i", self.scaled, self.inverse, self.scaled)
        usable = self.leverages <= 1 - 1e-8
        pool = self.pearson[usable] / np.sqrt(1 - self.leverages[usable])
        self.pool = pool - pool.mean()

    @property
    def pooled_errors(self):
        return np.sqrt(self.pool.var() * self.inverse.diagonal())

    def draws(self, seed, slots, resamples):
        """From this pool, by srb's random numbers."""
        return self.pool[(stream((seed,), DRAWS).random((slots, resamples)) * len(self.pool)).astype(int)]

    def calibrated_operator(self, fold):
        inverse_root = np.linalg.inv(np.linalg.cholesky(self.information))
        left, _, right = np.linalg.svd(fold @ inverse_root.T, full_matrices=False)
        return left @ right @ inverse_root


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
