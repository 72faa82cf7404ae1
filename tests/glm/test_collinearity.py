import numpy as np
import polars as pl
import pytest
from statsmodels.stats.outliers_influence import variance_inflation_factor

import srb_cli
from tests.dense import DenseFit, design
from tests.support import column, terms


def test_the_worst_predictor_goes_until_all_are_below_the_bound():
    random = np.random.default_rng(0)
    values = random.normal(size=(500, 4)) @ random.normal(size=(4, 8)) + 0.4 * random.normal(size=(500, 8)) + 50
    frame = pl.DataFrame(values).with_columns(constant=3, y=random.normal(size=500))
    names, expected = frame.columns[:8], []
    while True:
        factors = [variance_inflation_factor(design(frame, names), place + 1) for place in range(len(names))]
        if max(factors) < 2:
            break
        expected.append((names.pop(int(np.argmax(factors))), pytest.approx(max(factors), 1e-7)))
    result = srb_cli.fit(frame, max_vif=2)
    assert len(expected) > 2
    assert [(each.term, each.vif) for each in result.model.pruned] == [("constant", None), *expected]
    assert terms(result) == ["(Intercept)", *names]
    np.testing.assert_allclose(column(result), DenseFit(design(frame, names), frame["y"], "linear").estimates, 1e-7)


def test_of_a_full_set_of_dummies_the_commonest_goes_and_of_two_copies_the_later():
    random = np.random.default_rng(0)
    dummies, x = np.eye(3)[random.choice(3, 90, p=[0.35, 0.55, 0.1])], random.normal(size=90)
    frame = pl.DataFrame(dummies, list("abc")).with_columns(x=x, copy=-3 * x, y=random.normal(size=90))
    pruned = srb_cli.fit(frame, max_vif=5).model.pruned
    assert {(each.term, each.reason) for each in pruned} == {("b", "collinear"), ("copy", "collinear")}
