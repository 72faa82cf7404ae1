"""Clustered errors where absorbed levels cross the clusters: against dense CR2, and against fixest's stored figures."""

import numpy as np
import polars as pl
import pytest

import srb_cli
from srb_cli.covariance import absorbed
from tests.dense import design, power
from tests.support import column


def careers(workers=150, seed=0):
    """One to four rows a worker, at firms that are drawn afresh for most rows."""
    random = np.random.default_rng(seed)
    worker = np.repeat(np.arange(workers), random.integers(1, 5, workers))
    rows, year = len(worker), np.arange(len(worker)) - np.searchsorted(worker, worker)
    firm = np.where(random.random(rows) < 0.3, worker % 25, random.integers(0, 25, rows))
    x, effects = random.normal(size=rows), random.normal(size=workers)[worker] / 2
    y = x / 2 + effects + random.normal(size=25)[firm] * x / 3 + random.normal(size=rows)
    columns = {"worker": worker, "firm": firm, "year": year, "x": x, "y": y, "weight": random.uniform(1, 3, rows)}
    return pl.DataFrame(columns | {"count": random.poisson(np.exp(x / 3 + effects))})


def dense_cr2(frame, factors):
    roots = np.sqrt(frame["weight"].to_numpy())
    matrix = design(frame.cast(dict.fromkeys(factors, pl.String)), ["x", *factors]) * roots[:, None]
    inverse = np.linalg.pinv(matrix)
    rest = np.eye(len(matrix)) - matrix @ inverse
    residuals, variance = rest @ (frame["y"].to_numpy() * roots), 0
    for firm in frame["firm"].unique():
        own = np.flatnonzero(frame["firm"] == firm)
        # A direction with no residual may get any factor, so its eigenvalue is raised from 0.
        block = rest[np.ix_(own, own)]
        variance += (inverse[1, own] @ power(block + 1e-9 * np.eye(len(own)), -0.5) @ residuals[own]) ** 2
    return variance**0.5


@pytest.mark.parametrize("factors", [["worker"], ["worker", "year"], ["worker", "firm"]])
@pytest.mark.parametrize(("most_dummies", "tolerance"), [(absorbed.MOST_DUMMIES, 1e-6), (0, 0.03)])
def test_clustered_errors_are_those_of_cr2_with_dummies(monkeypatch, factors, most_dummies, tolerance):
    monkeypatch.setattr(absorbed, "MOST_DUMMIES", most_dummies)
    options = {"formula": "y ~ x", "absorb": factors, "weights": "weight", "cluster": "firm"}
    own, plain = (srb_cli.fit(careers(), **options, errors=errors) for errors in (None, "hc0"))
    assert column(own, "std_error") == pytest.approx([dense_cr2(careers(), factors)], tolerance)
    assert column(own, "std_error") > 1.15 * column(plain, "std_error")


@pytest.mark.parametrize(
    ("formula", "options", "error", "high"),
    [
        ("y ~ x | worker + year", {"cluster": "worker"}, 0.08849478311, 0.6431874648),
        ("y ~ x | worker + firm + year", {"cluster": "firm"}, 0.08614625509, 0.6489691911),
        ("y ~ x | worker + year", {"cluster": ["firm", "year"]}, 0.08181873447, 0.7283274308),
        ("y ~ x", {"cluster": ["firm", "worker"]}, 0.1010460259, 0.7267557154),
        ("y ~ x | worker + year", {}, 0.08876343273, 0.6428060246),
        # Here fixest takes a normal quantile, where srb keeps to Student's.
        ("count ~ x | worker + year", {"cluster": "firm", "family": "poisson"}, 0.07205955486, None),
    ],
)
def test_hc1_gives_the_tables_of_fixest(formula, options, error, high):
    """The figures are from fixest_errors.R."""
    term = srb_cli.fit(careers(), formula=formula, errors="hc1", **options).coefficient("x")
    assert term.std_error == pytest.approx(error, 1e-6)
    assert high is None or term.ci_high == pytest.approx(high, 1e-6)


def test_absorbing_without_clusters_gets_a_note():
    codes = [
        [note.code for note in srb_cli.fit(careers(), formula="y ~ x | worker", cluster=cluster).notes]
        for cluster in ((), "worker")
    ]
    assert "absorbed_unclustered" in codes[0] and "absorbed_unclustered" not in codes[1]


@pytest.mark.parametrize(
    ("absorb", "cluster", "noted"),
    [
        ("worker", "firm", True),
        ("year,worker", ["year", "firm"], True),
        ("worker,firm", "firm", False),
        ("worker", "worker", False),
        ("worker", ["firm", "worker"], False),
        ("year", "firm", False),
    ],
)
def test_short_levels_that_cross_the_clusters_get_a_note(absorb, cluster, noted):
    result = srb_cli.fit(careers(), formula="y ~ x", absorb=absorb, cluster=cluster)
    found = [note.message for note in result.notes if note.code == "absorbed_across_clusters"]
    assert ["levels of 'worker'" in each and "Absorb 'firm'" in each for each in found] == [True] * noted
