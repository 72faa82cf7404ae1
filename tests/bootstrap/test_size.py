import math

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


def test_rare_events_call_for_more_slots():
    random = np.random.default_rng(0)
    frame = pl.DataFrame({"x": random.normal(size=40_000), "y": random.random(40_000) < 0.01})
    needed = math.ceil(100 * kurtosis(DenseFit(design(frame, ["x"]), frame["y"], "logistic").pool) * math.sqrt(2))
    assert srb_cli.fit(frame, family="logistic", resamples=200).bootstrap.subsample_size == needed
    (warning,) = srb_cli.fit(frame, family="logistic", gamma=0.7).warnings
    assert warning.code == "small_subsample" and f"--subsample-size {needed}" in warning.message
