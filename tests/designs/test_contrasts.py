"""Contrasts in `effects`, against statsmodels' predictions for changed rows and the delta method."""

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from patsy import build_design_matrices, dmatrix
from scipy.special import expit

import srb_cli
from tests.support import mixed_table

TABLE = mixed_table(3000).with_columns(treated=(pl.col("kind") == "q").cast(int))
FRAME, FORMULA = TABLE.to_pandas(), "binary ~ a * b + treated * np.log(b) + region"
DESIGN = dmatrix(FORMULA.partition("~")[2], FRAME).design_info


@pytest.fixture(scope="module")
def model():
    return srb_cli.fit(TABLE, formula=FORMULA, family="logistic")


@pytest.fixture(scope="module")
def peer():
    return smf.glm(FORMULA, FRAME, family=sm.families.Binomial()).fit()


def mean_with_gradient(peer, rows=FRAME, **changes):
    (design,) = map(np.asarray, build_design_matrices([DESIGN], rows.assign(**changes)))
    means = expit(design @ peer.params.to_numpy())
    return np.r_[means.mean(), (means * (1 - means)) @ design / len(rows)]


def assert_effects(found, peer, expected):
    expected = np.array(expected)
    errors = np.sqrt(np.einsum("ij,jk,ik->i", expected[:, 1:], peer.cov_params(), expected[:, 1:]))
    np.testing.assert_allclose([each.estimate for each in found], expected[:, 0], 1e-5)
    np.testing.assert_allclose([each.std_error for each in found], errors, 0.08)


def test_from_a_to_b_and_raised(model, peer):
    found = srb_cli.effects(model, TABLE, of=["treated,a=-1:4,b=+2", "region=west:north", "a=-0.5"]).effects
    labels = [(each.variable, each.level, each.reference) for each in found]
    assert labels == [
        ("treated", "1", "0"),
        ("a", "4", "-1"),
        ("b", "+2", None),
        ("region", "north", "west"),
        ("a", "-0.5", None),
    ]
    pairs = [
        ({"treated": 1}, {"treated": 0}),
        ({"a": 4}, {"a": -1}),
        ({"b": FRAME.b + 2}, {}),
        ({"region": "north"}, {"region": "west"}),
        ({"a": FRAME.a - 0.5}, {}),
    ]
    assert_effects(
        found, peer, [mean_with_gradient(peer, **to) - mean_with_gradient(peer, **start) for to, start in pairs]
    )


def test_the_effect_on_the_treated_is_still_a_difference(model, peer):
    found = srb_cli.effects(model, TABLE, of="treated", where="treated = 1").effects
    rows = FRAME[FRAME.treated == 1]
    assert_effects(found, peer, [mean_with_gradient(peer, rows) - mean_with_gradient(peer, rows, treated=0)])
    alone = srb_cli.effects(model, TABLE.filter(treated=1), of="treated")
    assert alone.effects[0].level is None and [each.code for each in alone.notes] == ["slope_of_switch"]


def slope(peer, name, rows=FRAME, **changes):
    rows = rows.assign(**changes)
    high, low = (mean_with_gradient(peer, rows, **{name: rows[name] + step}) for step in (1e-5, -1e-5))
    return (high - low) / 2e-5


@pytest.mark.parametrize("name", ["a", "b"])
def test_slopes_at_given_values_which_need_not_be_in_the_table(model, peer, name):
    found = srb_cli.effects(
        model, TABLE.drop("b") if name == "a" else TABLE, of=name, at={"b": [2, 8]}, differences=True
    )
    assert [each.at for each in found.effects + found.differences] == [{"b": 2}, {"b": 8}, {"b": 8}]
    first, second = (slope(peer, name, b=value) for value in (2, 8))
    assert_effects(found.effects + found.differences, peer, [first, second, second - first])


def test_differences_between_groups(model, peer, tmp_path):
    found = srb_cli.effects(model, TABLE, of="a", by="firm", differences=True)
    slopes = [slope(peer, "a", FRAME[FRAME.firm == firm]) for firm in range(40)]
    assert [each.by["firm"] for each in found.differences] == list(map(str, range(1, 40))) and not found.warnings
    np.testing.assert_allclose(
        [each.estimate for each in found.differences], [each[0] - slopes[0][0] for each in slopes[1:]], 0, 1e-7
    )
    found = srb_cli.effects(model, TABLE, of="a", by="region", differences=True)
    east, *others = (slope(peer, "a", FRAME[FRAME.region == name]) for name in ("east", "north", "west"))
    assert_effects(found.differences, peer, [each - east for each in others])
    assert "less that within region = east" in str(found)
    assert found.to_frame()["kind"].to_list() == ["effect"] * 3 + ["difference"] * 2


def test_a_difference_of_effects_in_a_linear_panel_is_the_interaction():
    model = srb_cli.fit(TABLE, formula="real ~ a * treated | firm", cluster="firm")
    (found,) = srb_cli.effects(model, TABLE, of="a", by="treated", differences=True).differences
    expected = model.coefficients[-1]
    assert (found.estimate, found.std_error) == pytest.approx((expected.estimate, expected.std_error), 1e-3)


def test_a_count_is_not_called_a_share():
    model = srb_cli.fit(TABLE, formula="count ~ a", family="negative-binomial")
    assert "the mean of count" in str(srb_cli.effects(model, TABLE))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"of": "a=3"}, "Write a=A:B"),
        ({"of": "a=+0"}, "Write a=A:B"),
        ({"of": "a=1:high"}, "It takes numbers"),
        ({"of": "region=+1"}, "has levels"),
        ({"of": "region=east:south"}, "no level 'south'"),
        ({"of": "treated", "at": "treated=1"}, "each set 'treated'"),
        ({"of": "a", "differences": True}, "Add --by"),
        ({"at": "a", "by": "region", "differences": True}, "Add --of"),
        ({"by": "kind", "where": "kind = 'p'", "differences": True}, "two groups"),
    ],
)
def test_slips_are_named(model, options, message):
    with pytest.raises(srb_cli.InputError, match=message):
        srb_cli.effects(model, TABLE, **options)
