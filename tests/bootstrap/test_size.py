import math
from functools import partial

import numpy as np
import polars as pl
import pytest
from scipy.stats import kurtosis

import srb_cli
from tests.dense import DenseFit, design
from tests.support import mixed_table, warning_codes

TABLE = mixed_table(10_000).select("a", "b", "real")


@pytest.mark.parametrize(
    ("options", "slots", "codes"),
    [
        ({}, 2000, []),
        ({"gamma": 0.8}, 1585, []),
        ({"gamma": 1}, 10_000, []),
        ({"gamma": 0.5}, 100, ["small_subsample"]),
        ({"subsample_size": 777}, 777, []),
        ({"subsample_size": 20_000}, 10_000, ["subsample_lowered"]),
        ({"subsample_size": 2}, 6, ["subsample_raised", "small_subsample"]),
        # n (R - G) / (G R)
        ({"time_gain": 20}, 490, []),
    ],
)
def test_the_size_that_each_option_gives(options, slots, codes):
    result = srb_cli.fit(TABLE, **options)
    assert (result.bootstrap.subsample_size, warning_codes(result)) == (slots, codes)


@pytest.mark.parametrize(("rows", "levels", "slots"), [(400_000, 2, math.ceil(400_000**0.6)), (10_000, 300, 3000)])
@pytest.mark.parametrize("options", [{}, {"robust": True}])
def test_the_default_grows_with_the_rows_and_the_terms(rows, levels, slots, options):
    frame = pl.DataFrame({"x": np.arange(rows) % levels, "y": np.random.default_rng(0).pareto(2, rows)})
    assert srb_cli.fit(frame, categorical="x", resamples=2, **options).bootstrap.subsample_size == slots


def test_rare_events_call_for_more_slots_under_the_paper_fold_alone():
    random = np.random.default_rng(0)
    frame = pl.DataFrame({"x": random.normal(size=40_000), "y": random.random(40_000) < 0.01})
    pool = DenseFit(design(frame, ["x"]), frame["y"], "logistic", "paper").pool
    needed, fit = math.ceil(100 * kurtosis(pool) * math.sqrt(2)), partial(srb_cli.fit, frame, family="logistic")
    assert fit(fold="paper", resamples=200).bootstrap.subsample_size == needed
    (warning,) = fit(fold="paper", gamma=0.7).warnings
    assert warning.code == "small_subsample" and f"--subsample-size {needed}" in warning.message
    assert fit().bootstrap.subsample_size == 2000 and fit(gamma=0.7).warnings == []
