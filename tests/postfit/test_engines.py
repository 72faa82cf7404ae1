"""The results after the fit do not depend on how the table is cut, nor on where the work is done."""

import numpy as np
import polars as pl
import pytest

import srb_cli
from tests.cluster import cluster
from tests.support import mixed_table

TABLE = mixed_table(7000).sort("region")


def answers(result, data, **options):
    options["where"] = "b > 1.5 AND region <> 'north'"
    frames = [
        srb_cli.predict(result, data, **options),
        srb_cli.predict(result, data, total=True, by="region", interval="response", **options),
        srb_cli.effects(result, data, by="region", **options).to_frame(),
        srb_cli.validate(result, data, **options).to_frame(),
        srb_cli.validate(result, data, by="region,a", against="years", **options).to_frame(),
        srb_cli.predict(result, data, residuals="quantile", **options),
        srb_cli.predict(result, data, times=result, total=True, **options),
        srb_cli.tariff(result, data, times=result, **options).to_frame(),
    ]
    return np.concatenate([frame.select(pl.selectors.numeric()).to_numpy().ravel() for frame in frames])


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    paths = [tmp_path_factory.mktemp("parts") / name for name in ("a.csv", "b.parquet")]
    TABLE[:2500].write_csv(paths[0])
    TABLE[2500:].write_parquet(paths[1], row_group_size=1000)
    result = srb_cli.fit(
        TABLE[::9], formula="positive ~ log(b) * kind + factor(month)", family="gamma", link="log", resamples=200
    )
    return result, paths, answers(result, TABLE)


def test_small_pieces(case):
    result, paths, expected = case
    np.testing.assert_allclose(answers(result, paths, memory="6MB", threads=2), expected, 1e-6)


def test_a_cluster(case):
    result, paths, expected = case
    with cluster(1) as (address, _):
        np.testing.assert_allclose(answers(result, paths, scheduler=address), expected, 1e-6)
        options = {"formula": "I(count * positive) ~ kind", "family": "tweedie", "base": "largest", "holdout": 0.3}
        far, near = (srb_cli.fit(paths, resamples=200, scheduler=each, **options) for each in (address, None))
        held = srb_cli.validate(near, paths, rows="held", scheduler=address)
        assert (far.model.power, far.model.references) == (near.model.power, near.model.references)
        np.testing.assert_allclose(held.to_frame()[:, 1:], far.validation.to_frame()[:, 1:], 1e-6)


def test_too_many_groups_are_refused():
    result = srb_cli.fit(TABLE, formula="real ~ factor(firm)", resamples=200)
    with pytest.raises(srb_cli.InputError, match="Raise --memory"):
        srb_cli.effects(result, TABLE, by="a", memory="60MB", threads=1)
