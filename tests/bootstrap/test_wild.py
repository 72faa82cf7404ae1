"""Robust and clustered errors, and the check that asks for them."""

import numpy as np
import polars as pl
import pytest

import srb_cli
from tests.dense import DenseFit, design
from tests.support import assert_same_fit, column, mixed_table, warning_codes


def clustered_errors(dense, clusters):
    _, members = np.unique(clusters, return_inverse=True)
    sums = np.column_stack([np.bincount(members, part * dense.pearson) for part in dense.scaled.T])
    return np.linalg.norm(sums @ dense.inverse, axis=0) * np.sqrt(len(sums) / (len(sums) - 1))


def test_rows_dropped_for_a_missing_value_do_not_shift_the_clusters():
    frame = mixed_table().with_columns(pl.when(pl.col("b") > 2).then("a"), pl.when(pl.col("month") > 1).then("firm"))
    options = {"formula": "count ~ a", "family": "poisson", "cluster": "firm"}
    result, complete = srb_cli.fit(frame, **options, errors="hc0"), frame.drop_nulls()
    assert_same_fit(result, srb_cli.fit(complete, **options, errors="hc0"))
    dense = DenseFit(design(complete, ["a"]), complete["count"], "poisson")
    np.testing.assert_allclose(column(result, "analytic_std_error"), clustered_errors(dense, complete["firm"]), 1e-7)


def test_very_many_clusters_are_folded():
    frame = mixed_table(200_000).with_columns(firm=pl.int_range(200_000) * 7 % 90_000)
    result = srb_cli.fit(frame, formula="real ~ a + region", cluster="firm", errors="hc0")
    expected = clustered_errors(DenseFit(design(frame, ["a", "region"]), frame["real"], "linear"), frame["firm"])
    assert (result.bootstrap.clusters, result.bootstrap.subsample_size) == (90_000, 2000)
    np.testing.assert_allclose(column(result, "analytic_std_error"), expected, 1e-7)
    np.testing.assert_allclose(column(result, "replicate_std_error"), expected, 0.08)


def test_times_that_differ_in_nanoseconds_are_different_clusters():
    frame = mixed_table().with_columns((pl.col("firm") * 250).cast(pl.Datetime("ns")))
    assert srb_cli.fit(frame, formula="real ~ a", cluster="firm").bootstrap.clusters == 40


@pytest.mark.parametrize("options", [{}, {"subsample_size": 39}])
def test_a_term_for_each_cluster_leaves_nothing_to_resample(options):
    result = srb_cli.fit(mixed_table(), formula="real ~ C(firm)", cluster="firm", roots=["max-t", "pivot"], **options)
    assert "singular_scores" in warning_codes(result)


def test_grouped_rows_are_warned_of():
    doses = pl.DataFrame({"x": [1, 2, 3, 4], "trials": 50, "y": [5, 15, 32, 44]})
    assert warning_codes(srb_cli.fit(doses, family="logistic", trials="trials", fold="paper")) == ["few_rows"]
    result = srb_cli.fit(doses, family="logistic", trials="trials")
    assert not result.warnings and "few_rows" in [note.code for note in result.notes]
    assert [each.df for each in result.coefficients] == [2, 2]
    counted = mixed_table(4000).group_by("firm", "binary").len()
    result = srb_cli.fit(counted, formula="binary ~ firm", family="logistic", weights="len")
    assert "weights_as_counts" in warning_codes(result)


def test_fewer_clusters_than_terms():
    frame = mixed_table()
    result = srb_cli.fit(frame, formula="real ~ a + b + region", cluster="month", resamples=5000, tests="a, b, region")
    expected = clustered_errors(DenseFit(design(frame, ["a", "b", "region"]), frame["real"], "linear"), frame["month"])
    np.testing.assert_allclose(column(result, "std_error"), expected, 0.04)
    assert warning_codes(result) == ["test_undefined"] and (column(result, "df") <= 3).all()
    paper = srb_cli.fit(frame, formula="real ~ a + b + region", cluster="month", fold="paper", tests="a, b, region")
    assert {"few_clusters", "singular_scores", "test_undefined"} <= set(warning_codes(paper))
    # Signs alone would give four clusters 16 different resamples.
    assert len(np.unique(result.replicates[:, 1].round(10))) > 500


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ x + g"])
def test_unequal_variances_are_warned_of(formula):
    random = np.random.default_rng(0)
    x = random.normal(size=5000)
    frame = pl.DataFrame({"x": x, "g": random.choice(["k", "l"], 5000), "y": x * random.normal(size=5000)})
    (warning,) = srb_cli.fit(frame, formula=formula, errors="pooled").warnings
    assert warning.code == "unequal_variances" and "'x'" in warning.message and "--robust" in warning.message
    assert srb_cli.fit(frame, formula=formula, robust=True).warnings == []


def test_one_huge_residual_does_not_hide_unequal_variances():
    random = np.random.default_rng(0)
    x = np.sort(random.gamma(9, 5, 10_000))
    errors = np.exp(x / 25) * np.append(random.normal(size=9999), 4)
    assert "unequal_variances" in warning_codes(srb_cli.fit(pl.DataFrame({"x": x, "y": errors}), errors="pooled"))


@pytest.mark.parametrize("family", ["linear", "logistic", "poisson"])
def test_the_check_is_quiet_on_data_that_fit_the_model(family):
    for seed in range(12):
        random, rows = np.random.default_rng(seed), [80, 600, 5000][seed % 3]
        x, level = random.exponential(size=rows), random.geometric(0.3, rows)
        responses = {
            "linear": x + random.chisquare(2, rows),
            "logistic": random.random(rows) < 1 / (1 + np.exp(2 - x)),
            "poisson": random.poisson(np.exp(x / 2 - 1)),
        }
        frame = pl.DataFrame({"x": x, "level": level, "y": responses[family]})
        assert "unequal_variances" not in warning_codes(
            srb_cli.fit(frame, family=family, categorical="level", errors="pooled")
        )


@pytest.mark.parametrize(("clusters", "signs"), [(11, False), (12, True)])
def test_webbs_weights_serve_below_twelve_clusters(clusters, signs):
    frame = mixed_table().with_columns(pl.col("firm") % clusters)
    result = srb_cli.fit(frame, formula="real ~ 1", cluster="firm", resamples=20_000)
    assert (len(np.unique(result.replicates.round(11))) <= 2**clusters) == signs
