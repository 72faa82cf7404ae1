"""Residuals against statsmodels' and SciPy's, and predictions of a product of two models."""

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats

import srb_cli
from srb_cli.glm.predictive import CompoundPoisson
from tests.support import mixed_table

TABLE = mixed_table()


def residuals(model, kind, table=TABLE, **options):
    return srb_cli.predict(model, table, residuals=kind, **options)["residual"].to_numpy()


@pytest.mark.parametrize(
    "response, options, family",
    [
        ("count", {"family": "poisson"}, sm.families.Poisson()),
        ("positive", {"family": "gamma", "link": "log"}, sm.families.Gamma(sm.families.links.Log())),
        ("binary", {"family": "logistic"}, sm.families.Binomial()),
    ],
)
def test_the_classical_residuals_are_those_of_statsmodels(response, options, family):
    frame = TABLE.to_pandas()
    expected = smf.glm(f"{response} ~ a + region", frame, family=family, var_weights=frame["weight"]).fit(tol=1e-12)
    model = srb_cli.fit(TABLE, formula=f"{response} ~ a + region", weights="weight", resamples=200, **options)
    np.testing.assert_allclose(residuals(model, "deviance"), expected.resid_deviance, 0, 1e-5)
    np.testing.assert_allclose(residuals(model, "pearson"), expected.resid_pearson, 0, 1e-5)
    np.testing.assert_allclose(residuals(model, "response"), frame[response] - expected.mu, 0, 1e-5)


@pytest.mark.parametrize(
    "response, options, distribution",
    [
        ("real", {}, lambda mean, fit: stats.norm(mean, fit.dispersion**0.5)),
        ("positive", {"family": "gamma"}, lambda mean, fit: stats.gamma(1 / fit.dispersion, 0, mean * fit.dispersion)),
        (
            "positive",
            {"family": "inverse-gaussian", "link": "log"},
            lambda mean, fit: stats.invgauss(mean * fit.dispersion, 0, 1 / fit.dispersion),
        ),
        ("count", {"family": "poisson"}, lambda mean, fit: stats.poisson(mean)),
        (
            "count",
            {"family": "negative-binomial"},
            lambda mean, fit: stats.nbinom(fit.theta, 1 / (1 + mean / fit.theta)),
        ),
        ("binary", {"family": "logistic", "weights": "weight"}, lambda mean, fit: stats.bernoulli(mean)),
        ("events", {"family": "binomial", "trials": "trials"}, lambda mean, fit: stats.binom(TABLE["trials"], mean)),
    ],
)
def test_a_quantile_residual_is_uniform_over_its_responses_probability(response, options, distribution):
    model = srb_cli.fit(TABLE, formula=f"{response} ~ a", resamples=200, **options)
    found = srb_cli.predict(model, TABLE, residuals="quantile")
    own, values = distribution(found["prediction"].to_numpy(), model.model), TABLE[response].to_numpy()
    probabilities = stats.norm.cdf(found["residual"])
    if values.dtype.kind == "f":
        np.testing.assert_allclose(probabilities, own.cdf(values), 1e-7)
    else:
        within = (probabilities - own.cdf(values - 1)) / own.pmf(values)
        assert 0 < within.min() < within.max() < 1 and stats.kstest(within, "uniform").pvalue > 0.01


@pytest.mark.parametrize("claims, power", [(0.1, 1.5), (4, 1.1), (900, 1.5), (50, 1.9)])
def test_tweedies_tails_are_the_sums_over_all_numbers_of_claims(claims, power):
    shape, counts = (2 - power) / (power - 1), np.arange(1, 2000)[:, None]
    mean, variance = claims * shape, claims * shape * (1 + shape)
    values = np.array([mean * 0.9, mean, mean + 3 * variance**0.5])
    expected = stats.poisson.pmf(counts[:, 0], claims) @ stats.gamma.sf(values, counts * shape)
    below, above = CompoundPoisson(power).tails(values, np.full(3, mean), np.full(3, variance), np.ones(3))
    np.testing.assert_allclose([1 - below, above], [expected, expected], 1e-6)


def test_a_row_without_a_response_keeps_its_prediction_and_the_others_their_residuals(srb):
    table = mixed_table(3000).with_columns(pl.col("binary").replace_strict({0: "kept", 1: "lost"}))
    model = srb_cli.fit(table, formula="binary ~ a", family="logistic", resamples=200)
    model.save("model.srb")
    table.with_columns(pl.when(pl.col("firm") > 3).then("binary")).write_csv("table.csv")
    outcome = srb("predict", "model.srb", "table.csv", "--residuals", "quantile", "--memory", "1MB", "--plot", "r.png")
    found = pl.read_csv(outcome.output.encode())
    assert not found["prediction"].has_nulls() and open("r.png", "rb").read(4) == b"\x89PNG"  # noqa: SIM115
    np.testing.assert_allclose(
        found["residual"], np.where(table["firm"] > 3, residuals(model, "quantile", table), np.nan)
    )
    with pytest.raises(srb_cli.InputError, match="never the model's event"):
        residuals(model, "pearson", TABLE)


def test_a_product_counts_the_errors_of_both_models():
    table, options = mixed_table(4000), {"errors": "model", "resamples": 4000}
    frame = table.to_pandas()
    fits = [
        smf.glm("count ~ a + kind", frame, family=sm.families.Poisson(), exposure=frame["years"]).fit(),
        smf.glm("real ~ b", frame, family=sm.families.Gamma()).fit(),
    ]
    first = srb_cli.fit(table, formula="count ~ a + kind", family="poisson", exposure="years", **options)
    second = srb_cli.fit(table, formula="real ~ b", family="gamma", **options)
    means = fits[0].mu * fits[1].mu
    # Each row's gradient in each model's coefficients.
    gradients = [fits[0].model.exog * means[:, None], -fits[1].model.exog * (means * fits[1].mu)[:, None]]

    def expected(rows):
        parts = [(each[rows].sum(axis=0), fit.cov_params()) for each, fit in zip(gradients, fits, strict=True)]
        return means[rows].sum(), sum(gradient @ covariance @ gradient for gradient, covariance in parts) ** 0.5

    totals = srb_cli.predict(second, table, times=first, total=True, by="kind", grand_total=True)
    assert totals["kind"].to_list() == ["p", "q", "All"] and totals["rows"][2] == 4000
    for kind, _, total, error, low, high in totals.rows():
        rows = np.flatnonzero((frame["kind"] == kind) | (kind == "All"))
        assert [total, error, (high - low) / 3.92] == pytest.approx([*expected(rows), expected(rows)[1]], 0.005)
    rate = srb_cli.predict(first, table, times=second, total=True, rate=True)["prediction"][0]
    assert rate == pytest.approx(means.sum() / frame["years"].sum())
    for row, (mean, low, high) in enumerate(srb_cli.predict(first, table.head(5), times=second).rows()):
        assert [mean, np.log(high / low) / 3.92 * mean] == pytest.approx(expected([row]), 0.002)


@pytest.mark.parametrize(
    "asked, message",
    [
        ({"residuals": "studentized"}, "is not known"),
        ({"residuals": "pearson", "total": True}, "Leave out --total"),
        ({"interval": "response", "times": True}, "no distribution of its own"),
        ({"times": True}, "above 0"),
    ],
)
def test_bad_requests(asked, message):
    model = srb_cli.fit(TABLE, formula="I(real - 10) ~ a", resamples=200)
    with pytest.raises(srb_cli.InputError, match=message):
        srb_cli.predict(model, TABLE, **{name: model if name == "times" else each for name, each in asked.items()})
