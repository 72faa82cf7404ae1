import numpy as np
import pytest

from tests.dense import DenseFit, design
from tests.support import mixed_table

TABLE = mixed_table(5000).select("a", "b", "real")


@pytest.fixture
def compare(srb):
    TABLE.write_parquet("table.parquet")
    return lambda *flags: srb("compare", "table.parquet", "--gammas", "0.6,0.8", "--repeats", 8, "-R", 400, *flags)


def test_each_method_finds_the_normal_quantile(compare):
    result = compare("--format", "json").result
    dense = DenseFit(design(TABLE, ["a", "b"]), TABLE["real"], "linear")
    normal = np.random.default_rng(0).multivariate_normal(np.zeros(3), dense.pool.var() * dense.inverse, 200_000)
    assert [(row["method"], row["subsample_size"]) for row in result["rows"]] == [
        ("rb", 5000),
        ("srb", 166),
        ("srb", 911),
    ]
    for row in result["rows"]:
        assert row["quantile_low"] < row["quantile_mean"] < row["quantile_high"]
        assert row["quantile_mean"] == pytest.approx(np.quantile(np.linalg.norm(normal, axis=1), 0.95), 0.05)
        assert row["time_gain"] == pytest.approx(result["rows"][0]["seconds"] / row["seconds"])
    assert result["rows"][1]["theoretical_gain"] == pytest.approx(5000 * 400 / (5000 + 166 * 400))
    assert result["smallest_gamma"] == 0.6


def test_it_ends_with_its_verdict(compare):
    assert "cannot be told from RB's is 0.6" in compare().output
    assert "differs from RB's" in compare("--fold", "paper").output
