"""Tweedie's power, the choice of the largest level as the reference, and the check that a fit adds up."""

import numpy as np
import polars as pl
import pytest
from scipy import special

import srb_cli
from srb_cli.glm.power import _saturated
from tests.support import column, mixed_table, terms, warning_codes


def policies(rows=1500):
    random = np.random.default_rng(0)
    table = mixed_table(rows).select("a", "region", "firm", "weight", years=random.uniform(0.01, 1, rows))
    # As in real portfolios, short policies have more than their share of the claims.
    claims = random.poisson(table["years"].to_numpy() ** 0.5 * np.exp(table["a"].to_numpy() / 3 - 1.5))
    return table.with_columns(loss=random.gamma(0.8 * claims, 500)).with_columns(rate=pl.col("loss") / pl.col("years"))


TABLE = policies()
# From mgcv 1.9: gam(FORMULA, tw(), TABLE, weights = ..., method = "ML")$family$getTheta(TRUE).
POWERS = [
    ({"formula": "loss ~ a + region"}, 1.5524),
    ({"formula": "loss ~ a + region", "exposure": "years"}, 1.5555),
    ({"formula": "rate ~ a + region", "weights": "years"}, 1.5854),
    ({"formula": "loss ~ a + region", "counts": "weight"}, 1.5554),
    ({"formula": "loss ~ a | region", "memory": "1MB"}, 1.5524),
]


@pytest.mark.parametrize("options, power", POWERS)
def test_the_power_is_mgcvs(options, power):
    result = srb_cli.fit(TABLE, family="tweedie", resamples=200, **options)
    assert result.model.power == pytest.approx(power, abs=0.001)
    given = srb_cli.fit(TABLE, family="tweedie", power=result.model.power, resamples=200, **options)
    np.testing.assert_allclose(column(result), column(given), 1e-5)


@pytest.mark.parametrize("shape", [0.02, 1, 30])
def test_the_series_is_the_sum_of_all_its_terms(shape):
    expected, claims = np.geomspace(1e-6, 3e5, 12)[:, None], np.arange(1, 310_000)
    poisson = claims * np.log(expected) - expected - special.gammaln(claims + 1)
    gamma = claims * shape * np.log(expected * shape) - expected * shape - special.gammaln(claims * shape)
    np.testing.assert_allclose(
        _saturated(np.log(expected[:, 0]), shape), special.logsumexp(poisson + gamma, 1), 0, 1e-4
    )


def test_a_power_at_the_end_of_its_range_is_warned_of():
    result = srb_cli.fit(mixed_table(), formula="exp(positive) ~ a", family="tweedie", resamples=200)
    assert result.model.power == 1.99 and "power_at_limit" in warning_codes(result)


def test_nested_models_with_powers_of_their_own_get_walds_test():
    found = srb_cli.models(TABLE, formula=["loss ~ region", "loss ~ region + a"], family="tweedie", resamples=200)
    (test,), slope = found.nested, found[1].coefficients[-1]
    assert found[0].model.power != found[1].model.power and test.test == "Wald"
    assert test.statistic == pytest.approx((slope.estimate / slope.std_error) ** 2, 0.001)


def test_a_fit_that_does_not_add_up_says_by_how_much():
    options = {"family": "tweedie", "power": 1.5, "resamples": 200}
    result = srb_cli.fit(TABLE, formula="loss ~ a", exposure="years", **options)
    gap = srb_cli.predict(result, TABLE)["prediction"].sum() / TABLE["loss"].sum() - 1
    (message,) = (each.message for each in result.warnings if each.code == "tweedie_exposure")
    assert f"{gap:.0%} more" in message and "--weights" in message
    cured = srb_cli.fit(TABLE, formula="rate ~ a", weights="years", **options)
    assert not {"tweedie_exposure", "unbalanced"} & {*warning_codes(cured)}
    assert "unbalanced" in warning_codes(srb_cli.fit(TABLE, formula="loss ~ 0 + a", family="quasipoisson"))


@pytest.mark.parametrize(
    "options, base",
    [
        ({}, "b"),
        ({"exposure": "years"}, "c"),
        ({"weights": "weight"}, "d"),
        ({"counts": "weight", "memory": "1MB"}, "d"),
        ({"exposure": "years", "where": "zone <> 'c'"}, "b"),
        ({"reference": {"zone": "a"}}, "a"),
        ({"formula": "y ~ relevel(factor(zone), 'a')"}, "a"),
    ],
)
def test_the_largest_level_is_the_reference(options, base):
    zones = {"zone": list("abbbcd"), "years": [1, 1, 1, 1, 4, 1], "weight": [1, 1, 1, 1, 1, 4]}
    table = pl.concat([pl.DataFrame(zones)] * 10).with_columns(y=pl.int_range(60) % 7)
    result = srb_cli.fit(table, family="poisson", base="largest", resamples=200, **{"formula": "y ~ zone"} | options)
    assert not any(term.endswith(f"[{base}]") for term in terms(result))
    shown = [each.at["zone"] for each in srb_cli.effects(result, table, at="zone").means]
    assert shown == sorted(shown)
