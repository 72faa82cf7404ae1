"""The default fold gives RB's standard errors on designs where the paper's does not."""

import numpy as np
import polars as pl
import pytest

import srb_cli
from srb_cli.linalg import sums
from tests.dense import DenseFit, design
from tests.support import assert_same_fit, column

ROWS = 4000


def table(kind):
    random = np.random.default_rng(0)
    x = random.normal(size=ROWS)
    rare = np.array(["common"] * ROWS)
    # Rows 0 and 200 share a slot when b is 200, and so do 1 and 201.
    rare[[0, 200, 1, 201, 7, 900]] = ["once a", "once b", "twice", "twice", "pair", "pair"]
    values = {"sorted": np.sort(x), "periodic": np.arange(ROWS) % 2, "uncentred": x + 100, "rare": rare, "centred": x}
    return pl.DataFrame({"z": random.normal(size=ROWS), "x": values[kind], "y": random.exponential(size=ROWS)})


@pytest.mark.parametrize("slots", [200, 201])
@pytest.mark.parametrize("kind", ["sorted", "periodic", "uncentred", "rare"])
def test_calibrated_errors_are_those_of_rb(kind, slots):
    frame = table(kind)
    expected = DenseFit(design(frame, ["z", "x"]), frame["y"], "linear").pooled_errors
    result = srb_cli.fit(frame, subsample_size=slots, resamples=20_000, errors="pooled")
    np.testing.assert_allclose(column(result, "analytic_std_error"), expected, 1e-8)
    np.testing.assert_allclose(column(result, "replicate_std_error"), expected, 0.04)


def test_the_paper_fold_inflates_the_error_of_the_intercept_by_the_root_of_n_over_b():
    frame = table("centred")
    classical = srb_cli.fit(frame, method="rb", resamples=4000)
    paper = srb_cli.fit(frame, fold="paper", subsample_size=250, resamples=4000)
    for field in ("std_error", "analytic_std_error"):
        assert column(paper, field)[0] / column(classical, field)[0] == pytest.approx(4, 0.05)


@pytest.mark.parametrize("options", [{}, {"fold": "paper"}, {"robust": True}, {"cluster": "group"}])
def test_a_sparse_fold_gives_the_numbers_of_a_dense_one(monkeypatch, options):
    frame = table("rare").with_columns(level=(pl.int_range(ROWS) * 7 % 31).cast(str), group=pl.int_range(ROWS) % 700)
    options = options | {"formula": "y ~ x + z * level", "subsample_size": 200, "resamples": 50}
    dense = srb_cli.fit(frame, **options)
    monkeypatch.setattr(sums, "SMALLEST_SPARSE", 0)
    monkeypatch.setattr(sums, "SPARSE_FRACTION", 1)
    made, finish = [], sums.GroupSums.finish
    monkeypatch.setattr(sums.GroupSums, "finish", lambda self: made.append(any(self.shape.sparse)) or finish(self))
    assert_same_fit(srb_cli.fit(frame, **options), dense)
    assert any(made)
