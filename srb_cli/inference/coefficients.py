"""The coefficient table, and the replicates that go with it."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from srb_cli.common.arrays import Array, row_lengths
from srb_cli.glm.fit import Fit
from srb_cli.inference.intervals import Intervals
from srb_cli.inference.roots import Sampled
from srb_cli.inference.small_sample.student import MANY_DF, two_sided
from srb_cli.inference.uncertainty import Margins, Uncertainty
from srb_cli.results.fit import Coefficient


def stretched(sampled: Sampled, uncertainty: Uncertainty, errors: Array) -> Sampled:
    """The replicates with each term's stretched to its standard error, where guarding or CR2 has changed that."""
    first, drawn = uncertainty.covariances[0], sampled.analytic_errors
    if uncertainty.literal:
        return sampled
    # A pooled error differs from its replicates' only by which estimate of the one variance it takes.
    own = math.sqrt(first.scale) * row_lengths(first.factor) if first.meat is None else drawn
    changed = (np.abs(errors - own) > 1e-9 * own) & (drawn > 0)
    if not changed.any():
        return sampled
    stretches = np.divide(errors, drawn, out=np.ones(len(errors)), where=changed)[:, None]
    return replace(
        sampled, deviations=sampled.deviations * stretches, covariance_factor=sampled.covariance_factor * stretches
    )


def reported_df(uncertainty: Uncertainty, margins: Margins) -> Array:
    """The `df` field: NaN where they are infinite, and where Satterthwaite's are so many that they are only rough."""
    rough = uncertainty.covariances[0].meat is not None and uncertainty.small_sample is not None
    return np.where(margins.df < (MANY_DF if rough else np.inf), margins.df, np.nan)


def coefficient_table(
    fit: Fit,
    sampled: Sampled,
    uncertainty: Uncertainty,
    intervals: Intervals,
    dispersion: float,
    exp: bool,
    pruned_terms: list[int],
) -> list[Coefficient]:
    """A row for each layout column that was not pruned. `fit` has the expected information, as R's errors do."""
    basis, margins, (first, *others) = fit.data.basis, intervals.margins, uncertainty.covariances
    model_errors = row_lengths(fit.whitened_terms)
    columns = {
        "estimate": sampled.estimates,
        "std_error": intervals.errors,
        "ci_low": intervals.low,
        "ci_high": intervals.high,
        "p_value": intervals.p_values,
        "analytic_std_error": sampled.analytic_errors,
        "model_std_error": math.sqrt(dispersion) * model_errors,
        "analytic_p_value": two_sided(margins.wald_scores(sampled.estimates)),
        "df": reported_df(uncertainty, margins),
        "replicate_std_error": sampled.deviations.std(axis=1, ddof=1) + 0 * margins.errors,
    }
    with np.errstate(all="ignore"):
        if first.meat is None and others:
            columns["guard_ratio"] = margins.errors / (math.sqrt(first.scale) * model_errors)
        if exp:
            columns |= {f"exp_{name}": np.exp(columns[name]) for name in ("estimate", "ci_low", "ci_high")}
    rows: list[dict[str, Any]] = [
        {name: None if math.isnan(value) else value for name, value in zip(columns, row, strict=True)}
        | {"interval": method}
        for row, method in zip(np.array(list(columns.values())).T.tolist(), margins.methods, strict=True)
    ]
    numbers, aliased = dict(zip(basis.columns[fit.finite].tolist(), rows, strict=True)), set(fit.aliased)
    return [
        Coefficient(name, "ok", **numbers[column])
        if column in numbers
        else Coefficient(name, "aliased" if column in aliased else "separated")
        for column, name in enumerate(basis.layout.names)
        if basis.layout.terms[column] not in pruned_terms and (column or not basis.layout.predictors.absorbed)
    ]
