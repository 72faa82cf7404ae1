"""i() against dummies that are written out by hand."""

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from matplotlib.figure import Figure

import srb_cli
from tests.support import column, terms


def panel(units=60, periods=8):
    random = np.random.default_rng(3)
    unit, period = np.divmod(np.arange(units * periods), periods)
    treated, x = unit % 2, random.normal(size=len(unit))
    mean = x + np.sin(unit) + period / 4 + treated * np.maximum(period - 4, 0)
    table = pl.DataFrame({"unit": unit, "period": period, "treated": treated, "x": x, "y": random.normal(mean)})
    return table.with_columns(
        flag=pl.col("treated") == 1,
        since=pl.when(pl.col("treated") == 1).then(pl.col("period") - 5).otherwise(-1000),
        quarter=pl.format("{}Q{}", 2020 + pl.col("period") // 4, 1 + pl.col("period") % 4),
    )


TABLE = panel()
PERIOD, TREATED, X, Y = (TABLE[name].to_numpy() for name in ("period", "treated", "x", "y"))
OTHERS = [0, 1, 2, 3, 5, 6, 7]
EVENTS = (PERIOD[:, None] == OTHERS) * TREATED[:, None]


@pytest.mark.parametrize(
    ("formula", "names"),
    [
        ("y ~ i(period, treated, ref = 4) | unit + period", [f"period[{each}]:treated" for each in OTHERS]),
        ("y ~ i(period, flag, 4) | unit + period", [f"period[{each}]:flag" for each in OTHERS]),
        ("y ~ C(unit) + C(period) + i(period, treated, ref = '4')", [f"period[{each}]:treated" for each in OTHERS]),
        ("y ~ i(since, ref = c(-1000, -1)) | unit + period", [f"since[{each - 5}]" for each in OTHERS]),
    ],
)
def test_each_spelling_has_the_columns_of_every_period_but_the_reference(formula, names):
    dummies = [np.eye(60)[TABLE["unit"]], PERIOD[:, None] == OTHERS]
    expected = sm.OLS(Y, np.column_stack([EVENTS, *dummies])).fit()
    result = srb_cli.fit(TABLE, formula=formula)
    assert terms(result)[-7:] == names
    np.testing.assert_allclose(column(result)[-7:], expected.params[:7], 1e-7)
    np.testing.assert_allclose(column(result, "model_std_error")[-7:], expected.bse[:7], 1e-7)


def test_a_saved_model_keeps_the_references(tmp_path):
    result = srb_cli.fit(
        TABLE, formula="y ~ treated + i(period, ref = 4) + i(period, treated, ref = 4) + ns(x, df = 1)"
    )
    assert result.model.references == {"period": "4"}
    result.save(tmp_path / "m.srb")
    expected = sm.OLS(Y, np.column_stack([1 + 0 * X, X, TREATED, PERIOD[:, None] == OTHERS, EVENTS])).fit()
    np.testing.assert_allclose(srb_cli.predict(tmp_path / "m.srb", TABLE)["prediction"], expected.fittedvalues, 1e-7)


@pytest.mark.parametrize(
    ("right", "count"),
    [("i(period)", 8), ("i(period, x)", 9), ("0 + i(period, ref = 4) + flag", 9), ("i(flag, ref = TRUE)", 2)],
)
def test_which_levels_have_columns(right, count):
    result = srb_cli.fit(TABLE, formula=f"y ~ {right}")
    assert len(terms(result, "ok")) == len(terms(result)) == count


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("i(period, treated, ref = 9)", "no level '9'"),
        ("i(period, keep = 1:3)", "cannot take the argument 'keep'"),
        ("log(i(period))", "term of its own"),
        ("i(period, ref = 4) + C(period)", "twice"),
    ],
)
def test_slips_are_named(right, message):
    with pytest.raises(srb_cli.InputError, match=message):
        srb_cli.fit(TABLE, formula=f"y ~ {right}")


@pytest.mark.parametrize(
    ("term", "name"),
    [
        ("i(period, treated, ref = 4)", "period:treated before 4"),
        ("i(quarter, flag, ref = '2021Q1')", "quarter:flag before 2021Q1"),
        ("i(since, ref = c(-1000, -1))", "since before -1"),
    ],
)
def test_the_periods_before_are_tested_together(term, name):
    dummies = [np.eye(60)[TABLE["unit"]], PERIOD[:, None] == OTHERS]
    peer = sm.OLS(Y, np.column_stack([EVENTS, *dummies])).fit()
    (test,) = srb_cli.fit(TABLE, formula=f"y ~ {term} | unit + period", errors="model").tests
    assert (test.hypothesis, test.constraints) == (name, 4)
    assert test.p_value == pytest.approx(peer.f_test(np.eye(4, len(peer.params))).pvalue)


@pytest.mark.parametrize(
    "right", ["i(period, ref = 4)", "i(period, x)", "i(flag, x, ref = TRUE)", "i(period, x, ref = 0)"]
)
def test_other_terms_get_no_such_test(right):
    assert not srb_cli.fit(TABLE, formula=f"y ~ {right}").tests


def test_the_picture_has_time_across_and_the_reference_at_zero():
    result = srb_cli.fit(TABLE, formula="y ~ x + i(since, ref = c(-1, -1000)) | unit + period")
    result._draw(figure := Figure())
    (axes,) = figure.axes
    points = np.ma.filled(axes.collections[1].get_offsets(), np.nan)
    np.testing.assert_allclose(np.delete(points, 4, axis=0).T, [[-5, -4, -3, -2, 0, 1, 2], column(result)[1:]])
    assert axes.lines[-1].get_xydata().tolist() == [[-1, 0]]


def test_effects_compare_with_the_reference():
    result = srb_cli.fit(TABLE, formula="y ~ i(period, ref = 4)")
    found = srb_cli.effects(result, TABLE).effects
    assert [(each.level, each.reference) for each in found] == [(str(each), "4") for each in OTHERS]
    np.testing.assert_allclose([each.estimate for each in found], column(result)[1:])
