"""A result in Python."""

import sys

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import srb_cli
from tests.support import mixed_table

TABLE = mixed_table().select("a", "region", copy="a", y="real")


@pytest.fixture(scope="module")
def result():
    return srb_cli.fit(TABLE)


def test_a_result_prints_as_the_table_of_the_command_with_its_warnings(srb):
    TABLE.write_csv("table.csv")
    result = srb_cli.fit("table.csv")
    assert str(result).partition("\nTime")[0] == srb("fit", "table.csv").output.partition("\nTime")[0]
    assert repr(result) == str(result) and "Warning    Left out as aliased" in str(result)
    assert "<table" in result._repr_html_() and "Left out as aliased" in result._repr_html_()


def test_printed_effects_show_their_warnings(result):
    assert "Warning    Aliased columns decide" in str(srb_cli.effects(result, TABLE, of="a"))


def test_a_coefficient_by_name(result):
    expected = smf.ols("y ~ a + region", TABLE.to_pandas()).fit().params["region[T.west]"]
    assert result.coefficient("region[west]").estimate == pytest.approx(expected)
    assert result.coefficient("copy").status == "aliased"


@pytest.mark.parametrize(
    ("name", "message"),
    [("region", r"Give one: 'region\[north\]'"), ("region[east]", "reference level"), ("cpy", "Did you mean 'copy'")],
)
def test_a_name_that_is_no_coefficient(result, name, message):
    with pytest.raises(srb_cli.InputError, match=message):
        result.coefficient(name)


def test_frames(result, monkeypatch):
    assert result.to_frame().to_dicts() == result.to_dict()["coefficients"]
    assert pl.from_pandas(result.to_frame(pandas=True)).equals(result.to_frame())
    assert srb_cli.fit(mixed_table(), formula="count ~ a", family="poisson").to_frame().schema["df"] == pl.Float64
    assert "exp_ci_low" in srb_cli.fit(TABLE, exp=True).to_frame().columns
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(srb_cli.InputError, match="pip install pandas"):
        result.to_frame(pandas=True)


def test_the_covariance_is_the_sandwich_over_the_terms_with_an_estimate():
    table = mixed_table(3000).with_columns(copy="a")
    expected = smf.glm("count ~ a + b", table.to_pandas(), family=sm.families.Poisson()).fit(cov_type="HC0")
    result = srb_cli.fit(table, formula="count ~ a + copy + b", family="poisson", robust=True)
    # The allowance for leverage is a few thousandths here.
    np.testing.assert_allclose(result.covariance(), expected.cov_params(), 0.01, 1e-7)


def test_a_variance_that_cannot_be_measured_is_not_given_in_silence():
    result = srb_cli.fit(mixed_table(), formula="real ~ C(firm)", cluster="firm")
    with pytest.warns(UserWarning, match="too small"):
        result.covariance()
