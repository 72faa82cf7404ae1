"""Replicates against the paper's equations with J written out. Only the random numbers are taken from srb."""

import numpy as np
import pytest

import srb_cli
from srb_cli.bootstrap.draws import fold_signs
from tests.dense import DenseFit, design, power, repeater
from tests.support import column, mixed_table

ROWS, RESAMPLES, SEED = 240, 200, 7
LEVELS = np.linspace(0, 1, RESAMPLES)
NAMES = ["a", "b", "region"]
RESPONSES = {"linear": "real", "logistic": "binary", "probit": "binary", "poisson": "count"}
TABLE = mixed_table(ROWS)
pytestmark = pytest.mark.parametrize("family", RESPONSES)


def both_fits(family, slots, **options):
    options = {"subsample_size": slots} | options
    result = srb_cli.fit(
        TABLE, family=family, response=RESPONSES[family], predictors=NAMES, resamples=RESAMPLES, seed=SEED,
        roots=["l2", "max", "max-t", "pivot"], quantiles=[0.5, 0.9], errors="pooled", **options,
    )  # fmt: skip
    dense = DenseFit(design(TABLE, NAMES), TABLE[RESPONSES[family]], family, result.bootstrap.pool)
    single = slots == ROWS or result.bootstrap.fold == "paper"
    return result, dense, (dense.draws if single else dense.summed_draws)(SEED, slots, RESAMPLES)


def assert_reports(result, dense, operator, draws, pivots):
    deviations = operator.T @ draws
    errors = dense.pool.std() * np.linalg.norm(operator, axis=0)
    np.testing.assert_allclose(result.replicates, dense.estimates + deviations.T, 0, 1e-7)
    low, high = np.quantile(dense.estimates - deviations.T, [0.025, 0.975], axis=0)
    expected = {
        "std_error": deviations.std(axis=1, ddof=1),
        "analytic_std_error": errors,
        "ci_low": low,
        "ci_high": high,
        "p_value": (1 + (np.abs(deviations.T) >= np.abs(dense.estimates)).sum(axis=0)) / (RESAMPLES + 1),
    }
    # The level at which the interval would end at 0.
    shares = np.array(list(map(np.interp, dense.estimates, np.sort(deviations), [LEVELS] * len(errors))))
    dual = np.maximum(2 * np.minimum(shares, 1 - shares), 1 / (RESAMPLES + 1))
    agrees = (expected["p_value"] < 0.05) == (dual < 0.05)
    expected["p_value"] = np.where(agrees & (result.bootstrap.fold == "paper"), expected["p_value"], dual)
    expected["replicate_std_error"] = expected["std_error"]
    if result.bootstrap.fold == "calibrated":
        # Its intervals are the replicates' limit, which test_errors.py judges.
        expected = {field: expected[field] for field in ("analytic_std_error", "replicate_std_error")}
    # The intervals of thin terms are judged in test_support.py.
    plain = np.array([each.interval == "bootstrap" for each in result.coefficients])
    assert plain.all() if result.bootstrap.fold == "paper" else plain.sum() >= 3
    for field, values in expected.items():
        judged, tolerance = plain | field.endswith("std_error"), 1e-6 if field == "p_value" else 1e-7
        np.testing.assert_allclose(column(result, field)[judged], values[judged], 0, tolerance, err_msg=field)
    roots = {
        "l2": np.linalg.norm(deviations, axis=0),
        "max": np.abs(deviations).max(axis=0),
        "max-t": np.abs(deviations.T / errors).max(axis=1),
        "pivot": pivots,
    }
    assert len(result.roots) == 8
    for root in result.roots[: 6 if pivots is None else 8]:
        assert root.quantile == pytest.approx(np.quantile(roots[root.root], root.level), 1e-6), root


@pytest.mark.parametrize("slots", [60, 53, ROWS])
def test_the_paper_fold(family, slots):
    result, dense, draws = both_fits(family, slots, fold="paper")
    repeat = repeater(slots, ROWS)
    fold = repeat @ dense.scaled
    deviations = dense.inverse @ dense.scaled.T @ repeat.T @ draws
    sigma_star = (repeat.T @ draws - dense.scaled @ deviations).std(axis=0)
    pivots = np.linalg.norm(power(fold.T @ fold, -0.5) @ dense.information @ deviations, axis=0)
    assert_reports(result, dense, fold @ dense.inverse, draws, pivots / sigma_star if family == "linear" else pivots)
    assert result.bootstrap.sigma_star.mean == pytest.approx(sigma_star.mean(), 1e-7)


@pytest.mark.parametrize("slots", [60, 53])
def test_the_calibrated_fold(family, slots):
    result, dense, draws = both_fits(family, slots)
    repeat = repeater(slots, ROWS) * fold_signs((SEED,), 0, ROWS)
    operator = dense.calibrated_operator(repeat @ dense.scaled)
    pivots = np.linalg.norm(power(dense.information, 0.5) @ operator.T @ draws, axis=0)
    # A linear model's pivot is over sigma*, which test_summed_draws.py judges.
    assert_reports(result, dense, operator, draws, None if family == "linear" else pivots)


@pytest.mark.parametrize("fold", ["paper", "calibrated"])
def test_a_subsample_of_all_rows_is_the_classical_bootstrap(family, fold):
    classical, dense, draws = both_fits(family, ROWS, method="rb", subsample_size=None)
    np.testing.assert_allclose(classical.replicates, dense.estimates + draws.T @ dense.scaled @ dense.inverse, 0, 1e-7)
    whole = both_fits(family, ROWS, fold=fold, pool="weighted")[0]
    np.testing.assert_allclose(whole.replicates, classical.replicates, 0, 1e-13)
