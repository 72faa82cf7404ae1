"""A large table is first fitted on samples. That may change the path to the optimum, and nothing else."""

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from scipy.special import xlogy

import srb_cli
from srb_cli.design.data import Data
from srb_cli.glm.evaluation import Information
from tests.dense import DenseFit, assert_matches, design
from tests.support import assert_same_fit, column, mixed_table, terms

ROWS = 120_000


@pytest.fixture
def samples(monkeypatch):
    """The thinning of each sample that is taken."""
    taken, sample = [], Data.sample
    monkeypatch.setattr(Data, "sample", lambda data, thinning: taken.append(thinning) or sample(data, thinning))
    return taken


def fit_as_dense(frame, response, family, **options):
    names = [name for name in frame.columns if name != response]
    result = srb_cli.fit(frame, response=response, family=family, resamples=20, **options, errors="pooled")
    dense = DenseFit(design(frame, names), frame[response], family)
    assert_matches(result, dense)
    np.testing.assert_allclose(column(result, "analytic_std_error"), dense.pooled_errors, 1e-6)
    return result


@pytest.mark.parametrize(("family", "response"), [("logistic", "binary"), ("probit", "binary"), ("poisson", "count")])
def test_a_sorted_table(samples, family, response):
    fit_as_dense(mixed_table(ROWS).sort("a").select("a", "b", "region", response), response, family)
    assert len(samples) == 1


def test_a_sample_of_a_sample_in_memory_and_on_disk(samples):
    frame = mixed_table(700_000).select("a", "b", "kind", "binary")
    result = fit_as_dense(frame, "binary", "logistic")
    assert len(samples) == 2
    assert_same_fit(srb_cli.fit(frame, family="logistic", resamples=20, memory="4MB", errors="pooled"), result)


def test_pieces_that_code_their_levels_differently(samples, tmp_path):
    frame = mixed_table(ROWS).sort("region", descending=True).select("a", "region", "kind", "binary")
    labelled = frame.with_columns(pl.col("binary").replace_strict({0: "no", 1: "yes"}))
    # The first piece has no usable row.
    pl.concat([labelled.head(60_000).with_columns(a=None), labelled], how="vertical_relaxed").write_parquet(
        tmp_path / "table.parquet", row_group_size=20_000
    )
    result = srb_cli.fit(tmp_path / "table.parquet", family="logistic", resamples=20)
    assert_matches(result, DenseFit(design(frame, ["a", "region", "kind"]), frame["binary"], "logistic"))
    assert len(samples) == 1


def test_a_large_table_with_an_exposure(samples):
    frame = mixed_table(400_000)
    result = srb_cli.fit(frame, formula="count ~ region", family="poisson", exposure="years", resamples=20)
    rates = frame.group_by("region").agg(pl.sum("count") / pl.sum("years")).sort("region")["count"].to_numpy()
    np.testing.assert_allclose(column(result), np.log(rates / [1, rates[0], rates[0]]), 0, 1e-7)
    counts, years = frame["count"].to_numpy(), frame["years"].to_numpy()
    null_deviance = 2 * xlogy(counts, counts / (years * counts.sum() / years.sum())).sum()
    assert result.model.null_deviance == pytest.approx(null_deviance, 1e-10)
    assert samples


def sampled_rows(frame, samples):
    srb_cli.fit(frame, family="poisson", resamples=2)
    (thinning,) = samples
    return pl.int_range(frame.height) // thinning.length % thinning.step == 0


@pytest.mark.parametrize("flaw", ["opposite effect", "missing level", "separated level", "tiny column"])
def test_a_misleading_sample(samples, flaw):
    frame = mixed_table(ROWS).select("a", "b", "region", "count")
    inside, rare = sampled_rows(frame, samples), pl.int_range(ROWS) % 97 == 0
    a, b, region, count = map(pl.col, frame.columns)
    changed = {
        "opposite effect": pl.when(inside).then(6 - a).otherwise(a).alias("a"),
        "missing level": pl.when(rare & ~inside).then(pl.lit("south")).otherwise(region).alias("region"),
        "separated level": (count * ~(inside & (region == "west"))).alias("count"),
        "tiny column": pl.when(inside).then(5 + (b - 5) / 1000).otherwise(b).alias("b"),
    }
    fit_as_dense(frame.with_columns(changed[flaw]), "count", "poisson")


@pytest.mark.parametrize("exact", [True, False])
def test_a_column_is_aliased_only_if_it_is_so_beyond_the_sample(samples, exact):
    frame = mixed_table(ROWS).select("a", "b", "region", "count")
    copy = pl.col("a") - pl.col("b") + (0 if exact else ~sampled_rows(frame, samples) & (pl.int_range(ROWS) % 999 == 0))
    result = srb_cli.fit(frame.with_columns(copy=copy), response="count", family="poisson", resamples=20)
    kept = frame if exact else frame.with_columns(copy=copy)
    assert terms(result, "aliased") == ["copy"] * exact
    assert_matches(
        result, DenseFit(design(kept, [name for name in kept.columns if name != "count"]), frame["count"], "poisson")
    )


def test_a_separated_reference_level_in_a_large_table():
    frame = mixed_table(ROWS).select("a", "region", "kind", pl.col("binary") | (pl.col("region") == "east").cast(int))
    result, rest = srb_cli.fit(frame, family="logistic", resamples=20), frame.filter(pl.col("region") != "east")
    assert terms(result, "ok") == ["a", "kind[q]"] and result.data.rows_used == rest.height
    assert_matches(result, DenseFit(design(rest, ["a", "region", "kind"]), rest["binary"], "logistic"), [1, 3])


def test_separation_is_found_in_a_large_table():
    frame = mixed_table(ROWS).select("a", "b", "region", pl.col("count") * (pl.col("region") != "west"))
    result, rest = srb_cli.fit(frame, family="poisson", resamples=20), frame.filter(pl.col("region") != "west")
    assert terms(result, "separated") == ["region[west]"]
    assert_matches(result, DenseFit(design(rest, ["a", "b", "region"]), rest["count"], "poisson"))


def test_a_level_with_no_rows_left_is_not_set_aside_again():
    frame = mixed_table(ROWS).select("a", "region", "kind", pl.col("count") * (pl.col("region") != "west"))
    frame = frame.with_columns(kind=pl.when(pl.col("region") == "west").then(pl.lit("z")).otherwise("kind"))
    result, rest = srb_cli.fit(frame, family="poisson", resamples=20), frame.filter(pl.col("region") != "west")
    assert result.data.rows_used == rest.height
    assert_matches(result, DenseFit(design(rest, ["a", "region", "kind"]), rest["count"], "poisson"))


def test_thin_levels_of_losses_reach_the_optimum(samples):
    random = np.random.default_rng(0)
    zone, years = random.geometric(0.2, 2 * ROWS).clip(max=22), random.uniform(0.1, 1, 2 * ROWS)
    losses = random.gamma(random.poisson(0.1 * years * np.exp(np.sin(zone))), 100)
    frame = pl.DataFrame({"zone": zone, "years": years, "y": losses})
    result = srb_cli.fit(frame, formula="y ~ factor(zone)", family="tweedie", power=1.5, exposure="years", resamples=20)

    def rate(rows):
        return (losses[rows] / np.sqrt(years[rows])).sum() / np.sqrt(years[rows]).sum()

    rates = np.log([rate(zone == each) for each in range(1, 23)])
    errors = column(result, "model_std_error")
    np.testing.assert_allclose(column(result) / errors, np.append(rates[0], rates[1:] - rates[0]) / errors, 0, 2e-5)
    weights = np.bincount(zone, np.sqrt(years * np.exp(rates[zone - 1])))[1:]
    np.testing.assert_allclose(
        errors**2 / result.model.dispersion, np.append(0, 1 / weights[1:]) + 1 / weights[0], 1e-5
    )
    null = sm.families.Tweedie(var_power=1.5).deviance(losses, years * rate(zone > 0))
    assert result.model.null_deviance == pytest.approx(null, 1e-10) and samples


def test_an_uneven_factor_takes_one_information_of_all_rows(each_way, monkeypatch):
    random, rows, passes, total = np.random.default_rng(0), 300_000, [], Data.total
    zone = random.choice(100, rows, p=(shares := 1 / np.arange(1, 101)) / shares.sum())
    frame = pl.DataFrame({"zone": zone, "y": random.poisson(0.5 * np.exp(np.sin(zone)))})
    monkeypatch.setattr(Data, "total", lambda data, step: passes.append((data.rows, step)) or total(data, step))
    result = srb_cli.fit(frame, formula="y ~ factor(zone)", family="poisson", resamples=20)
    rates, errors = np.log(np.bincount(zone, frame["y"]) / np.bincount(zone)), column(result, "model_std_error")
    np.testing.assert_allclose(column(result) / errors, np.append(rates[0], rates[1:] - rates[0]) / errors, 0, 2e-5)
    given = [each for count, step in passes if count == rows for each in getattr(step, "args", ())]
    assert sum(each is Information.EXPECTED for each in given) == 1
