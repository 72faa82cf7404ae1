"""The simulated models of Ganguly, Sengupta and Ghosh, section 5."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import polars as pl

from srb_cli.common.arrays import Array
from srb_cli.common.errors import NoEstimateError
from srb_cli.common.notices import Notices
from srb_cli.common.options import BootstrapOptions, ModelOptions, ReadOptions
from srb_cli.engine.base import Engine
from srb_cli.glm.fit import Fit
from srb_cli.glm.model import Model, choose_model
from srb_cli.runs.analysis import analyse


class Setting(NamedTuple):
    rows: int
    quantile: float
    truth_draws: int
    dispersion: float


SETTINGS = {
    "linear": Setting(100_000, 0.99, 5000, 2.0),
    "logistic": Setting(50_000, 0.95, 3000, 1.0),
    "poisson": Setting(50_000, 0.95, 3000, 1.0),
}


@dataclass(frozen=True)
class Design:
    """A fixed design: X transposed, shape (p, n), and the true coefficients, shape (p,)."""

    family: str
    columns: Array
    coefficients: Array

    @classmethod
    def draw(
        cls, family: str, rows: int, width: int, generator: np.random.Generator, *, intercept: bool, pareto: str
    ) -> "Design":
        coefficients = np.zeros(width)
        if family == "linear":
            columns = generator.pareto(3, (width, rows)) + (pareto == "classic")
            coefficients[: max(width // 2, 1)] = 1
        else:
            columns = generator.uniform(-1, 1, (width, rows))
            coefficients[:2] = 0.2
        if intercept:
            columns, coefficients = np.vstack([np.ones(rows), columns]), np.append(0, coefficients)
        return cls(family, columns, coefficients)

    @cached_property
    def model(self) -> Model:
        return choose_model(ModelOptions(self.family))

    @cached_property
    def predictor(self) -> Array:
        return self.coefficients @ self.columns

    def responses(self, generator: np.random.Generator, count: int) -> Array:
        """Responses drawn from the true model, shape (count, n)."""
        mean = self.model.link.inverse(self.predictor).value
        shape = (count, len(mean))
        if self.family == "linear":
            return mean + generator.standard_normal(shape) ** 2 - 1
        draws = generator.random(shape) < mean if self.family == "logistic" else generator.poisson(mean, shape)
        return draws.astype(np.float64)

    def fit(self, response: Array, engine: Engine) -> Fit:
        """The fit to one response, shape (n,), made as for a user's table. Close its store after use."""
        frame = pl.DataFrame({f"x{index}": column for index, column in enumerate(self.columns)} | {"y": response})
        options = ModelOptions(self.family, intercept=False)
        with suppress(NoEstimateError):
            fit = analyse(frame, ReadOptions(), options, BootstrapOptions(resamples=2), engine, Notices()).fit
            if len(fit.finite) == len(self.coefficients):
                return fit
        raise NoEstimateError("A simulated data set is separated, so it has no estimate. Raise -n or lower -p.")
