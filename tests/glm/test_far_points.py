"""One wild value in a large table, against the exact likelihood. R and statsmodels clip it, so they cannot judge."""

import numpy as np
import polars as pl
import pytest
from scipy.special import expit, log_expit, log_ndtr

import srb_cli
from srb_cli.design.data import Data
from tests.support import column, warning_codes

ROWS, FAR_ROW = 100_000, 777


def log_likelihoods(link, predictor, response):
    if link == "log":
        return response * predictor - np.exp(predictor)
    if link == "cloglog":
        hazard = np.exp(predictor.clip(-30, 100))
        return np.where(response, np.log(-np.expm1(-hazard)) + np.minimum(predictor + 30, 0), -hazard)
    return {"logit": log_expit, "probit": log_ndtr}[link]((2 * response - 1) * predictor)


def table(link, value, outcome):
    random = np.random.default_rng(1)
    x, z = random.normal(size=(2, ROWS))
    predictor = 0.5 * x + 0.2 * z - 0.3
    if link == "log":
        y = random.poisson(np.exp(predictor))
    else:
        y = (random.random(ROWS) < np.exp(log_likelihoods(link, predictor, 1))).astype(int)
    x[FAR_ROW], y[FAR_ROW] = value, outcome
    return pl.DataFrame({"x": x, "z": z, "y": y}), np.column_stack([np.ones(ROWS), x, z]), y


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog", "log"])
@pytest.mark.parametrize(("value", "outcome"), [(60, 0), (300, 0), (-1500, 1), (9999, 0), (-30_000, 1), (99_999, 1)])
def test_the_exact_optimum_is_reached_in_few_passes(monkeypatch, link, value, outcome):
    frame, matrix, response = table(link, value, outcome)
    rows_seen, total = [], Data.total

    def counting(data, function):
        rows_seen.append(data.rows)
        assert sum(rows_seen) < 40 * ROWS
        return total(data, function)

    monkeypatch.setattr(Data, "total", counting)
    result = srb_cli.fit(frame, family="poisson" if link == "log" else "binomial", link=link, resamples=2)
    predictor, step = matrix @ column(result), 1e-5
    slopes = log_likelihoods(link, predictor + step, response) - log_likelihoods(link, predictor - step, response)
    np.testing.assert_allclose(matrix.T @ slopes / (2 * step) * column(result, "model_std_error"), 0, 0, 1e-4)
    saturated = log_likelihoods(link, np.log(response + 1e-300), response).sum() if link == "log" else 0
    deviance = 2 * (saturated - log_likelihoods(link, predictor, response).sum())
    assert result.model.deviance == pytest.approx(deviance, 1e-10)


def test_the_likelihood_with_weights():
    frame, matrix, response = table("probit", 300, 0)
    result = srb_cli.fit(frame.with_columns(w=2), family="probit", response="y", weights="w", resamples=2)
    expected = 2 * log_likelihoods("probit", matrix @ column(result), response).sum()
    assert result.model.log_likelihood == pytest.approx(expected, 1e-10)


@pytest.mark.parametrize("value", [100, 1500])
def test_robust_errors_survive_a_row_that_the_model_rules_out(value):
    frame, matrix, response = table("logit", value, 0)
    result = srb_cli.fit(frame, family="logistic", robust=True, resamples=200)
    mean = expit(matrix @ column(result))
    weights = mean * (1 - mean)
    influences = matrix @ np.linalg.inv((matrix.T * weights) @ matrix)
    leverages = weights * (influences * matrix).sum(axis=1)
    expected = np.linalg.norm(influences.T * (response - mean) / np.sqrt(1 - leverages), axis=1)
    np.testing.assert_allclose(column(result, "analytic_std_error"), expected, 1e-6)
    parts = (influences * matrix).sum(axis=1) * (response - mean) ** 2 / (1 - leverages)
    assert warning_codes(result) == ["dominant_residual"] * int(parts.max() > parts.sum() / 2)
