"""Smooths and random intercepts, held to closed forms and to dense versions of their formulas."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline
from scipy.optimize import minimize

import srb_cli
from srb_cli.penalties import terms as penalized_terms
from tests.support import column, mixed_table, terms, warning_codes

TABLE = mixed_table(600).with_columns(
    pl.col("real") + pl.col("b").sin() + pl.col("firm").sin() + pl.col("month") / 3,
    pl.col("count") * (1 + pl.col("firm") % 3),
)


def test_a_balanced_random_intercept_is_buhlmanns_credibility():
    random, (groups, size) = np.random.default_rng(1), (30, 8)
    values = random.normal(size=(groups, size)) + random.normal(0, 0.7, (groups, 1))
    table = pl.DataFrame({"y": values.ravel(), "g": np.arange(groups).repeat(size)})
    result = srb_cli.fit(table, formula="y ~ (1 | g)", errors="model")
    within, means = values.var(axis=1, ddof=1).mean(), values.mean(axis=1)
    between = means.var(ddof=1) - within / size
    credibility = size / (size + within / between)
    assert_allclose([result.smooths[0].std_dev ** 2, result.model.dispersion], [between, within], 1e-4)
    assert_allclose(column(result), [means.mean(), *credibility * (means - means.mean()), 0], 0, 1e-5)
    assert_allclose(column(result, "std_error")[[0, -1]] ** 2, [means.var(ddof=1) / groups, between], 1e-4)
    # The restricted likelihood ratio of a one-way table, from its F statistic.
    ratio, rows = size * means.var(ddof=1) / within, groups * size
    statistic = (rows - 1) * np.log((rows - groups + (groups - 1) * ratio) / (rows - 1)) - (groups - 1) * np.log(ratio)
    assert_allclose(result.smooths[0].statistic, statistic, 1e-5)

    new = srb_cli.predict(result, pl.DataFrame({"g": [0, 99]}))
    assert_allclose(new["prediction"], [means.mean() + column(result)[1], means.mean()], 1e-6)
    assert new["ci_high"][1] - new["prediction"][1] > 1.96 * between**0.5


def test_levels_that_do_not_differ_are_warned_of():
    table = TABLE.with_columns(pl.col("real") - pl.col("real").mean().over("month"))
    result = srb_cli.fit(table, formula="real ~ (1 | month)")
    assert (warning_codes(result), result.smooths[0].p_value) == (["zero_variance"], 1)


def natural_spline(values, count):
    """The basis whose coefficients are the curve's values at the knots, and the integral of its squared curvature."""
    knots = np.quantile(np.unique(values), np.linspace(0, 1, count))
    spline, fine = CubicSpline(knots, np.eye(count), bc_type="natural"), np.linspace(knots[0], knots[-1], 20_001)
    return spline(values), spline(fine, 2).T @ spline(fine, 2) * (fine[1] - fine[0])


def test_crossed_intercepts_and_a_smooth_maximize_the_restricted_likelihood():
    result = srb_cli.fit(TABLE, formula="real ~ (1 | firm) + s(b, k = 7) + (1 | month) + a")
    (curve, roughness), response = natural_spline(TABLE["b"].to_numpy(), 7), TABLE["real"].to_numpy()
    columns = np.column_stack([TABLE["a"], curve, np.eye(40)[TABLE["firm"]], np.eye(4)[TABLE["month"] - 1]])
    parts = np.zeros((3, 52, 52))
    parts[0, 1:8, 1:8], parts[1, 8:48, 8:48], parts[2, 48:, 48:] = roughness, np.eye(40), np.eye(4)

    def solve(logarithms):
        information = columns.T @ columns + np.tensordot(np.exp(logarithms), parts, 1)
        fitted = columns @ np.linalg.solve(information, columns.T @ response)
        squares = response @ (response - fitted)
        return (
            597 * np.log(squares) + np.linalg.slogdet(information)[1] - logarithms @ [5, 40, 4],
            fitted,
            squares / 597,
        )

    best = minimize(lambda each: solve(each)[0], np.zeros(3), method="Nelder-Mead", options={"xatol": 1e-5}).x
    _, fitted, dispersion = solve(best)
    assert_allclose(srb_cli.predict(result, TABLE)["prediction"], fitted, 0, 1e-3)
    assert_allclose([each.std_dev for each in result.smooths[1:]], np.sqrt(dispersion / np.exp(best[1:])), 1e-3)


def test_a_curve_is_centred_and_goes_on_straight():
    result = srb_cli.fit(TABLE, formula="real ~ s(b)")
    places, estimates = np.array([[each.x, each.estimate] for each in result.smooths[0].curve]).T
    assert_allclose(result.coefficients[0].estimate, TABLE["real"].mean())
    assert_allclose(
        srb_cli.predict(result, pl.DataFrame({"b": places}))["prediction"] - TABLE["real"].mean(), estimates
    )
    assert np.diff(srb_cli.predict(result, pl.DataFrame({"b": [10, 20, 30]}))["prediction"], 2) == pytest.approx(0)


def test_a_surface_finds_its_shape_in_any_units():
    random = np.random.default_rng(2)
    x, z = random.uniform(0, 3, (2, 2000))
    table = pl.DataFrame({"x": x, "z": z, "y": (truth := np.sin(x * z / 2)) + random.normal(0, 0.2, 2000)})
    fits = [srb_cli.fit(table, formula=formula) for formula in ("y ~ s(x, z)", "y ~ s(1e6 * z + 5e9, x)")]
    first, second = (srb_cli.predict(each, table)["prediction"].to_numpy() for each in fits)
    assert np.std(first - truth) < 0.03
    assert_allclose(first, second, 0, 1e-4)
    surface = fits[0].smooths[0]._surface
    assert surface.rows.sum() == 2000
    assert np.std(surface.estimates + truth.mean() - np.sin(np.outer(surface.x, surface.z) / 2)) < 0.04


@pytest.mark.parametrize(
    "options",
    [
        {"formula": "real ~ a + s(b) + (1 | firm) + region + (1 | month)", "weights": "weight"},
        {"formula": "count ~ a * kind + (1 | firm)", "family": "poisson", "exposure": "years", "errors": "model"},
        {
            "formula": "positive ~ a + (1 | firm:kind)",
            "family": "gamma",
            "link": "log",
            "counts": "weight",
            "robust": True,
        },
        {"formula": "real ~ a + I(2 * a) + (1 | firm)", "cluster": "trials"},
    ],
)
def test_eliminating_a_random_intercept_changes_no_estimate_or_error(options, monkeypatch, tmp_path):
    kept = srb_cli.fit(TABLE, **options)
    monkeypatch.setattr(penalized_terms, "MOST_KEPT_LEVELS", 30)
    result = srb_cli.fit(TABLE, **options)
    assert sorted(terms(result)) == sorted(terms(kept)) and len(terms(result, "eliminated")) > 40
    for ours in result.coefficients:
        theirs = kept.coefficient(ours.term)
        assert ours.estimate == pytest.approx(theirs.estimate, abs=1e-8)
        # An eliminated level's own part of its variance is always the pooled one.
        if ours.status == "ok" or options.get("errors") == "model":
            assert ours.std_error == pytest.approx(theirs.std_error, 1e-6)
    result.save(tmp_path / "m.srb")
    rows = TABLE.with_columns(pl.col("firm") + 5)
    assert_allclose(*(srb_cli.predict(each, rows)["prediction"] for each in (tmp_path / "m.srb", kept)), 1e-8)


def test_more_levels_than_any_factor_may_have():
    random = np.random.default_rng(3)
    level, x = np.arange(50_000) // 2, random.normal(size=50_000)
    table = pl.DataFrame(
        {"g": level, "x": x, "y": x + random.normal(0, 0.5, 25_000)[level] + random.normal(size=50_000)}
    )
    result = srb_cli.fit(table, formula="y ~ x + (1 | g)", memory="200MB")
    assert result.smooths[0].std_dev == pytest.approx(0.5, abs=0.03)
    assert len(terms(result, "eliminated")) == 25_001


def test_levels_that_are_all_zero_shrink_while_a_separated_factor_is_set_aside():
    table = TABLE.with_columns(pl.col("count") * ((pl.col("region") != "west") & (pl.col("firm") > 0)))
    result = srb_cli.fit(table, formula="count ~ region + s(a) + (1 | firm)", family="poisson")
    rest = srb_cli.fit(table, formula="count ~ region + (1 | firm)", family="poisson", where="region != 'west'")
    assert terms(result, "separated") == ["region[west]"]
    assert result.data.rows_used == rest.data.rows_used
    assert -3 < result.coefficient("firm[0]").estimate < result.coefficient("firm[0]").ci_high < 0


def test_nested_intercepts_are_written_as_in_lme4():
    nested, spelled = (
        srb_cli.fit(TABLE, formula=f"real ~ {right}")
        for right in ("(1 | month/firm)", "(1 | month) + (1 | month:firm)")
    )
    assert [each.term for each in nested.smooths] == ["(1 | month)", "(1 | month:firm)"]
    assert_allclose(column(nested), column(spelled))
    assert len(srb_cli.effects(nested, TABLE, at="month").means) == 4


def test_effects_and_anova_pass_over_a_random_intercept():
    result = srb_cli.fit(TABLE, formula="real ~ a + s(b) + (1 | month)", anova=True)
    assert [each.term for each in result.anova] == ["a"]
    assert [each.variable for each in srb_cli.effects(result, TABLE).effects] == ["a", "b"]
    assert_allclose(srb_cli.effects(result, TABLE, of="month").effects[0].estimate, np.diff(column(result)[-5:-3]))


def test_the_page_has_a_line_for_each_and_lists_levels_on_request(srb):
    TABLE.write_csv("t.csv")
    flags = ["fit", "t.csv", "--formula", "real ~ s(b) + s(a, years) + (1 | month)"]
    page = srb(*flags, "--plot", "smooths.png").output
    assert all(f"\n{name} " in page for name in ("s(b)", "s(a,years)", "(1 | month)")) and "[" not in page
    assert "\nmonth[4] " in srb(*flags, "--show", "month").output
