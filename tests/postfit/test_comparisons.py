"""Actual against expected by a column, challengers, and products, against sums over the predictions."""

import datetime

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from scipy import stats
from sklearn import metrics

import srb_cli
from tests.support import mixed_table, warning_codes

TABLE, NEW = mixed_table(), mixed_table(3000, seed=1)
COUNTS = {"family": "poisson", "exposure": "years", "resamples": 200}
MODEL = srb_cli.fit(TABLE, formula="count ~ a + region", **COUNTS)
OLD = srb_cli.fit(TABLE, formula="count ~ b + factor(month)", **COUNTS)


def predictions(model, table=NEW):
    return srb_cli.predict(model, table)["prediction"].to_numpy()


def gini(actual, means, years):
    order = (means / years).argsort()
    return 1 - 2 * metrics.auc(*(np.append(0, each[order].cumsum()) / each.sum() for each in (years, actual)))


@pytest.mark.parametrize("offset", ["log(years * 365)", "log_years", "log(years) / 2) + offset(0.5 * log(years)"])
def test_every_offset_is_an_exposure(offset):
    table = NEW.with_columns(log_years=pl.col("years").log())
    model = srb_cli.fit(table, formula=f"count ~ a + offset({offset})", family="poisson", resamples=200)
    expected = gini(table["count"].to_numpy(), predictions(model, table), table["years"].to_numpy())
    assert srb_cli.validate(model, table).metrics[4].estimate == pytest.approx(expected)


@pytest.mark.parametrize("memory", [None, "1MB"])
def test_groups_of_each_kind_of_column(memory):
    table = NEW.with_columns(
        pl.when(pl.col("firm") > 2).then("b"),
        day=pl.lit(datetime.date(2024, 1, 1)) + pl.duration(days=9 * pl.col("firm")),
        size=pl.col("region").cast(pl.Enum(["west", "east", "north"])),
    ).sort("month")
    found = srb_cli.validate(MODEL, table, by="size,month,b,day", bins=4, memory=memory).to_frame()
    table = table.with_columns(expected=predictions(MODEL, table))
    levels = {name: part["level"].to_list() for (name,), part in found.group_by("variable")}
    assert levels["size"] == ["west", "east", "north"] and levels["month"] == list("1234")
    assert levels["b"][4:] == [None] and levels["day"][0].startswith("[2024-01-01,2024-0")
    for name, level, rows, exposure, actual, expected, ratio, *_ in found.rows():
        if level is None or name in ("size", "month"):
            own = table.filter(pl.col(name).cast(str).eq_missing(level))
        else:
            ends = map(float if name == "b" else datetime.date.fromisoformat, level[1:-1].split(","))
            low, high = ends
            inside = pl.col(name).is_between(low, high, "right")
            first, last = level == levels[name][0], level == levels[name][3]
            own = table.filter(pl.col(name) <= high if first else pl.col(name) > low if last else inside)
            assert exposure == pytest.approx(table.drop_nulls(name)["years"].sum() / 4, 0.15)
        sums = own.select(pl.len(), pl.sum("years", "count", "expected")).row(0)
        assert (rows, exposure, actual, expected, ratio) == pytest.approx([*sums, sums[2] / sums[3]])


@pytest.mark.parametrize("cluster", [(), "firm"])
def test_a_group_has_the_interval_of_its_rows_alone(cluster):
    model = srb_cli.fit(TABLE, formula="positive ~ a", family="gamma", link="log", cluster=cluster, resamples=200)
    for group in srb_cli.validate(model, NEW, by="region").groups:
        alone = srb_cli.validate(model, NEW.filter(region=group.level)).metrics[2]
        assert [group.ci_low, group.ci_high] == pytest.approx([alone.ci_low, alone.ci_high])


def test_groups_with_few_claims_have_about_poissons_exact_interval():
    random = np.random.default_rng(0)
    table = pl.DataFrame({"zone": np.arange(20_000) % 100, "y": 1 * (random.random(20_000) < 0.015)})
    model = srb_cli.fit(table, formula="y ~ 1", family="poisson", resamples=200)
    found = srb_cli.validate(model, table, by="zone", bins=100).to_frame()
    actual, expected, low, high = found.select("actual", "expected", "ci_low", "ci_high").to_numpy().T
    assert actual.min() == 0
    np.testing.assert_allclose(high * expected, stats.gamma.ppf(0.975, actual + 1), 0.15)
    np.testing.assert_allclose(low * expected, np.nan_to_num(stats.gamma.ppf(0.025, actual)), 0, 0.5)


def test_a_challenger_is_compared_row_by_row():
    actual, years = NEW.select("count", "years").to_numpy().T
    means = predictions(MODEL), predictions(OLD)
    found = srb_cli.validate(MODEL, NEW, against=OLD, bins=5)
    gaps = np.subtract(*(sm.families.Poisson().resid_dev(actual, each) ** 2 for each in means))
    deviance, *_, ranking = found.comparison
    assert [deviance.estimate, deviance.std_error] == pytest.approx([gaps.mean(), stats.sem(gaps)])

    def gain(rows):
        return gini(actual[rows], means[0][rows], years[rows]) - gini(actual[rows], means[1][rows], years[rows])

    draws = np.random.default_rng(0).integers(0, 3000, (400, 3000))
    assert ranking.estimate == pytest.approx(gain(slice(None)))
    assert ranking.std_error == pytest.approx(np.std(list(map(gain, draws))), 0.1)
    assert found.against_metrics == srb_cli.validate(OLD, NEW).metrics

    order, edges = (means[0] / means[1]).argsort(), np.cumsum([each.rows for each in found.double_lift])
    for each, rows in zip(found.double_lift, np.split(order, edges[:-1]), strict=True):
        assert each.weight == pytest.approx(years.sum() / 5, 0.01)
        expected = [values[rows].sum() / years[rows].sum() for values in (actual, *means)]
        assert [each.actual, each.expected, each.against] == pytest.approx(expected)


def test_a_column_serves_as_the_model_that_made_it_and_lost_rows_count_for_neither():
    table = NEW.with_columns(price=predictions(OLD)).with_columns(
        pl.when(pl.col("firm") > 1).then(pl.col("price", "b"))
    )
    column, model = (srb_cli.validate(MODEL, table, against=each) for each in ("price", OLD))
    whole = srb_cli.validate(MODEL, table.drop_nulls(), against=OLD)
    for found in (column, model):
        np.testing.assert_allclose(found.to_frame()[:, 1:], whole.to_frame()[:, 1:])
        assert found.data.rows_used == whole.data.rows_used == 3000 - found.data.rows_dropped["missing"]
    loaded = srb_cli.validate(MODEL, table, define="loaded = 1.5 * price", against="loaded")
    assert "challenger_scale" in warning_codes(loaded) and loaded.comparison[4] == column.comparison[4]


def test_a_product_in_either_order():
    table = NEW.with_columns(loss=pl.col("count") * pl.col("positive"))
    severity = srb_cli.fit(table, formula="positive ~ b + month", family="gamma", weights="count", resamples=200)
    means, (actual, years) = predictions(OLD) * predictions(severity), table.select("loss", "years").to_numpy().T
    for first, second in ((OLD, severity), (severity, OLD)):
        found = srb_cli.validate(first, table, times=second, response="loss", against=MODEL, against_times=severity)
        expected = metrics.mean_tweedie_deviance(actual, means, power=1.5), actual.sum() / means.sum()
        assert [each.estimate for each in found.metrics[::2]] == pytest.approx([*expected, gini(actual, means, years)])
        other = predictions(MODEL) @ predictions(severity)
        assert found.against_metrics[2].estimate == pytest.approx(actual.sum() / other)


@pytest.mark.parametrize(
    "asked, message",
    [
        ({"times": OLD}, "-y"),
        ({"against": "prices"}, "names no model file"),
        ({"against": "old.srb"}, "no model file"),
        ({"against_times": OLD}, "Name that with --against"),
        ({"by": "nothing"}, "--by"),
        ({"rows": "held"}, "fitted with --holdout"),
        ({"against": srb_cli.fit(TABLE, formula="count ~ a", define="a = 2 * a")}, "do not mean the same by 'a'"),
    ],
)
def test_bad_requests(asked, message):
    with pytest.raises(srb_cli.InputError, match=message):
        srb_cli.validate(MODEL, NEW, **asked)
