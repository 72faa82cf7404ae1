import numpy as np
import polars as pl
import pytest

import srb_cli
from tests.r_reference import differences
from tests.random_models import random_model, verdict
from tests.support import SAMPLES, column, mixed_table

PLAIN = {"predictors": "a,b,region"}
MODELS = {
    "glm(real ~ a + b + region, gaussian": {"response": "real", **PLAIN},
    "glm(real ~ 0 + a + b + region, gaussian": {"response": "real", "intercept": False, **PLAIN},
    "glm(real ~ 0 + a + b, gaussian": {"response": "real", "intercept": False, "predictors": "a,b"},
    "glm(real ~ a, gaussian, weights = years, offset = b": {"formula": "real ~ a", "weights": "years", "offset": "b"},
    "glm(binary ~ a + b + region, binomial": {"response": "binary", "family": "logistic", **PLAIN},
    "glm(binary ~ a + b + region, binomial('probit')": {"response": "binary", "family": "probit", **PLAIN},
    "glm(binary ~ 0 + a, binomial": {"formula": "binary ~ a - 1", "family": "logistic"},
    "glm(binary ~ a, binomial, weights = weight": {"formula": "binary ~ a", "family": "logistic", "weights": "weight"},
    "glm(binary ~ a, binomial, subset = b > 3 & kind == 'p'": {
        "formula": "binary ~ a", "family": "logistic", "where": "b > 3 AND kind = 'p'",
    },
    "glm(I(region == 'north') ~ a, binomial": {"formula": "region ~ a", "family": "logistic", "event": "north"},
    "glm(cbind(events, trials - events) ~ a, binomial, weights = weight": {
        "formula": "events ~ a", "family": "binomial", "trials": "trials", "weights": "weight",
    },
    "glm(events / trials ~ a, binomial, weights = trials": {
        "formula": "I(events / trials) ~ a", "family": "binomial", "weights": "trials",
    },
    "glm(count ~ a + offset(log(years)), poisson": {"formula": "count ~ a", "family": "poisson", "exposure": "years"},
    "glm(count ~ 0 + a + offset(years), poisson": {"formula": "count ~ 0 + a", "family": "poisson", "offset": "years"},
    "glm(count ~ factor(month), poisson": {
        "response": "count", "predictors": "month", "categorical": "month", "family": "poisson",
    },
    "glm(count ~ 1, poisson": {"formula": "count ~ 1", "family": "poisson"},
    "glm.nb(count ~ a + b + region": {"response": "count", "family": "negative-binomial", **PLAIN},
    "glm(positive ~ a + b + region, Gamma": {"response": "positive", "family": "gamma", **PLAIN},
    "glm(positive ~ a, inverse.gaussian('log')": {
        "formula": "positive ~ a", "family": "inverse-gaussian", "link": "log",
    },
    "glm(count ~ a, tweedie(1.5, 0)": {"formula": "count ~ a", "family": "tweedie", "power": 1.5},
}  # fmt: skip
FORMULAS = [
    "real ~ a * b", "real ~ a * region", "real ~ region * kind", "real ~ region:kind", "real ~ a:region",
    "real ~ a * region * kind", "real ~ (a + b + kind)^2", "real ~ region / a", "real ~ kind + a %in% kind",
    "real ~ a * region - a", "real ~ 0 + region * kind", "real ~ a:b:kind + b", "real ~ factor(month) * kind",
    "real ~ log(b) + log1p(b) + exp(a / 3) + abs(a - 3)", "sqrt(positive) ~ a + I(a^2) + I(a > 3)",
    "real ~ region:a + a", "real ~ a + offset(b / 2)", "real ~ I(region == 'west') * a",
]  # fmt: skip
MODELS |= {f"glm({formula}, gaussian": {"formula": formula} for formula in FORMULAS}


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    path = tmp_path_factory.mktemp("r") / "table.csv"
    mixed_table().with_columns(pl.when(pl.col("firm") > 0).then("a")).write_csv(path)
    return path


@pytest.fixture(scope="module")
def answers(fit_in_r, path):
    return dict(
        zip(MODELS, fit_in_r([{"path": path, "call": f"{call}, data = table)"} for call in MODELS]), strict=True)
    )


@pytest.mark.parametrize("call", MODELS)
def test_every_figure_is_that_of_r(call, path, answers):
    answer = answers[call] | {"terms": [name.replace('"', "'") for name in answers[call]["terms"]]}
    assert differences(srb_cli.fit(path, resamples=2, **MODELS[call]), answer) == []


def test_a_given_theta(fit_in_r, path):
    call, errors = "glm(count ~ a, negative.binomial(2), table)", "sqrt(diag(vcov(fit, dispersion = 1)))"
    (answer,) = fit_in_r([{"path": path, "call": call, "extra": errors}])
    result = srb_cli.fit(path, formula="count ~ a", family="negative-binomial", theta=2)
    np.testing.assert_allclose(column(result), answer["estimate"], 1e-7)
    np.testing.assert_allclose(column(result, "model_std_error"), answer["extra"], 1e-6)
    assert result.model.aic == pytest.approx(answer["aic"])


def test_the_flights(fit_in_r):
    path = SAMPLES / "flights.csv"
    (answer,) = fit_in_r([{"path": path, "call": "glm(late ~ hour + distance + carrier + origin, binomial, table)"}])
    assert differences(srb_cli.fit(path, family="logistic"), answer) == []


def test_random_models(fit_in_r, tmp_path):
    cases = [random_model(seed, tmp_path) for seed in range(42)]
    verdicts = list(map(verdict, cases, fit_in_r(cases)))
    assert [each for each in verdicts if each.startswith("UNEXPLAINED")] == []
    assert verdicts.count("the same") > 30


@pytest.mark.parametrize("method", [{"method": "rb"}, {"subsample_size": 25}])
def test_robust_and_clustered_errors_are_those_of_sandwich(fit_in_r, path, method):
    calls = [call for call in MODELS if "~ a + b + region" in call or "weights" in call]
    covariances = {
        "robust": "vcovHC(fit, type = 'HC2')",
        "cluster": "vcovCL(fit, table[names(fit$y), 'firm'], type = 'HC0', cadjust = TRUE)",
    }
    pairs = [(call, errors) for call in calls for errors in covariances]
    cases = [
        {"path": path, "call": f"{call}, data = table)", "extra": f"sqrt(diag({covariances[errors]}))"}
        for call, errors in pairs
    ]
    for (call, errors), answer in zip(pairs, fit_in_r(cases), strict=True):
        flag = {"errors": "hc2"} if errors == "robust" else {"errors": "hc0", "cluster": "firm"}
        result = srb_cli.fit(path, resamples=4000, **MODELS[call], **flag, **method)
        np.testing.assert_allclose(column(result, "analytic_std_error"), answer["extra"], 1e-6, err_msg=call)
        np.testing.assert_allclose(column(result, "replicate_std_error"), answer["extra"], 0.05, err_msg=call)
