"""The pass that gives the leverages, the pool and mostly the fold, on tables large enough for its shortcuts."""

import numpy as np
import polars as pl
import pytest

import srb_cli
from srb_cli.bootstrap.draws import fold_signs
from srb_cli.covariance.single_precision import SinglePrecision
from srb_cli.design import data
from srb_cli.runs import resampling
from tests.dense import DenseFit, design
from tests.support import column, mixed_table, warning_codes

ROWS, RESAMPLES, SEED = 20_000, 30, 3
TABLE = mixed_table(ROWS)
A, B, FIRST = pl.col("a"), pl.col("b"), pl.int_range(ROWS) == 0


def signed_fold(dense, slots):
    fold = np.zeros((slots, len(dense.estimates)))
    np.add.at(fold, np.arange(ROWS) % slots, dense.scaled * fold_signs((SEED,), 0, ROWS)[:, None])
    return fold


def assert_replicates(frame, slots, scales=1.0):
    """A linear model of the last column. `scales` undoes units that statsmodels could not cope with."""
    result = srb_cli.fit(frame, subsample_size=slots, resamples=RESAMPLES, seed=SEED, errors="pooled")
    dense = DenseFit(design(frame, frame.columns[:-1]) / scales, frame[:, -1], "linear")
    found = (result.replicates - column(result)) * scales
    expected = dense.summed_draws(SEED, slots, RESAMPLES).T @ dense.calibrated_operator(signed_fold(dense, slots))
    np.testing.assert_allclose(found / dense.pooled_errors, expected / dense.pooled_errors, 0, 1e-7)
    np.testing.assert_allclose(column(result, "analytic_std_error") * scales, dense.pooled_errors, 1e-8)


@pytest.mark.parametrize(
    ("a", "b", "scale", "precisions"),
    [
        (A, B, 1, {"used"}),
        (A * 1e6, B, 1e6, {"used"}),
        (A * 1e20, B, 1e20, set()),
        (A * 1e-20, B, 1e-20, set()),
        (A, A + B / 500, 1, set()),
        (pl.when(FIRST).then(3000).otherwise(A), B, 1, {"refused"}),
    ],
    ids=["plain", "large units", "huge units", "tiny units", "nearly collinear", "one far row"],
)
def test_single_precision_is_used_only_where_it_does_not_show(monkeypatch, a, b, scale, precisions):
    used, leverages = set(), SinglePrecision.leverages

    def watched(*arguments):
        used.add("refused" if (found := leverages(*arguments)) is None else "used")
        return found

    monkeypatch.setattr(SinglePrecision, "leverages", watched)
    assert_replicates(TABLE.select(a.alias("a"), b.alias("b"), "real"), 500, np.array([1, scale, 1]))
    assert used == precisions


@pytest.mark.parametrize("scale", [1e-30, 1, 1e30])
def test_unequal_variances_are_seen_in_any_units(scale):
    noise = np.random.default_rng(1).normal(size=ROWS)
    frame = TABLE.select("a", "b", y=(A + (A - 3) * noise) * scale)
    assert "unequal_variances" in warning_codes(srb_cli.fit(frame, resamples=20, errors="pooled"))
    assert "unequal_variances" not in warning_codes(
        srb_cli.fit(frame.with_columns(y=(A + noise) * scale), errors="pooled")
    )


@pytest.mark.parametrize("early", [True, False])
@pytest.mark.parametrize("slots", [300, 2311, 9001])
@pytest.mark.parametrize("names", [["a", "b"], ["a", "region", "kind"]])
def test_the_fold_is_the_same_in_this_pass_and_in_its_own(monkeypatch, names, slots, early):
    monkeypatch.setattr(data, "MOST_BLOCK_ROWS", 7000)
    if not early:
        measure = resampling._measure
        monkeypatch.setattr(resampling, "_measure", lambda *arguments, fold: measure(*arguments))
    assert_replicates(TABLE.select(*names, "real"), slots)


def test_the_guarded_errors_of_many_dense_columns():
    random = np.random.default_rng(0)
    x = random.normal(size=(8000, 60))
    frame = pl.DataFrame(x).with_columns(y=x[:, 0] * random.normal(size=8000) * 1e30)
    dense = DenseFit(design(frame, frame.columns[:-1]), frame["y"] / 1e30, "linear")
    robust = np.linalg.norm((dense.scaled.T * dense.pearson / np.sqrt(1 - dense.leverages)).T @ dense.inverse, axis=0)
    pooled = np.sqrt(dense.pearson @ dense.pearson / 7939 * dense.inverse.diagonal())
    np.testing.assert_allclose(column(srb_cli.fit(frame), "std_error") / 1e30, np.maximum(robust, pooled), 3e-7)


def test_a_wide_meat_in_single_precision_gives_the_dense_sandwich(monkeypatch):
    grams, gram = [], SinglePrecision.gram
    monkeypatch.setattr(SinglePrecision, "gram", lambda *given: grams.append(gram(*given)) or grams[-1])
    random = np.random.default_rng(0)
    x = random.normal(size=(30_000, 130))
    y = x[:, 0] * (1 + random.normal(size=len(x)))
    result = srb_cli.fit(pl.DataFrame(x).with_columns(y=y), resamples=100)
    assert grams and all(each is not None for each in grams)
    x = np.c_[np.ones(len(x)), x]
    influence = np.linalg.solve(x.T @ x, x.T)
    squares = (y - x @ (influence @ y)) ** 2 / (1 - (x.T * influence).sum(axis=0))
    # Only the first predictor has a robust error that is surely the larger.
    assert result.coefficients[1].std_error == pytest.approx(np.sqrt(influence[1] ** 2 @ squares), 1e-6)
