"""The paper's appendix: the residual bootstrap on the first b rows alone. Only a pivot survives that."""

import numpy as np

from srb_cli.bootstrap.draws import Seed
from srb_cli.bootstrap.products import multiply_on_threads
from srb_cli.bootstrap.schemes import Scheme
from srb_cli.common.arrays import Array
from srb_cli.linalg.cholesky import inverse_cholesky
from srb_cli.studies.designs import Design


class Subsampling:
    def __init__(self, design: Design, scheme: Scheme, rows: int) -> None:
        self.scheme, self.rows = scheme, rows
        columns = design.columns[:, :rows]
        estimate = scheme.fit.data.basis.to_user(scheme.fit.solution.estimate)
        self._scaled = columns * np.sqrt(design.model.link.inverse(estimate @ columns).slope)
        self._inverse_factor = inverse_cholesky(self._scaled @ self._scaled.T).transposed().T
        self._whitened_sums = self._inverse_factor @ self._scaled.sum(axis=1)

    def pivots(self, seed: Seed, resamples: int) -> Array:
        """The pivot in each resample, shape (resamples,): the change in the estimate, in the information's norm."""

        def project(first: int, values: Array) -> Array:
            return self._scaled[:, first : first + len(values)] @ values

        fit, draws = self.scheme.fit, self.scheme.single_draws(seed, resamples)
        products = multiply_on_threads(fit.data.engine, project, draws, range(self.rows), len(self._scaled))
        whitened = self._inverse_factor @ products.projections
        squares = np.einsum("ij,ij->j", whitened, whitened)
        if not fit.model.linear:
            return np.sqrt(squares)
        means = (products.sums - self._whitened_sums @ whitened) / self.rows
        return np.sqrt(squares / ((products.squares - squares) / self.rows - means**2))
