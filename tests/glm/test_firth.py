"""`--firth` against R's brglm2."""

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import srb_cli
from tests.support import column, mixed_table

TABLE = mixed_table(60).with_columns(
    (pl.col("binary", "count") * (pl.col("region") != "west")).name.prefix("separated_"),
    complete=(pl.col("a") > 3) * 1,
    copy=2 * pl.col("a"),
)
CASES = {
    "binomial": ("binary ~ a + region", "logit"),
    "separated": ("separated_binary ~ a + region", "logit"),
    "complete": ("complete ~ a + b", "logit"),
    "aliased": ("separated_binary ~ a + copy + region", "logit"),
    "probit": ("separated_binary ~ a + region", "probit"),
    "cloglog": ("separated_binary ~ a + region", "cloglog"),
    "trials": ("cbind(events, trials - events) ~ a * kind", "logit"),
    "poisson": ("separated_count ~ a + region + offset(log(years))", "log"),
}


def test_the_fits_are_those_of_brglm2(on_table_in_r):
    families = {name: "poisson" if link == "log" else "binomial" for name, (_, link) in CASES.items()}
    calls = [
        f"with(list(fit = glm({formula}, {families[name]}('{link}'), d, method = brglm2::brglmFit, type = 'AS_mean', "
        "epsilon = 1e-11, maxit = 2000)), c(coef(fit), sqrt(diag(vcov(fit))), fit$deviance, fit$null.deviance))"
        for name, (formula, link) in CASES.items()
    ]
    for (name, (formula, link)), expected in zip(CASES.items(), on_table_in_r(TABLE, *calls), strict=True):
        result = srb_cli.fit(TABLE, formula=formula, family=families[name], link=link, firth=True, resamples=200)
        found = [*column(result), *column(result, "model_std_error"), result.model.deviance, result.model.null_deviance]
        np.testing.assert_allclose(found, expected, 1e-6, err_msg=name)
        assert result.data.rows_used == 60


@given(st.lists(st.tuples(st.integers(1, 40), st.floats(0, 1)), min_size=2, max_size=6))
def test_a_saturated_model_adds_a_half_to_each_cell(cells):
    cells = [(6, 0.5), *cells]
    rows = [(f"g{place}", int(row < share * size)) for place, (size, share) in enumerate(cells) for row in range(size)]
    frame = pl.DataFrame(rows, ["g", "y"], orient="row")
    events, sizes = frame.group_by("g").agg(pl.sum("y"), pl.len()).sort("g").drop("g").to_numpy().T
    result = srb_cli.fit(frame, formula="y ~ 0 + g", family="logistic", firth=True, resamples=20)
    np.testing.assert_allclose(column(result), np.log((events + 0.5) / (sizes - events + 0.5)), 0, 1e-6)


def test_separation_points_to_it_and_other_families_refuse_it():
    assert "--firth" in srb_cli.fit(TABLE, formula="separated_binary ~ region", family="logistic").warnings[0].message
    with pytest.raises(srb_cli.NoEstimateError, match="--firth"):
        srb_cli.fit(TABLE, formula="complete ~ a", family="logistic")
    with pytest.raises(srb_cli.InputError, match="binomial and Poisson"):
        srb_cli.fit(TABLE, formula="real ~ a", firth=True)
