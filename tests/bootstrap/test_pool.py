"""The weighted pool against its definition, and the warning about a row that outweighs the others."""

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import kurtosis

import srb_cli
from srb_cli.bootstrap import schemes
from srb_cli.covariance.pooled import Moments
from tests.dense import DenseFit, design
from tests.support import column, mixed_table, warning_codes

ROWS = 3000
# The first row has a level of its own, and so full leverage.
TABLE = mixed_table(ROWS).with_columns(
    own=pl.int_range(ROWS) == 0, count=pl.col("count") + (pl.int_range(ROWS) == 0), share=pl.col("events") / 8
)
MODELS = [
    ("linear", "real", {}), ("logistic", "binary", {}), ("probit", "binary", {}), ("poisson", "count", {}),
    ("gamma", "positive", {"link": "log"}), ("tweedie", "count", {"power": 1.5}),
    ("negative-binomial", "count", {"theta": 2}),
]  # fmt: skip


@pytest.mark.parametrize("pool", ["weighted", "paper"])
@pytest.mark.parametrize("weights", [None, "years"])
@pytest.mark.parametrize(("family", "response", "options"), MODELS, ids=[model[0] for model in MODELS])
def test_the_pool_is_that_of_its_definition(family, response, options, weights, pool):
    names = ["a", "region"] + ["own"] * (response != "binary")
    result = srb_cli.fit(
        TABLE, family=family, response=response, predictors=names, weights=weights, pool=pool, resamples=2, **options
    )
    dense = DenseFit(design(TABLE, names), TABLE[response], family, pool, weights and TABLE[weights])
    np.testing.assert_allclose(column(result, "analytic_std_error"), dense.pooled_errors, 1e-6)
    assert result.bootstrap.kurtosis == pytest.approx(kurtosis(dense.pool), 1e-5)
    assert result.bootstrap.pool == pool


def test_a_row_of_full_leverage_adds_nothing_to_the_summed_draws(monkeypatch):
    given, summed = [], schemes.summed_table
    monkeypatch.setattr(schemes, "summed_table", lambda sums, *rest: given.append(sums) or summed(sums, *rest))
    srb_cli.fit(TABLE, family="poisson", response="count", predictors=["a", "own"], resamples=2)
    (sums,) = given
    assert len(sums) == ROWS and np.flatnonzero(np.abs(sums) < 1e-12).tolist() == [0]


def test_a_near_certain_outcome_gets_the_standard_errors_of_r():
    random = np.random.default_rng(0)
    x = random.normal(size=20_000)
    y = random.random(20_000) < 1 / (1 + np.exp(8 - 4 * x))
    y[x.argmin()] = True
    weighted, paper = (
        srb_cli.fit(pl.DataFrame({"x": x, "y": y}), family="logistic", pool=pool, errors="pooled")
        for pool in (None, "paper")
    )
    np.testing.assert_allclose(column(weighted, "analytic_std_error"), column(weighted, "model_std_error"), 1e-12)
    assert column(paper, "analytic_std_error")[1] > 10 * column(paper, "model_std_error")[1]
    assert "dominant_residual" in warning_codes(paper) and "dominant_residual" not in warning_codes(weighted)


@pytest.mark.parametrize("options", [{}, {"robust": True}, {"memory": "1MB"}])
def test_a_dominant_row_is_named_whatever_was_dropped_before_it(tmp_path, options):
    row = pl.int_range(ROWS)
    region = pl.when(row == 2600).then(pl.lit("east")).otherwise("region")
    counts = pl.when(row == 2600).then(5000).otherwise("count") * (region != "west")
    frame = TABLE.select(pl.when(row % 7 > 0).then("a"), "b", region=region, y=counts)
    frame[:1000].write_csv(tmp_path / "first.csv")
    frame[1000:].write_parquet(tmp_path / "second.parquet", row_group_size=700)
    result = srb_cli.fit(tmp_path, family="poisson", where=f"b <> {frame['b'][2500]!r}", **options)
    assert result.data.rows_dropped.keys() == {"missing", "where", "separated"}
    (message,) = [each.message for each in result.warnings if each.code == "dominant_residual"]
    assert message.startswith("Data row 1,601 of") and "second.parquet" in message


@given(st.lists(st.integers(0, 50), min_size=1, max_size=5), st.floats(-1e4, 1e4))
def test_moments_add_up(counts, centre):
    random = np.random.default_rng(0)
    parts = [centre + place + random.exponential(size=count) for place, count in enumerate([*counts, 3])]
    total, values = sum(map(Moments.of, parts[1:]), Moments.of(parts[0])), np.concatenate(parts)
    assert (total.mean, total.variance, total.kurtosis) == pytest.approx(
        (values.mean(), values.var(), kurtosis(values))
    )
