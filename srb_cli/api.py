"""`srb_cli.fit`, with a typed keyword for each option."""

import os
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Unpack

from srb_cli.common.options.declaration import Names
from srb_cli.common.options.keywords import TableKeywords, all_arguments
from srb_cli.report.presentation import plotted
from srb_cli.runs.fit import run_fit
from srb_cli.runs.result import Result


def fit(
    data: object,
    *,
    family: str = "linear",
    link: str | None = None,
    power: float | None = None,
    theta: float | None = None,
    absorb: Names = (),
    firth: bool = False,
    response: str | None = None,
    predictors: Names = (),
    exclude: Names = (),
    categorical: Names = (),
    reference: Mapping[str, str] | None = None,
    base: str = "first",
    event: str | float | None = None,
    formula: str | None = None,
    intercept: bool = True,
    weights: str | None = None,
    trials: str | None = None,
    counts: str | None = None,
    offset: Names = (),
    exposure: str | None = None,
    max_vif: float | None = None,
    penalty: str | None = None,
    alpha: float | None = None,
    strength: float | str | None = None,
    cv: int | str | None = None,
    standardize: str | None = None,
    unpenalized: Names = (),
    method: str = "srb",
    fold: str = "calibrated",
    pool: str | None = None,
    gamma: float | None = None,
    subsample_size: int | None = None,
    time_gain: float | None = None,
    errors: str | None = None,
    robust: bool = False,
    cluster: Names = (),
    sampling_weights: str | None = None,
    strata: str | None = None,
    resamples: int = 1000,
    seed: int = 0,
    roots: Names | None = None,
    quantiles: float | Sequence[float] = 0.95,
    level: float = 0.95,
    simultaneous: bool = False,
    exp: bool = False,
    estimates: Names = (),
    tests: Names = (),
    anova: bool = False,
    holdout: float | None = None,
    show: Names = (),
    verbose: bool = False,
    plot: str | os.PathLike[str] | None = None,
    **keywords: Unpack[TableKeywords],
) -> Result:
    """Fit a generalized linear model and bootstrap it.

    `data` is a path, a glob, a folder, a list of these, or a polars, pandas or Arrow data frame.

    Raises InputError if the call or the data is wrong, and NoEstimateError if the model has no estimate.
    """
    return plotted(partial(run_fit, data), all_arguments("fit", locals()))
