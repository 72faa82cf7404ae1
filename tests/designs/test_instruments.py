"""Two-stage least squares, against its dense formulas."""

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import srb_cli
from tests.support import column, terms, warning_codes


def simulated(rows=600, seed=1, strength=1.0):
    random = np.random.default_rng(seed)
    firm, (z1, z2, z3, x, shock, shift) = random.integers(0, 40, rows), random.normal(size=(6, rows))
    d = strength * (z1 + z2 / 2) + x / 3 + shock + random.normal(size=rows) + np.sin(firm)
    e = z3 - z1 / 2 + shock / 2 + random.normal(size=rows)
    columns = {"firm": firm, "z1": z1, "z2": z2, "z3": z3, "x": x + 20, "d": d + 5, "e": e, "shift": shift}
    return pl.DataFrame(columns).with_columns(
        y=d - e + x + shock * (1 + np.abs(z1) / 2) + np.cos(firm),
        g=random.choice(list("abc"), rows),
        w=random.uniform(0.5, 3, rows),
        copies=random.integers(1, 4, rows),
        treated=d > 0,
        age=d + e + 7,
        size=np.sin(3 * firm),
    )


TABLE = simulated()


def matrix(table, names):
    """A factor has a column for each level but its first."""
    parts = [
        table[name].to_dummies().to_numpy()[:, 1:] if name in ("g", "firm") else table[name].to_numpy()
        for name in names
    ]
    return np.column_stack([np.ones(len(table)), *parts])


def dense(table, structural, first, response=None, errors="model", weights=None):
    """The estimates and their covariance. With the same columns in both stages, that is least squares."""
    roots = np.ones(len(table)) if weights is None else table[weights].to_numpy() ** 0.5
    x, z = (matrix(table, names) * roots[:, None] for names in (structural, first))
    y = (table["y"].to_numpy() if response is None else response) * roots
    fitted = z @ np.linalg.lstsq(z, x)[0]
    influence = np.linalg.pinv(fitted)
    residuals, (rows, size) = y - x @ (estimates := influence @ y), x.shape
    scores = influence * residuals
    if errors == "model":
        return estimates, influence @ influence.T * (residuals @ residuals) / (rows - size)
    if errors == "cluster":
        scores = scores @ table["firm"].to_dummies().to_numpy() * (40 / 39) ** 0.5
    if errors == "hc2":
        scores = scores / np.sqrt(1 - np.einsum("ij,ji->i", fitted, influence))
    return estimates, scores @ scores.T


def wald(table, first, count, response, **options):
    estimates, covariance = dense(table, first, first, response, **options)
    return estimates[-count:] @ np.linalg.solve(covariance[-count:, -count:], estimates[-count:])


ERRORS = {"model": {"errors": "model"}, "hc0": {"errors": "hc0"}, "hc2": {"errors": "hc2"}}
ERRORS["cluster"] = {"errors": "hc0", "cluster": "firm"}
MODELS = [
    (["x", "g"], ["d"], ["z1", "z2"]),
    (["x"], ["d", "e"], ["z1", "z2", "z3"]),
    (["x", "g"], ["treated"], ["z1"]),
    # As with schooling, experience and age, an instrument is a combination of the endogenous columns.
    (["x"], ["d", "e"], ["z1", "age"]),
]


@settings(max_examples=20, deadline=None, derandomize=True)
@given(
    st.sampled_from(MODELS), st.sampled_from(list(ERRORS)), st.booleans(), st.sampled_from([None, "w"]), st.booleans()
)
def test_both_stages_and_the_saved_model(model, errors, absorbed, weights, offset):
    exogenous, endogenous, instruments = model
    formula = (
        f"y ~ {' + '.join(exogenous)} {'| firm' * absorbed} | {' + '.join(endogenous)} ~ {' + '.join(instruments)}"
    )
    result = srb_cli.fit(
        TABLE, formula=formula, weights=weights, offset=["shift"] * offset, resamples=200, **ERRORS[errors]
    )
    given_columns, shift = ["firm"] * absorbed + exogenous, TABLE["shift"].to_numpy() * offset
    structural, first, options = (
        given_columns + endogenous,
        given_columns + instruments,
        {"errors": errors, "weights": weights},
    )
    estimates, covariance = dense(TABLE, structural, first, TABLE["y"].to_numpy() - shift, **options)
    count = len(terms(result))
    np.testing.assert_allclose(column(result), estimates[-count:], 1e-6)
    np.testing.assert_allclose(column(result, "std_error"), covariance.diagonal()[-count:] ** 0.5, 1e-6)
    expected = [wald(TABLE, first, len(instruments), TABLE[name].to_numpy(), **options) for name in endogenous]
    np.testing.assert_allclose([each.statistic * len(instruments) for each in result.first_stage], expected, 1e-6)
    predicted = srb_cli.predict(result, TABLE.drop(instruments))["prediction"]
    np.testing.assert_allclose(predicted, matrix(TABLE, structural) @ estimates + shift, 0, 1e-6)


def test_the_default_is_the_larger_error_and_the_report_has_the_first_stage():
    result = srb_cli.fit(TABLE, formula="y ~ x | d ~ z1 + z2", anova=True)
    variances = [dense(TABLE, ["x", "d"], ["x", "z1", "z2"], errors=each)[1].diagonal() for each in ("model", "hc2")]
    np.testing.assert_allclose(column(result, "std_error"), np.max(variances, axis=0) ** 0.5, 1e-6)
    np.testing.assert_allclose(result.replicates.std(axis=0), column(result, "std_error"), 0.1)
    assert (result.anderson_rubin, result.model.aic, result.anova[0].test, result.warnings) == (None, None, "Wald", [])
    assert all(words in str(result) for words in ("two-stage least squares", "d on z2", "Overidentification"))


def test_counts_are_the_rows_written_out():
    written = TABLE[np.repeat(np.arange(len(TABLE)), TABLE["copies"])]
    counted, plain = (
        srb_cli.fit(table, formula="y ~ x | firm | d ~ z2", errors="hc1", counts=counts)
        for table, counts in ((TABLE, "copies"), (written, None))
    )
    np.testing.assert_allclose(column(counted, "std_error"), column(plain, "std_error"), 1e-7)
    assert counted.first_stage[0].statistic == pytest.approx(plain.first_stage[0].statistic)


def test_an_absorbed_instrument_is_left_out_and_predictions_stand():
    result, without = (srb_cli.fit(TABLE, formula=f"y ~ x | firm | d ~ z1 {more}") for more in ("+ size", ""))
    assert warning_codes(result) == ["aliased"] and "'size'" in result.warnings[0].message
    np.testing.assert_allclose(*(srb_cli.predict(each, TABLE)["prediction"] for each in (result, without)), 1e-7)


def test_perfect_compliance_is_least_squares():
    result = srb_cli.fit(TABLE.with_columns(offered=pl.col("d")), formula="y ~ x | d ~ offered")
    np.testing.assert_allclose(column(result), dense(TABLE, ["x", "d"], ["x", "d"])[0], 1e-7)
    assert (result.first_stage[0].statistic, result.first_stage[0].p_value, result.warnings) == (None, 0, [])


def test_overidentification_is_basmanns_and_the_conditional_f_sees_what_each_f_misses():
    result, first = srb_cli.fit(TABLE, formula="y ~ x | d ~ z1 + z2 + z3", errors="model"), ["x", "z1", "z2", "z3"]
    residuals = TABLE["y"].to_numpy() - matrix(TABLE, ["x", "d"]) @ column(result)
    assert result.overidentification.statistic == pytest.approx(wald(TABLE, first, 3, residuals))
    assert result.overidentification.df == 2

    table = TABLE.with_columns(twin=pl.col("d") + pl.col("shift"))
    result = srb_cli.fit(table, formula="y ~ x | d + twin ~ z1 + z2 + z3", errors="model")
    d = table["d"].to_numpy()
    rest = d - matrix(table, ["x", "twin"]) @ dense(table, ["x", "twin"], first, d)[0]
    assert result.first_stage[0].conditional_statistic == pytest.approx(wald(table, first, 3, rest) / 2)
    assert min(each.statistic for each in result.first_stage) > 30 and warning_codes(result) == ["weak_instruments"]


@pytest.mark.parametrize(
    ("errors", "instruments", "strength", "ranges"),
    [
        ("model", ["z1"], 0.2, 1),
        ("hc0", ["z1", "z2"], 0.2, 1),
        ("cluster", ["z1"], 0.2, 1),
        ("model", ["z1"], 0.03, 2),
    ],
)
def test_the_anderson_rubin_set_ends_where_its_test_rejects(errors, instruments, strength, ranges):
    table, first, count = simulated(strength=strength), ["x", *instruments], len(instruments)
    table = table.with_columns(pl.col("y") + pl.col("e"))
    found = srb_cli.fit(table, formula=f"y ~ x | d ~ {' + '.join(instruments)}", **ERRORS[errors]).anderson_rubin

    def p_value(slope):
        statistic = wald(table, first, count, (table["y"] - slope * table["d"]).to_numpy(), errors=errors)
        return stats.f.sf(statistic / count, count, 39 if errors == "cluster" else len(table) - len(first) - 1)

    ends = [end for each in found.ranges for end in (each.ci_low, each.ci_high) if np.isfinite(end)]
    assert len(found.ranges) == ranges and len(ends) == 2
    np.testing.assert_allclose([*map(p_value, ends), found.p_value], [0.05, 0.05, p_value(0)], 1e-6)
    assert (p_value(np.mean(ends)) > 0.05) == (ranges == 1)


def test_instruments_that_disagree_leave_the_set_empty_and_the_table_as_it_is():
    """The model lacks e, through which z3 moves the response."""
    result = srb_cli.fit(simulated(strength=0.2), formula="y ~ x | d ~ z1 + z3")
    assert (result.anderson_rubin.ranges, result.coefficients[-1].interval) == ([], "bootstrap")
    assert result.overidentification.p_value < 0.001 and "empty" in str(result)


def test_weak_instruments_get_a_warning_and_the_interval_that_holds():
    result = srb_cli.fit(simulated(strength=0.1), formula="y ~ x | d ~ z1")
    term, ranges = result.coefficients[-1], result.anderson_rubin.ranges
    assert warning_codes(result) == ["weak_instruments"] and "Anderson-Rubin" in str(result)
    assert (term.interval, term.ci_low, term.ci_high) == ("anderson-rubin", ranges[0].ci_low, ranges[-1].ci_high)


@pytest.mark.parametrize(
    ("formula", "codes"),
    [
        ("y ~ d | I(g == 'a')", ["absorbed_like_instruments"]),
        ("y ~ d + copies | firm + copies", ["absorbed_like_instruments", "aliased"]),
        ("y ~ d | size", ["absorbed_like_instruments"]),
        ("y ~ x | treated", ["absorbed_like_instruments"]),
        ("y ~ d | firm + g", []),
        ("y ~ d:treated | treated", []),
        ("y ~ x + d:e | d ~ z1", ["endogenous_predictor"]),
    ],
)
def test_likely_slips_get_a_warning(formula, codes):
    assert warning_codes(srb_cli.fit(TABLE, formula=formula, robust=True, resamples=500)) == codes


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("copies ~ x | d ~ z1", {"family": "poisson"}, "needs a linear model"),
        ("y ~ x | d + e ~ z1", {}, "2 endogenous columns and 1 instrument"),
        ("y ~ x | firm | d ~ size", {}, "already hold 'size'"),
        ("y ~ x | d ~ x", {}, "0 instruments"),
        ("y ~ x + d | d ~ z1", {}, "Write it once"),
        ("y ~ d ~ z1", {}, "With no x, write 1"),
        ("y ~ x | d ~ z1 | firm", {}, "out of place"),
        ("y ~ x | d ~ .", {}, "name the terms"),
        ("y ~ x | d ~ z1", {"max_vif": 5}, "--max-vif"),
        ("y ~ x | d ~ z1", {"cv": 3}, "--cv cannot"),
        ("y ~ s(x) | d ~ z1", {}, "smooth"),
    ],
)
def test_what_cannot_be_fitted_is_refused(formula, options, message):
    with pytest.raises(srb_cli.InputError, match=message):
        srb_cli.fit(TABLE, formula=formula, **options)
