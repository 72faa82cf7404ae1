"""What must hold for every family and link. A new entry in FAMILIES is picked up here."""

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import srb_cli
from srb_cli.design.blocks import Block
from srb_cli.glm.families import FAMILIES
from srb_cli.glm.links import LINKS
from srb_cli.glm.model import LEAST_THIRD_DERIVATIVE_RATIO, Model
from tests.support import column

pytestmark = pytest.mark.parametrize(
    ("family", "link"), [(name, link) for name, family in FAMILIES.items() for link in family.links]
)
seeds = st.integers(0, 2**31)
few = settings(max_examples=3)


def responses(family, means, random):
    """Any values that the family allows, with the given means."""
    if FAMILIES[family].means == (0, 1):
        return (random.random(len(means)) < means).astype(float)
    if FAMILIES[family]().edges:
        return random.poisson(10 * means * random.gamma(4, 1 / 4, len(means))).astype(float)
    return means * random.gamma(30, 1 / 30, len(means))


def table(family, seed, rows=300):
    random = np.random.default_rng(seed)
    a, b = random.uniform(-1, 1, (2, rows))
    response = responses(family, 0.4 + 0.05 * a, random)
    return pl.DataFrame({"a": a, "b": b, "g": random.choice(["k", "l"], rows), "y": response})


def fit(frame, family, link, **options):
    options |= {"power": 1.5} if family == "tweedie" else {}
    return srb_cli.fit(frame, family=family, link=link, resamples=2, threads=1, **options)


def assert_close(estimates, reference):
    errors = column(reference, "model_std_error")
    np.testing.assert_allclose(estimates / errors, column(reference) / errors, 0, 1e-5)


def slope(function, at):
    return (function(at + 1e-6) - function(at - 1e-6)) / 2e-6


@few
@given(seeds)
def test_derivatives_match_numerical_ones(family, link, seed):
    random = np.random.default_rng(seed)
    model, means = Model(FAMILIES[family](), LINKS[link]), random.uniform(0.1, 0.9, 20)
    block = Block(None, responses(family, means, random), random.uniform(1, 2, 20), None, None, None, 0)
    predictor, inverse, distribution = model.link.forward(means), model.link.inverse, model.family
    rows = model.rows(block, predictor)
    first = distribution.variance_slope(rows.mean)
    second = distribution.kurtosis(rows.mean) - first**2 / distribution.variance(rows.mean)
    pairs = {
        "inverse": (rows.mean.value, means),
        "complement": (rows.mean.rest(), 1 - means),
        "slope": (rows.mean.slope, slope(lambda at: inverse(at).value, predictor)),
        "variance": (first * rows.mean.slope, slope(lambda at: distribution.variance(inverse(at)), predictor)),
        "variance slope": (
            second * rows.mean.slope,
            slope(lambda at: distribution.variance_slope(inverse(at)), predictor),
        ),
        "score": (
            rows.scores,
            slope(lambda at: -block.weights * distribution.deviance(block.response, inverse(at)) / 2, predictor),
        ),
        "observed": (
            model.observed_weights(rows, predictor),
            -slope(lambda at: model.rows(block, at).scores, predictor),
        ),
        "expected": (rows.weights, block.weights * rows.mean.slope**2 / distribution.variance(rows.mean)),
    }
    # The derivatives are linear in the response, so their expectations are their values at response = mean.
    at_mean = block._replace(response=means)
    third = slope(lambda at: model.observed_weights(model.rows(at_mean, at), at), predictor) / rows.weights
    pairs["third"] = (
        model.third_derivative_ratios(predictor, rows.mean),
        np.abs(third).clip(LEAST_THIRD_DERIVATIVE_RATIO * model.link.logarithmic),
    )
    for name, (ours, numerical) in pairs.items():
        np.testing.assert_allclose(ours, numerical, 1e-5, 1e-7, err_msg=name)


@few
@given(seeds, st.integers(-8, 8), st.floats(-1e4, 1e4))
def test_rescaling_and_shifting_a_column(family, link, seed, exponent, shift):
    frame, scale = table(family, seed), 10.0**exponent
    plain, moved = fit(frame, family, link), fit(frame.with_columns((pl.col("a") + shift) * scale), family, link)
    estimates = column(moved) * [1, scale, 1, 1]
    estimates[0] += shift * estimates[1]
    assert_close(estimates, plain)
    for field in ("model_std_error", "analytic_std_error"):
        np.testing.assert_allclose(column(moved, field)[1:] * [scale, 1, 1], column(plain, field)[1:], 1e-5)
    assert moved.model.deviance == pytest.approx(plain.model.deviance, 1e-7)


@few
@given(seeds)
def test_reordering_rows_and_columns(family, link, seed):
    frame = table(family, seed)
    plain, mixed = fit(frame, family, link), fit(frame.sort("b").select("g", "y", "b", "a"), family, link)
    assert_close(column(mixed)[[0, 3, 2, 1]], plain)
    errors = column(mixed, "analytic_std_error")[[0, 3, 2, 1]]
    np.testing.assert_allclose(errors, column(plain, "analytic_std_error"), 1e-5)


@few
@given(seeds)
def test_weight_two_is_a_repeated_row_and_weight_zero_is_none(family, link, seed):
    frame, weights = table(family, seed), np.random.default_rng(seed).integers(0, 3, 300)
    weighted = fit(frame.with_columns(w=weights), family, link, weights="w")
    repeated = fit(frame[np.repeat(np.arange(300), weights)], family, link)
    assert_close(column(weighted), repeated)
    assert weighted.model.deviance == pytest.approx(repeated.model.deviance, 1e-6)
    assert weighted.data.rows_used == np.count_nonzero(weights)
