"""Summed draws against their definition: n / b residuals under random signs, over the root of their number."""

import numpy as np
import polars as pl
import pytest
from scipy.stats import chi, ks_2samp, kurtosis

import srb_cli
from srb_cli.bootstrap import srb
from tests.dense import DenseFit, design
from tests.support import SAMPLES, column, mixed_table


@pytest.fixture
def tables(monkeypatch):
    found, draws = [], srb.TableDraws
    monkeypatch.setattr(srb, "TableDraws", lambda *arguments: found.append(arguments[-1]) or draws(*arguments))
    return found


@pytest.mark.parametrize(("rows", "terms"), [(24_000, 8), (24_000, 12), (240_000, 12), (240_000, 3)])
def test_the_table_holds_sums_of_the_pool(tables, rows, terms):
    random = np.random.default_rng(0)
    # Without an intercept, the residuals' mean is far from 0.
    frame = pl.DataFrame({"x": random.normal(size=rows), "y": 3 + random.gamma(0.2, 1, rows)})
    srb_cli.fit(frame, intercept=False, subsample_size=rows // terms, resamples=2)
    pool = DenseFit(frame["x"].to_numpy()[:, None], frame["y"], "linear").pool
    sums = (random.choice(pool, (terms, 200_000)) * random.choice([-1, 1], (terms, 200_000))).sum(axis=0) / terms**0.5
    (table,) = tables
    assert (table.mean(), table.var()) == pytest.approx((0, pool.var()), rel=1e-9, abs=1e-12)
    assert kurtosis(table) == pytest.approx(kurtosis(pool) / terms, 0.12)
    assert ks_2samp(table, sums).statistic < 0.02


def test_the_wild_bootstrap_sums_signs(tables):
    srb_cli.fit(mixed_table(5000), formula="real ~ a", robust=True, subsample_size=1000, resamples=2)
    assert (tables[0].var(), kurtosis(tables[0])) == pytest.approx((1, -2 / 5), abs=0.04)


def test_rare_events_get_the_classical_quantile_from_few_slots():
    random, rows = np.random.default_rng(0), 60_000
    frame = pl.DataFrame(random.normal(size=(rows, 9))).with_columns(y=random.random(rows) < 0.004)
    result = srb_cli.fit(frame, family="logistic", gamma=0.5, roots="pivot", resamples=4000)
    assert result.roots[0].quantile == pytest.approx(chi.ppf(0.95, 10), 0.025)


@pytest.mark.parametrize("slots", [30, 300])
def test_sigma_star_spreads_as_in_a_full_resample(slots):
    random, rows = np.random.default_rng(0), 3000
    frame = pl.DataFrame({"x": random.normal(size=rows), "y": random.exponential(size=rows)})
    dense = DenseFit(design(frame, ["x"]), frame["y"], "linear")
    draws = random.choice(dense.pool, (rows, 4000))
    full = (draws - dense.scaled @ (dense.inverse @ (dense.scaled.T @ draws))).std(axis=0)
    result = srb_cli.fit(frame, subsample_size=slots, resamples=4000, roots="pivot")
    found, (low, high) = result.bootstrap.sigma_star, np.quantile(full, [0.025, 0.975])
    assert found.mean == pytest.approx(full.mean(), 2e-3)
    assert found.high - found.low == pytest.approx(high - low, 0.08)
    assert result.roots[0].quantile == pytest.approx(chi.ppf(0.95, 2), 0.04)


@pytest.mark.parametrize("options", [{}, {"simultaneous": True}, {"fold": "paper"}, {"method": "rb", "resamples": 100}])
def test_a_p_value_agrees_with_its_interval(options):
    frame = pl.read_csv(SAMPLES / "flights.csv")[::4]
    for seed, level in enumerate(np.linspace(0.5, 0.98, 13)):
        result = srb_cli.fit(frame, family="logistic", seed=seed, level=level, tests="origin", **options)
        holds = (column(result, "ci_low") <= 0) & (column(result, "ci_high") >= 0)
        np.testing.assert_array_equal(column(result, "p_value") >= 1 - level, holds)
        assert (result.tests[0].p_value >= 1 - level) == (result.tests[0].statistic <= result.tests[0].critical_value)
