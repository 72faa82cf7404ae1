"""Survey designs, against Binder's formula written out."""

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import expit

import srb_cli
from tests.support import column, mixed_table

# The units are numbered within strata, and one response in ten is missing.
TABLE = mixed_table(700).with_columns(
    stratum=pl.col("firm") % 8,
    unit=pl.col("firm") // 8,
    w=pl.col("years") * 4000,
    a=pl.when(pl.int_range(700) % 10 > 0).then("a"),
)
FAMILIES = {
    "linear": ("real", sm.families.Gaussian()),
    "logistic": ("binary", sm.families.Binomial()),
    "probit": ("binary", sm.families.Binomial(sm.families.links.Probit())),
    "poisson": ("count", sm.families.Poisson()),
}
DESIGN = {"sampling_weights": "w", "strata": "stratum", "cluster": "unit"}


def binder(family, stratified, clustered, domain):
    """The estimates, their covariance and the degrees of freedom. Rows outside the domain have a score of 0."""
    frame, (response, peer) = TABLE.to_pandas(), FAMILIES[family]
    used = frame[frame.a.notna() & frame.eval(domain or "b > 0")]
    x = np.column_stack([np.ones(len(used)), used.a, used.b])
    fit = sm.GLM(used[response], x, peer, var_weights=used.w / used.w.mean()).fit(tol=1e-13)
    influence = np.zeros((len(frame), 3))
    influence[used.index] = fit.model.score_obs(fit.params, scale=1) @ fit.normalized_cov_params.to_numpy()
    strata = frame.stratum.to_numpy() * stratified
    units = 100 * frame.unit.to_numpy() + strata if clustered else np.arange(len(frame))
    covariance = 0
    for stratum in np.unique(strata):
        totals = np.array([influence[units == unit].sum(axis=0) for unit in np.unique(units[strata == stratum])])
        covariance += len(totals) * np.cov(totals.T)
    return fit.params.to_numpy(), covariance, len(set(units[used.index])) - len(set(strata[used.index]))


@settings(max_examples=16, deadline=None, derandomize=True)
@given(st.sampled_from(list(FAMILIES)), st.booleans(), st.booleans(), st.sampled_from([None, "firm < 29", "month > 3"]))
def test_errors_and_degrees_of_freedom_are_the_designs(family, stratified, clustered, domain):
    design = DESIGN | {"strata": "stratum" if stratified else None, "cluster": ["unit"] * clustered}
    result = srb_cli.fit(TABLE, formula=f"{FAMILIES[family][0]} ~ a + b", family=family, where=domain or (), **design)
    estimates, covariance, df = binder(family, stratified, clustered, domain)
    errors = covariance.diagonal() ** 0.5
    np.testing.assert_allclose(column(result, "std_error"), errors, 1e-5)
    np.testing.assert_allclose(column(result, "ci_high"), estimates + stats.t.ppf(0.975, df) * errors, 0, 1e-5)
    np.testing.assert_allclose(result.replicates.std(axis=0), errors, 0.1)
    assert (result.survey.df, result.bootstrap.errors, result.model.aic) == (df, "survey", None)


def test_joint_tests_are_the_adjusted_f():
    result = srb_cli.fit(TABLE, formula="real ~ a + b", tests="a, b", **DESIGN)
    estimates, covariance, df = binder("linear", True, True, None)
    statistic = estimates[1:] @ np.linalg.solve(covariance[1:, 1:], estimates[1:]) * (df - 1) / (2 * df)
    assert result.tests[0].p_value == pytest.approx(stats.f.sf(statistic, 2, df - 1), 1e-5)
    assert "40 sampling units of stratum^unit, in 8 strata" in str(result)


@pytest.mark.parametrize("cluster", [(), "unit"])
def test_counts_and_absorbed_effects_are_the_rows_and_dummies_written_out(cluster):
    written, design = TABLE[np.repeat(np.arange(len(TABLE)), TABLE["weight"])], DESIGN | {"cluster": cluster}
    short = srb_cli.fit(TABLE, formula="count ~ a | month", family="poisson", counts="weight", **design)
    long = srb_cli.fit(written, formula="count ~ C(month) + a", family="poisson", **design)
    assert short.survey == long.survey
    assert short.coefficients[-1].ci_low == pytest.approx(long.coefficients[-1].ci_low, 1e-5)


def test_effects_average_with_the_sampling_weights(tmp_path):
    result = srb_cli.fit(TABLE, formula="binary ~ b + kind", family="logistic", **DESIGN)
    result.save(tmp_path / "m.srb")
    start, slope, shift = column(result)
    changes = expit(start + slope * TABLE["b"].to_numpy() + shift) - expit(start + slope * TABLE["b"].to_numpy())
    found = srb_cli.effects(tmp_path / "m.srb", TABLE, of="kind")
    assert (found.effects[0].estimate, found.weights) == (pytest.approx(np.average(changes, weights=TABLE["w"])), "w")
    found = srb_cli.effects(tmp_path / "m.srb", TABLE.drop("w"), of="kind")
    assert (found.effects[0].estimate, found.warnings[0].code) == (pytest.approx(changes.mean()), "no_weights")


def test_a_new_response_varies_alike_whatever_its_sampling_weight():
    result = srb_cli.fit(TABLE, formula="real ~ 1", **DESIGN)
    with pytest.warns(UserWarning, match="independent"):
        found = srb_cli.predict(result, TABLE, interval="response")
    widths = found[:, -1] - found[:, -2]
    np.testing.assert_allclose(widths, 4 * np.cov(TABLE["real"], aweights=TABLE["w"]) ** 0.5, 0.05)


def test_a_stratum_with_one_unit_is_named_unless_it_is_outside_the_domain():
    table = TABLE.filter((pl.col("stratum") != 3) | (pl.col("unit") == 1))
    with pytest.raises(srb_cli.InputError, match="only one in the stratum '3'"):
        srb_cli.fit(table, formula="real ~ b", **DESIGN)
    assert srb_cli.fit(table, formula="real ~ b", where="stratum <> 3", **DESIGN).survey.strata == 7


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"errors": "hc1"}, "--errors or srb compare cannot apply"),
        ({"method": "rb"}, "--method rb cannot apply"),
        ({"cluster": ["unit", "month"]}, "second --cluster"),
        ({"weights": "weight"}, "their product"),
        ({"penalty": "ridge"}, "a survey design"),
        ({"where": "unit = 1"}, "no degrees of freedom"),
        ({"sampling_weights": "minus", "define": "minus = 1 - years"}, "'minus' is negative"),
        ({"sampling_weights": "region"}, "must be numbers"),
    ],
)
def test_conflicts_are_refused(options, message):
    with pytest.raises(srb_cli.InputError, match=message):
        srb_cli.fit(TABLE, formula="real ~ b", **DESIGN | options)
