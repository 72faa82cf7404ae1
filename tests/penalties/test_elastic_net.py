"""Ridge, lasso and elastic net, held to the conditions for their optimum and to refits of each fold."""

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import srb_cli
from srb_cli.penalties.elastic_net import ElasticNet
from tests.support import column, mixed_table, terms

TABLE = mixed_table(300).with_columns(part=pl.int_range(300) % 3)
X = np.column_stack(
    [np.ones(300), TABLE["a"], TABLE["b"], *(TABLE["region"] == each for each in ("east", "north", "west"))]
)
# For each family under its log or logit link: the response, and the score of a row from its response and mean.
FAMILIES = {
    "linear": ("real", lambda y, mean, _: y - mean),
    "logistic": ("binary", lambda y, mean, _: y - mean),
    "quasipoisson": ("count", lambda y, mean, _: y - mean),
    "gamma": ("positive", lambda y, mean, _: y / mean - 1),
    "inverse-gaussian": ("positive", lambda y, mean, _: (y - mean) / mean**2),
    "tweedie": ("count", lambda y, mean, _: (y - mean) / mean**0.5),
    "negative-binomial": ("count", lambda y, mean, theta: (y - mean) / (1 + mean / theta)),
}


def assert_optimal(slopes, estimates, strength, alpha, tolerance=1e-6):
    """The Karush-Kuhn-Tucker conditions, for standardized coefficients."""
    rest = slopes - strength * (1 - alpha) * estimates
    assert_allclose(rest[estimates != 0], strength * alpha * np.sign(estimates[estimates != 0]), 0, tolerance)
    assert (np.abs(rest[estimates == 0]) <= strength * alpha + tolerance).all()


@pytest.mark.parametrize(("penalty", "alpha"), [("ridge", 0), ("elastic-net", 0.5), ("lasso", 1)])
@pytest.mark.parametrize("family", FAMILIES)
def test_the_estimates_minimize_glmnets_objective(family, penalty, alpha):
    (response, score), logged = FAMILIES[family], family not in ("linear", "logistic")
    options = {"link": "log"} if logged else {}
    options |= {"power": 1.5} if family == "tweedie" else {}
    formula = f"{response} ~ a + b + region + offset(years / 9)"
    result = srb_cli.fit(
        TABLE, formula=formula, family=family, weights="weight", penalty=penalty, strength=0.02, **options
    )
    estimates, weights = column(result), TABLE["weight"].to_numpy() / TABLE["weight"].sum()
    predictor = X @ estimates + TABLE["years"].to_numpy() / 9
    mean = np.exp(predictor) if logged else predictor if family == "linear" else 1 / (1 + np.exp(-predictor))
    slopes = X.T @ (weights * score(TABLE[response].to_numpy(), mean, result.model.theta))
    scales = np.append(np.sqrt(np.cov(X[:, 1:3].T, aweights=weights, ddof=0).diagonal()), [1, 1, 1])
    assert abs(slopes[0]) < 1e-6
    assert_optimal(slopes[1:] / scales, estimates[1:] * scales, 0.02, alpha, 3e-6)


@given(st.integers(0, 10**6), st.sampled_from([0.3, 1.0]), st.floats(-4, 0))
def test_the_working_model_is_solved_whatever_its_rank(seed, alpha, exponent):
    random = np.random.default_rng(seed)
    columns = random.normal(size=(random.integers(2, 30), 12)) @ random.integers(-1, 2, (12, 25))
    gram, right, strength = columns.T @ columns, columns.T @ random.normal(size=len(columns)), 10**exponent
    penalty = ElasticNet(np.full(25, strength * (1 - alpha)), np.full(25, strength * alpha))
    found = penalty.minimize(gram, right, np.zeros(25))
    assert_optimal(right - gram @ found, found, strength, alpha)


@pytest.mark.parametrize("errors", ["model", "hc0", "guarded", "cluster"])
def test_a_ridge_has_the_bayesian_covariance(errors):
    options = {"cluster": "firm"} if errors == "cluster" else {"errors": errors}
    result = srb_cli.fit(
        TABLE,
        formula="real ~ a + b + region",
        penalty="ridge",
        strength=0.3,
        standardize="none",
        resamples=4000,
        **options,
    )
    penalty, response = np.diag([0, *[0.3 * 300] * 5]), TABLE["real"].to_numpy()
    bread = np.linalg.inv(X.T @ X + penalty)
    residuals, leverages = response - X @ bread @ X.T @ response, np.einsum("ij,jk,ik->i", X, bread, X)
    dispersion, pooled = residuals @ residuals / (300 - leverages.sum()), result.bootstrap.sigma**2

    def sandwich(scores):
        return (bread @ (scores.T @ scores + pooled * penalty) @ bread).diagonal()

    by_firm = np.array([(X.T * residuals) @ (TABLE["firm"] == firm).to_numpy() for firm in range(40)])
    variances = {
        "model": dispersion * bread.diagonal(),
        "hc0": sandwich(X * residuals[:, None]),
        "guarded": np.maximum(
            dispersion * bread.diagonal(), sandwich(X * (residuals / (1 - leverages) ** 0.5)[:, None])
        ),
        "cluster": sandwich(by_firm * (40 / 39) ** 0.5),
    }
    assert_allclose(result.model.edf, leverages.sum())
    assert_allclose(column(result, "std_error"), np.sqrt(variances[errors]), 1e-6)
    assert_allclose(result.replicates.std(axis=0), np.sqrt(variances[errors]), 0.05)


@pytest.mark.parametrize(("family", "response"), [("linear", "real"), ("logistic", "binary"), ("poisson", "count")])
def test_the_path_is_that_of_refitting_each_fold(family, response):
    options = {"formula": f"{response} ~ a + b + C(firm)", "family": family, "penalty": "lasso", "standardize": "none"}
    path = srb_cli.fit(TABLE, cv="part", **options).penalty.path
    for point in (path[20], path[55]):
        deviances = [
            srb_cli.validate(
                srb_cli.fit(TABLE, where=f"part != {part}", strength=point.strength, **options),
                TABLE,
                where=f"part = {part}",
            )
            for part in range(3)
        ]
        assert all(each.data.rows_used == 100 for each in deviances)
        means = [each.metrics[0].estimate for each in deviances]
        assert_allclose([point.cv_deviance, point.cv_std_error], [np.mean(means), np.std(means) / 2**0.5], 0, 2e-3)


@pytest.mark.parametrize("penalty", ["ridge", "lasso"])
def test_more_terms_than_rows_and_separation(penalty):
    random = np.random.default_rng(0)
    columns = random.normal(size=(40, 60))
    table = pl.DataFrame(columns).with_columns(y=1 * (columns[:, 0] + columns[:, 1] > 0))
    result = srb_cli.fit(table, family="logistic", penalty=penalty)
    estimates, scales = column(result), columns.std(axis=0)
    residuals = table["y"].to_numpy() - 1 / (1 + np.exp(-estimates[0] - columns @ estimates[1:]))
    assert_optimal(
        columns.T @ residuals / 40 / scales, estimates[1:] * scales, result.penalty.strength, penalty == "lasso"
    )
    assert set(np.argsort(-estimates[1:])[:2]) == {0, 1}
    assert np.isfinite(column(result, "ci_low")).all() == (penalty == "ridge")


def test_a_free_term_is_fitted_as_without_a_penalty_even_if_separated():
    table = TABLE.with_columns(pl.col("count") * (pl.col("region") != "west"))
    options = {"formula": "count ~ a + b + region", "family": "poisson"}
    result = srb_cli.fit(table, penalty="lasso", strength=9, unpenalized="region,b", **options)
    plain = srb_cli.fit(table, formula="count ~ b + region", family="poisson")
    assert terms(result, "separated") == ["region[west]"]
    assert_allclose(column(result), np.insert(column(plain), 1, 0), 1e-6)


def test_a_lasso_leaves_the_first_of_two_levels_at_zero():
    result = srb_cli.fit(TABLE, formula="real ~ a + I(a > 3) + I(b > 5)", penalty="lasso", strength=1e-3)
    assert [each.estimate == 0 for each in result.coefficients] == [False, False, True, False, True, False]
    assert result.model.edf == pytest.approx(4, abs=1e-4)


def test_a_lasso_has_no_intervals_in_any_command_and_says_why(srb):
    TABLE.write_csv("t.csv")
    flags = ["--formula", "count ~ a + region", "--family", "poisson", "--penalty", "lasso", "--save", "m.srb"]
    fit = srb("fit", "t.csv", *flags, "--format", "json", "--plot", "path.png").result
    assert {each["std_error"] for each in fit["coefficients"]} == {None}
    assert fit["penalty"]["lambda"] == min(fit["penalty"]["path"], key=lambda each: each["cv_deviance"])["lambda"]
    assert "no_intervals" in [each["code"] for each in fit["notes"]]
    effects, predicted = srb("effects", "m.srb", "t.csv", "--format", "json").result, srb("predict", "m.srb", "t.csv")
    assert {(each["ci_low"], each["estimate"] is None) for each in effects["effects"]} == {(None, False)}
    for told in (str(effects["notes"] + effects["warnings"]), predicted.errors):
        assert "lasso" in told and "single row" not in told
