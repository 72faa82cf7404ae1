"""The figures that R's `summary.glm` and `logLik` give for a fit."""

import math
from functools import partial

import numpy as np

from srb_cli.arrays import Array
from srb_cli.classes import structure
from srb_cli.design.blocks import Block
from srb_cli.errors import NoEstimateError
from srb_cli.glm.fitting import Fit, fit_model
from srb_cli.glm.model import Model


@structure
class Statistics:
    """NaN stands for a figure that does not exist."""

    deviance: float
    null_deviance: float
    log_likelihood: float
    aic: float
    dispersion: float


def _log_likelihood(model: Model, coefficients: Array, dispersion: float, block: Block) -> float:
    return model.family.log_likelihood(block, model.link.inverse(block.predictor(coefficients)), dispersion)


def _deviance_at(model: Model, level: float, block: Block) -> float:
    predictor = np.full(1, level) if block.offset is None else block.offset + level
    return block.weighted_sum(model.family.deviance(block.response, model.link.inverse(predictor)))


def _null_deviance(fit: Fit) -> float:
    data, model = fit.null_data, fit.model
    if not data.basis.size:
        return data.total(partial(_deviance_at, model, 0.0))
    if fit.outline.offset_range == (0, 0):
        return data.total(partial(_deviance_at, model, model.link.at(fit.outline.mean)))
    try:
        return fit_model(data, model, fit.outline).solution.point.deviance
    except NoEstimateError:
        return math.nan


def compute_statistics(fit: Fit, *, shape_estimated: bool) -> Statistics:
    family, point, data = fit.model.family, fit.solution.point, fit.data
    assert point.detail is not None
    deviance = max(point.deviance, 0.0)
    scale = family.likelihood_dispersion(deviance, data.rows, fit.outline.weight)
    if fit.model.binary and not fit.outline.weighted_rows:
        log_likelihood = -deviance / 2
    elif scale > 0 or not family.estimates_dispersion:
        log_likelihood = data.total(partial(_log_likelihood, fit.model, fit.coefficients, scale))
    else:
        log_likelihood = math.nan
    parameters = data.basis.size + len(fit.rays) + family.estimates_dispersion + shape_estimated
    dispersion = point.detail.pearson / (data.rows - data.basis.size) if family.estimates_dispersion else 1.0
    return Statistics(deviance, _null_deviance(fit), log_likelihood, 2 * (parameters - log_likelihood), dispersion)
