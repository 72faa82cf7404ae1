"""The figures that R's `summary.glm` and `logLik` give for a fit."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.common.classes import structure
from srb_cli.common.errors import NoEstimateError
from srb_cli.design.blocks import Block
from srb_cli.design.data import Data
from srb_cli.glm.families import Family
from srb_cli.glm.fit import Fit
from srb_cli.glm.fitting import fit_model
from srb_cli.glm.model import Model
from srb_cli.glm.special import LARGEST_LOOKUP
from srb_cli.linalg.coded import CodedColumns
from srb_cli.linalg.matrix import Matrix


@structure
class Statistics:
    """NaN stands for a figure that does not exist."""

    deviance: float
    null_deviance: float
    log_likelihood: float
    aic: float
    dispersion: float
    bic: float
    rank: int
    deviance_explained: float
    within_r_squared: float

    def without_likelihood(self) -> "Statistics":
        """The same with NaN for the log-likelihood, the AIC and the BIC."""
        return replace(self, log_likelihood=math.nan, aic=math.nan, bic=math.nan)


def _saturated(family: Family, dispersion: float, block: Block) -> float:
    return family.saturated_log_likelihood(block, dispersion)


def _weights_by_count(size: int, block: Block) -> Array:
    counts = CodedColumns(np.rint(block.response).astype(np.uint16), size, None)
    return block.matrix.only(counts).transposed_times(block.weigh(np.ones(len(block.response))))


def _tally(fit: Fit) -> Block | None:
    """Small counts as a row for each value, with the weight of all rows that have it. None where it is no use."""
    size = round(fit.responses.greatest.value) + 1
    if not fit.model.family.counts or fit.responses.fractions or size > LARGEST_LOOKUP:
        return None
    if fit.model.family.estimates_dispersion and fit.responses.offset_range != (0, 0):
        return None
    weights = fit.data.null_design().total(partial(_weights_by_count, size))
    return Block(Matrix(True, np.empty((0, size)), []), np.arange(float(size)), weights, None, None, None, 0)


def _weighted_log_likelihood(model: Model, coefficients: Array, block: Block) -> float:
    rows = model.rows(block, block.predictor(coefficients))
    found = model.family.weighted_log_likelihood(block, rows.mean)
    return found - rows.clipped.further_deviance / 2 if rows.clipped else found


def _log_likelihood(fit: Fit, deviance: float, tally: Block | None) -> float:
    family, data = fit.model.family, fit.data
    if family.has_trials:
        if family.estimates_dispersion or not fit.responses.weighted_rows:
            return -deviance / 2 if family.binary and not family.estimates_dispersion else math.nan
        return data.total(partial(_weighted_log_likelihood, fit.model, fit.coefficients))
    scale = (
        family.likelihood_dispersion(deviance, data.observations, fit.responses.weight)
        if family.estimates_dispersion
        else 1
    )
    if not scale > 0:
        return math.nan
    saturated = partial(_saturated, family, scale)
    return (saturated(tally) if tally else data.null_design().total(saturated)) - deviance / scale / 2


def _deviance_at(model: Model, level: float, block: Block) -> float:
    if block.offset is None:
        return block.weighted_sum(model.family.deviance(block.response, model.link.inverse(np.full(1, level))))
    if swept := model.swept_rows(block._replace(matrix=Matrix(True, block.matrix.numbers[:0], [])), np.full(1, level)):
        return swept.deviance
    return model.deviance(block, model.rows(block, block.offset + level))


def _actual_and_expected(power: float, block: Block) -> tuple[float, float]:
    """The two sums whose ratio is exp(intercept) in the null model, under a log link with V(mu) = mu^power."""
    assert block.offset is not None
    actual = block.response if power == 1 else block.response * np.exp((1 - power) * block.offset)
    return block.weighted_sum(actual), block.weighted_sum(np.exp((2 - power) * block.offset))


def deviance_of_offset(data: Data, model: Model) -> float:
    """The deviance of the model with no coefficient, whose linear predictor is the offset."""
    return data.total(partial(_deviance_at, model, 0.0))


def _null_deviance(fit: Fit, tally: Block | None) -> float:
    data, model = fit.null_data, fit.model
    if not data.basis.size:
        return deviance_of_offset(data, model)
    if fit.responses.offset_range == (0, 0) and not fit.firth:
        mean = fit.responses.mean
        # Nearer the ends, the weight of the rarer outcome would be lost to rounding.
        if model.binary and 1e-6 < mean < 1 - 1e-6:
            return -2 * fit.responses.weight * (mean * math.log(mean) + (1 - mean) * math.log1p(-mean))
        deviance = partial(_deviance_at, model, model.link.at(mean))
        return deviance(tally) if tally and data.rows == fit.data.rows else data.total(deviance)
    if (power := model.family.variance_power) is not None and model.link.name == "log" and not fit.firth:
        actual, expected = data.total(partial(_actual_and_expected, power))
        if 0 < actual < math.inf and 0 < expected < math.inf:
            return data.total(partial(_deviance_at, model, math.log(actual / expected)))
    try:
        return fit_model(data, model, fit.responses, firth=fit.firth).solution.point.deviance
    except NoEstimateError:
        return math.nan


def _within_r_squared(fit: Fit) -> float:
    """Of a linear model with absorbed effects: the fraction of the demeaned response's squares that the slopes explain.

    The explained sum of squares is b' X'WX b, for the demeaned columns X.
    """
    if not (fit.model.linear and fit.absorbed_rank):
        return math.nan
    explained = float(np.sum(np.linalg.solve(fit.inverse_factor.transposed(), fit.solution.estimate) ** 2))
    return explained / (explained + max(fit.solution.point.deviance, 0.0) or math.nan)


def compute_statistics(fit: Fit, *, shape_estimated: bool) -> Statistics:
    """R's figures. AIC and BIC also count absorbed and separated parameters, the dispersion and a fitted theta."""
    family, point, data = fit.model.family, fit.solution.point, fit.data
    deviance, tally = max(point.deviance, 0.0), _tally(fit)
    log_likelihood = _log_likelihood(fit, deviance, tally)
    rank = data.basis.size + fit.absorbed_rank + fit.separated_levels + len(fit.recessions)
    parameters = (
        (rank if fit.edf is None else fit.edf + len(fit.recessions)) + family.estimates_dispersion + shape_estimated
    )
    dispersion = fit.pearson_dispersion if family.estimates_dispersion else 1.0
    aic, bic = (penalty * parameters - 2 * log_likelihood for penalty in (2, math.log(fit.null_data.observations)))
    null = _null_deviance(fit, tally)
    explained = 1 - deviance / null if null > 0 else math.nan
    if data.survey:
        # A survey's rows are no independent draws.
        log_likelihood = aic = bic = math.nan
    return Statistics(deviance, null, log_likelihood, aic, dispersion, bic, rank, explained, _within_r_squared(fit))
