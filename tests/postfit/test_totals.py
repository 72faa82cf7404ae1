"""Totals, and intervals for new responses."""

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import srb_cli
from srb_cli.glm.families import Binomial, Gamma, InverseGaussian, Poisson, Tweedie
from tests.dense import design
from tests.support import column, mixed_table

TABLE, NEW = mixed_table(), mixed_table(90, seed=1)


def test_totals_are_those_of_all_replicates_on_all_rows():
    result = srb_cli.fit(
        mixed_table(2000), formula="count ~ a + region", family="poisson", exposure="years", method="rb"
    )
    found = srb_cli.predict(result, NEW, total=True, by="kind,month")
    means = np.exp(np.vstack([column(result), 2 * column(result) - result.replicates]) @ design(NEW, ["a", "region"]).T)
    assert found.select("kind", "month", "rows").rows() == sorted(NEW.group_by("kind", "month").len().rows())
    rates = srb_cli.predict(result, NEW, total=True, by="kind,month", rate=True)["prediction"]
    for (kind, month, _, total, error, *ends), rate in zip(found.rows(), rates, strict=True):
        years = (NEW["years"] * (NEW["kind"] == kind) * (NEW["month"] == month)).to_numpy()
        sums = means @ years
        np.testing.assert_allclose([total, rate], [sums[0], sums[0] / years.sum()], 1e-10)
        assert error == pytest.approx(sums[1:].std(ddof=1), 0.005)
        # The intervals leave out the remainder's median, which is the same for both ends.
        low, high = (ends - np.quantile(sums[1:], [0.025, 0.975])) / error
        assert abs(high - low) < 0.02 and abs(low) < 0.1


def test_a_reserve_has_the_prediction_error_of_england_and_verrall():
    origin, year = (each.ravel() for each in np.mgrid[:10, :10])
    paid = 500.0 * np.random.default_rng(1).poisson(np.exp(6 + origin / 20 - year / 3))
    table = pl.DataFrame({"origin": origin, "year": year, "paid": paid})
    past, future = (table.filter(side).to_pandas() for side in (origin + year < 10, origin + year >= 10))
    formula = "paid ~ C(origin) + C(year)"
    fitted = smf.glm(formula, past, family=sm.families.Poisson()).fit(scale="X2")
    means, rows = fitted.predict(future).to_numpy(), smf.glm(formula, table.to_pandas()).exog[origin + year >= 10]
    error = np.sqrt(fitted.scale * means.sum() + means @ rows @ fitted.cov_params().to_numpy() @ rows.T @ means)
    result = srb_cli.fit(past, formula=formula, family="quasipoisson", resamples=4000)
    ((_, total, found, low, high),) = srb_cli.predict(
        result, table, where="origin + year >= 10", total=True, interval="response"
    ).rows()
    assert total == pytest.approx(means.sum()) and found == pytest.approx(error, 0.06)
    assert (high - low) / 2 == pytest.approx(stats.t.ppf(0.975, 36) * error, 0.06)


def test_a_normal_response_has_the_textbook_interval():
    few = TABLE.head(25)
    fitted = smf.wls("real ~ a + b", few.to_pandas(), weights=few["weight"].to_numpy()).fit()
    expected = fitted.get_prediction(NEW.to_pandas(), weights=NEW["weight"].to_numpy()).conf_int(obs=True)
    result = srb_cli.fit(few, formula="real ~ a + b", weights="weight", resamples=10_000)
    found = srb_cli.predict(result, NEW, interval="response").select("ci_low", "ci_high").to_numpy()
    np.testing.assert_allclose(np.diff(found), np.diff(expected), 0.01)
    totals = srb_cli.predict(result, NEW.with_row_index(), total=True, by="index", interval="response")
    np.testing.assert_allclose(totals.select("ci_low", "ci_high"), found, 1e-4)


def test_a_binomial_total_counts_events():
    result = srb_cli.fit(mixed_table(20_000), formula="events ~ a", family="binomial", trials="trials")
    chances, trials = srb_cli.predict(result, NEW)["prediction"].to_numpy(), NEW["trials"].to_numpy()
    ((_, total, error, *ends),) = srb_cli.predict(result, NEW, total=True, interval="response").rows()
    draws = np.random.default_rng(0).binomial(trials, chances, (20_000, len(trials))).sum(axis=1)
    assert total == pytest.approx(chances @ trials) and error == pytest.approx(draws.std(), 0.08)
    np.testing.assert_allclose(ends, np.quantile(draws, [0.025, 0.975]), 0, 2)


@given(st.floats(0.05, 300), st.floats(1.05, 30), st.integers(2, 60), st.sampled_from([0.025, 0.4, 0.975]))
def test_the_quantiles_are_scipys(mean, excess, trials, share):
    for own, expected, size in (
        (Poisson().predictive(1), stats.poisson(mean), 1),
        (Poisson().predictive(1), stats.nbinom(mean / (excess - 1), 1 / excess), trials),
        (Gamma().predictive(1), stats.gamma(excess, scale=mean), 1),
        (InverseGaussian().predictive(1), stats.invgauss(1 / excess, scale=mean), 1),
        (Binomial(grouped=True).predictive(1), stats.betabinom(trials, mean, excess), trials),
        (Binomial(binary=True).predictive(1), stats.bernoulli(mean / 301), 1),
    ):
        moments = np.array([[expected.mean() / size], [expected.var() / size**2], [size]])
        with np.errstate(all="ignore"):
            assert own.quantiles(share, *moments)[0] * size == pytest.approx(expected.ppf(share))


@pytest.mark.parametrize(
    "family, mean, variance",
    [
        (Poisson(), 30, 90),
        (Tweedie(1.5), 3, 20),
        (Gamma(), 30, 90),
        (InverseGaussian(), 30, 90),
        *((Binomial(binary=True), mean, variance) for mean, variance in ((30, 12), (30, 60), (97, 2.7))),
    ],
)
def test_drawn_totals_have_their_moments(family, mean, variance):
    ones = np.ones(50_000)
    draws = family.predictive(1).draw_totals(np.random.default_rng(0), mean * ones, variance * ones, 100, True)
    assert draws.mean() == pytest.approx(mean, 0.02) and draws.var() == pytest.approx(variance, 0.05)
    if isinstance(family, Tweedie):
        found = [
            family.predictive(1).quantiles(share, *np.array([[mean], [variance], [1.0]]))[0] for share in (0.025, 0.975)
        ]
        np.testing.assert_allclose(found, np.quantile(draws, [0.025, 0.975]), 0.03)


@pytest.mark.parametrize("power", [1.2, 1.5, 1.8])
def test_tweedies_mass_at_zero(power):
    """It is exp(-mu^(2 - p) / (phi (2 - p)))."""
    distribution, mean, dispersion, ones = Tweedie(power).predictive(4), 3, 4, np.ones(50_000)
    zero, variance = np.exp(-(mean ** (2 - power)) / (dispersion * (2 - power))), dispersion * mean**power
    draws = distribution.draw_totals(np.random.default_rng(0), mean * ones, variance * ones, 1, False)
    assert (draws == 0).mean() == pytest.approx(zero, abs=0.01)
    below, above = (distribution.quantiles(zero + step, *np.array([[mean], [variance], [1]])) for step in (-1e-6, 1e-6))
    assert below == 0 < above


def test_a_total_that_lacks_rows_says_so():
    result = srb_cli.fit(TABLE, formula="real ~ a")
    table = pl.DataFrame({"a": [1.0, None, *[2.0] * 30], "code": ["007", "007", *[None] * 30]})
    with pytest.warns(UserWarning, match="1 row of 32 has a missing value"):
        found = srb_cli.predict(result, table, total=True, by="code")
    assert found.select("code", "rows").rows() == [("007", 1), (None, 30)]
    np.testing.assert_allclose(found["prediction"], [[1, 1], [30, 60]] @ column(result))


def test_the_rows_behind_a_count_vary_apart():
    result = srb_cli.fit(TABLE, formula="positive ~ a", family="gamma", link="log", counts="weight")
    long = NEW.select(pl.exclude("weight").gather(np.repeat(np.arange(90), NEW["weight"])))
    counted, repeated = (srb_cli.predict(result, each, total=True, interval="response") for each in (NEW, long))
    np.testing.assert_allclose(counted, repeated, 1e-6)


def test_inverse_gaussian_quantiles_hold_at_any_shape_and_give_no_warning(recwarn):
    ratios, ones = np.r_[1e-12, 1e-9, 1e-7, np.linspace(58, 63, 200)], np.ones(203)
    found = InverseGaussian().predictive(1).quantiles(0.975, ones, ratios, ones)
    roots = np.sqrt(found * ratios)
    far = np.exp(2 / ratios + stats.norm.logcdf(-(found + 1) / roots))
    np.testing.assert_allclose(stats.norm.cdf((found - 1) / roots) + far, 0.975, atol=1e-6)
    assert not recwarn.list


def test_a_total_of_events_does_not_pass_its_trials():
    table = pl.DataFrame({"kind": ["p"] * 20 + ["q"] * 20, "y": [0, 1] * 10 + [0] + [1] * 19})
    result = srb_cli.fit(table, formula="y ~ kind", family="binomial", link="log")
    assert srb_cli.predict(result, table, total=True, by="kind")["ci_high"][1] == 20
    assert srb_cli.effects(result, table, at="kind").means[1].ci_high == 1
