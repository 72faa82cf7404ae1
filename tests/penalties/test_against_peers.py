"""Real tables beside mgcv 1.9 and glmnet. peers.R made the figures."""

import json
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import srb_cli
from tests.support import SAMPLES, column

PEERS = json.loads(Path(__file__).with_name("peers.json").read_text())
ROW = pl.int_range(1, 4001)
HEALTH = pl.read_parquet(SAMPLES / "randhie.parquet").head(4000)
HEALTH = HEALTH.with_columns(part=ROW % 4, any=1 * (pl.col("mdvis") > 0), size=1 + ROW % 3, rest=3 - ROW % 3)
FLIGHTS = pl.read_parquet(SAMPLES / "flights.parquet").head(5000).drop_nulls(["late", "hour", "distance", "carrier"])
SMOOTHED = {
    "linear": (HEALTH, "mdvis ~ s(disea) + s(lpi, k = 6) + idp", "idp", {"weights": "size"}),
    "poisson": (HEALTH, "mdvis ~ s(disea) + idp", "idp", {"exposure": "size"}),
    "logistic": (FLIGHTS, "late ~ s(hour) + distance + (1 | carrier)", "distance", {}),
}
PREDICTORS = "lncoins,idp,lpi,fmde,physlm,disea,hlthg,hlthf,hlthp"
VALIDATED = {
    "lasso": {"response": "any", "family": "logistic"},
    "elastic-net": {"response": "mdvis", "family": "poisson", "alpha": 0.3, "exposure": "size", "weights": "rest"},
}


@pytest.mark.parametrize("family", SMOOTHED)
def test_smooths_and_random_intercepts_are_mgcvs(family):
    (table, formula, term, options), theirs = SMOOTHED[family], PEERS[family]
    result = srb_cli.fit(table, formula=formula, family=family, errors="model", **options)
    assert_allclose(result.coefficient(term).estimate, theirs["estimate"], 0, 2e-3 * theirs["std_error"][0])
    assert_allclose(result.coefficient(term).std_error, theirs["std_error"], 1e-3)
    assert_allclose(result.model.deviance, theirs["deviance"], 1e-5)
    assert_allclose([each.edf for each in result.smooths], theirs["edf"], 0, 0.01)
    assert_allclose([each.std_dev for each in result.smooths if each.std_dev], theirs["std_dev"], 2e-3)
    low, mean, high = srb_cli.predict(result, table.head(5)).select("ci_low", "prediction", "ci_high").to_numpy().T
    link = {"linear": lambda each: each, "poisson": np.log, "logistic": lambda each: np.log(each / (1 - each))}[family]
    assert_allclose(mean, theirs["fitted"], 1e-3)
    assert_allclose((link(high) - link(low)) / 2 / 1.96, theirs["fitted_error"], 3e-3)


@pytest.mark.parametrize("penalty", VALIDATED)
def test_the_cross_validated_path_is_glmnets(penalty):
    options, theirs = VALIDATED[penalty] | {"standardize": "all", "strength": "1se"}, PEERS[penalty]
    result = srb_cli.fit(HEALTH, predictors=PREDICTORS, penalty=penalty, cv="part", **options)
    path = pl.DataFrame(result.to_dict()["penalty"]["path"][1:20])
    assert_allclose(path["lambda"], theirs["lambda"], 1e-5)
    assert path["nonzero"].to_list() == theirs["nonzero"]
    # glmnet standardizes within each training set, and srb once.
    assert_allclose(path["cv_deviance"], theirs["cv_deviance"], 0, 0.03 * min(theirs["cv_std_error"]))
    assert_allclose(path["cv_std_error"], theirs["cv_std_error"], 0.05)
    assert_allclose(result.penalty.strength, theirs["lambda_1se"], 1e-5)
    assert_allclose(column(result), theirs["estimates"], 1e-4, 1e-6)
