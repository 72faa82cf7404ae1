"""R squared and its kin, against least squares written out with dummies."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from statsmodels.api import families

import srb_cli
from tests.support import mixed_table

TABLE = mixed_table()


@pytest.mark.parametrize("formula", ["real ~ a + region", "real ~ 0 + a"])
def test_r_squared(formula):
    model = srb_cli.fit(TABLE, formula=formula, weights="weight").model
    expected = smf.wls(formula, TABLE.to_pandas(), weights=TABLE["weight"].to_numpy()).fit()
    assert model.r_squared == model.deviance_explained == pytest.approx(expected.rsquared)
    assert model.within_r_squared is None and model.rank == len(expected.params)


@pytest.mark.parametrize("role", ["weights", "counts"])
def test_within_r_squared(role):
    model = srb_cli.fit(TABLE, formula="real ~ a + b + region | firm + month", **{role: "weight"}).model
    whole, effects = (
        smf.wls(f"real ~ {terms} C(firm) + C(month)", TABLE.to_pandas(), weights=TABLE["weight"].to_numpy()).fit()
        for terms in ("a + b + region +", "")
    )
    np.testing.assert_allclose([model.r_squared, model.within_r_squared], [whole.rsquared, 1 - whole.ssr / effects.ssr])
    assert model.rank == len(whole.params)


def test_deviance_explained():
    model = srb_cli.fit(TABLE, formula="count ~ a", family="poisson", exposure="years").model
    expected = smf.glm(
        "count ~ a", TABLE.to_pandas(), family=families.Poisson(), exposure=TABLE["years"].to_numpy()
    ).fit()
    assert model.r_squared is None
    assert model.deviance_explained == pytest.approx(1 - expected.deviance / expected.null_deviance)
