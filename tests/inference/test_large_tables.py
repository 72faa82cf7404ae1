"""The shortcuts that the corrections take on large tables, against CR2 written out for every cluster."""

import numpy as np
import polars as pl
import pytest
from scipy import stats

import srb_cli
from srb_cli.inference.small_sample import cluster_information, cluster_units, sample, satterthwaite
from tests.dense import power
from tests.support import column


def table(groups, seed=0):
    """Its last predictor is large in the first cluster, which so has a high leverage."""
    random = np.random.default_rng(seed)
    numbers, level = random.normal(size=(len(groups), 3)), random.integers(0, 9, len(groups))
    numbers[groups == 0, 2] *= 5
    y = numbers.sum(axis=1) + random.normal(size=groups.max() + 1)[groups] + random.normal(size=len(groups))
    design = np.column_stack([np.ones(len(groups)), numbers, np.eye(9)[level, 1:]])
    frame = pl.DataFrame(numbers, ["a", "b", "c"]).with_columns(level=level.astype(str), group=groups, y=y)
    return frame, design


def dense_cr2(design, y, groups):
    """Each coefficient's error and Satterthwaite's degrees of freedom (Bell and McCaffrey, 2002)."""
    whitener = power(design.T @ design, -0.5)
    whitened, directions = design @ whitener, whitener / np.linalg.norm(whitener, axis=0)
    residuals, identity = y - whitened @ (whitened.T @ y), np.eye(len(whitener))
    scores, own, images = [], [], []
    for rows in (groups == each for each in np.unique(groups)):
        information = whitened[rows].T @ whitened[rows]
        adjustment = power(identity - information, -0.5)
        scores.append(whitener @ adjustment @ whitened[rows].T @ residuals[rows])
        own.append(np.diag(directions.T @ information @ directions))
        images.append(information @ adjustment @ directions)
    between = np.einsum("gis,his->sgh", images, images) * (1 - np.eye(len(own)))
    return np.linalg.norm(scores, axis=0), 1 / (np.square(own).sum(axis=0) + np.square(between).sum(axis=(1, 2)))


def test_clusters_of_small_leverages_need_no_eigenvectors(monkeypatch, tmp_path):
    frame, design = table(groups := np.arange(12_000) % 20)
    monkeypatch.setattr(sample, "SMALL_TABLE", 0)
    monkeypatch.setattr(sample, "USUAL_ROWS", 0)
    monkeypatch.setattr(cluster_units, "MANY_TERMS", 0)
    monkeypatch.setattr(cluster_units, "MOST_EXACT_TERMS", 0)
    spared, of = [], cluster_information.SmallLeverages.of
    monkeypatch.setattr(cluster_information.SmallLeverages, "of", lambda each: spared.append(of(each)) or spared[-1])
    result = srb_cli.fit(frame, formula="y ~ a + b + c + level", cluster="group")
    assert sum(each is not None for each in spared) == 19
    errors, df = dense_cr2(design, frame["y"].to_numpy(), groups)
    np.testing.assert_allclose(column(result, "std_error"), errors, 1e-9)
    np.testing.assert_allclose(column(result, "df"), df, 1e-3)
    result.save(tmp_path / "model")
    effects = srb_cli.effects(tmp_path / "model", frame.head(100), of=["a", "b"]).effects
    widths = [each.ci_high - each.estimate for each in effects]
    np.testing.assert_allclose(widths, (errors * stats.t.isf(0.025, df))[1:3], 0.02)


@pytest.mark.parametrize("tile", [(1024, 128), (37, 5)])
def test_clusters_that_are_screened_out_count_to_first_order(monkeypatch, tile):
    frame, design = table(groups := np.r_[np.repeat([0, 1, 2], 150), 3 + np.arange(2400) % 400])
    monkeypatch.setattr(satterthwaite, "WORK", 0)
    monkeypatch.setattr(satterthwaite, "SCREENED_ROWS", tile[0])
    monkeypatch.setattr(satterthwaite, "SCREENED_DIRECTIONS", tile[1])
    result = srb_cli.fit(frame, formula="y ~ a + b + c + level", cluster="group")
    df = dense_cr2(design, frame["y"].to_numpy(), groups)[1]
    assert df.min() < 5 and df.max() > 80
    np.testing.assert_allclose(np.array(column(result, "df"), float), df, 0.03)
