import numpy as np
import pytest

import srb_cli
from tests.dense import DenseFit, design
from tests.support import column, mixed_table, warning_codes

TABLE = mixed_table()
DENSE = DenseFit(design(TABLE, ["a", "b", "region"]), TABLE["count"], "poisson")


def fit(**options):
    return srb_cli.fit(TABLE, formula="count ~ a + b + region", family="poisson", **options)


@pytest.mark.parametrize(
    ("expression", "function"),
    [
        ("exp(10 * a)", lambda beta: np.exp(10 * beta[1])),
        ("exp(Intercept)", lambda beta: np.exp(beta[0])),
        ("b / a", lambda beta: beta[2] / beta[1]),
        ("region[west] - `region[north]`", lambda beta: beta[4] - beta[3]),
        ("plogis((Intercept) + 3 * a) ^ 2", lambda beta: (1 + np.exp(-beta[0] - 3 * beta[1])) ** -2),
    ],
)
def test_an_interval_for_a_function(expression, function):
    result = fit(method="rb", estimates=expression, level=0.9)
    (found,), reflected = result.estimates, function((2 * column(result) - result.replicates).T)
    assert found.estimate == pytest.approx(function(DENSE.estimates))
    assert [found.ci_low, found.ci_high] == pytest.approx(np.quantile(reflected, [0.05, 0.95]))
    assert found.std_error == pytest.approx(reflected.std(ddof=1))


@pytest.mark.parametrize(
    ("hypothesis", "rows", "targets"),
    [
        ("a = 0.2", [[0, 1, 0, 0, 0]], [0.2]),
        ("a = -4 * b, region[north] = 0.1", [[0, 1, 4, 0, 0], [0, 0, 0, 1, 0]], [0, 0.1]),
        ("region", [[0, 0, 0, 1, 0], [0, 0, 0, 0, 1]], [0, 0]),
        ("a = b, 2 * a = 2 * b", [[0, 1, -1, 0, 0]], [0]),
    ],
)
def test_a_joint_test(hypothesis, rows, targets):
    result, rows = fit(method="rb", tests=hypothesis), np.array(rows)
    weights = np.linalg.inv(DENSE.pool.var() * rows @ DENSE.inverse @ rows.T)
    gap, moved = rows @ DENSE.estimates - targets, (result.replicates - DENSE.estimates) @ rows.T
    statistic, null = gap @ weights @ gap, np.einsum("ij,jk,ik->i", moved, weights, moved)
    (found,) = result.tests
    assert (found.constraints, found.statistic) == (len(rows), pytest.approx(statistic, 1e-5))
    assert found.critical_value == pytest.approx(np.quantile(null, 0.95), 1e-5)
    beyond = np.interp(statistic, np.sort(null), np.linspace(1, 0, 1000))
    assert found.p_value == pytest.approx(max(beyond, 1 / 1001), 1e-4)


@pytest.mark.parametrize("square", ["I(a**2)", "I(a^2)", "I( a ** 2 )", "`I(a ^ 2)`"])
def test_a_term_is_known_in_any_spelling(square):
    formula, questions = "real ~ a + I(a^2) + log(b + 1) + C(month)", [f"-a / (2 * {square})", "log(b + 1)"]
    result = srb_cli.fit(TABLE, formula=formula, estimates=questions, tests=[square, "C(month)"])
    estimates = column(result)
    assert [each.estimate for each in result.estimates] == pytest.approx(
        [-estimates[1] / 2 / estimates[2], estimates[3]]
    )
    assert [each.constraints for each in result.tests] == [1, 3]


def test_simultaneous_intervals_and_ratios():
    result = fit(method="rb", simultaneous=True, exp=True)
    errors = DENSE.pooled_errors
    margin = np.quantile(np.abs((result.replicates - DENSE.estimates) / errors).max(axis=1), 0.95) * errors
    np.testing.assert_allclose(column(result, "ci_high"), DENSE.estimates + margin, 1e-6)
    np.testing.assert_allclose(column(result, "exp_ci_low"), np.exp(DENSE.estimates - margin), 1e-6)


def test_the_monte_carlo_error_is_the_spread_between_seeds():
    roots = [fit(seed=seed, resamples=400).roots[0] for seed in range(200)]
    spread = np.std([root.quantile for root in roots])
    assert np.mean([root.mc_error for root in roots]) == pytest.approx(spread, 0.15)


def test_too_few_resamples_name_enough():
    assert "-R 5000 " in fit(quantiles=0.999).warnings[0].message
    assert fit(quantiles=0.999, resamples=5000).warnings == []


def test_doubtful_functions_are_warned_of():
    near = DENSE.estimates[1] - 0.001
    result = fit(estimates=[f"sqrt(a - {near})", f"1 / (a - {near})"])
    assert warning_codes(result) == ["undefined_estimate", "unstable_ratio"]
    assert result.estimates[0].ci_low is None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tests": "a * b = 0"}, "not linear"),
        ({"tests": "a = 1, a = 2"}, "contradict"),
        ({"estimates": "exp(region)"}, "has several columns"),
        ({"estimates": "I(a * b)"}, "is no term"),
        ({"tests": "region[east] = region[west]"}, "reference level"),
        ({"estimates": "aa + 1"}, "Did you mean 'a'"),
        ({"estimates": "__import__('os').getcwd()"}, "--estimate"),
    ],
)
def test_a_bad_question(options, message):
    with pytest.raises(srb_cli.InputError, match=message):
        fit(**options)


def test_a_monotone_function_of_one_term_has_that_terms_interval_at_any_seed():
    for seed in range(3):
        result = fit(estimates="exp(10 * a)", seed=seed)
        (found,), term = result.estimates, result.coefficients[1]
        assert [found.ci_low, found.ci_high] == pytest.approx(np.exp([10 * term.ci_low, 10 * term.ci_high]), 1e-4)
        assert found.std_error == pytest.approx(10 * found.estimate * term.std_error)
