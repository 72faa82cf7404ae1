"""The manual's recipe for adding a family, followed to the letter."""

import re

import numpy as np
import pytest
import statsmodels.api as sm

import srb_cli
from srb_cli.glm import families
from tests.support import ROOT, column, mixed_table

TABLE = mixed_table()


@pytest.fixture
def geometric(monkeypatch):
    section = (ROOT / "docs/architecture.md").read_text().partition("## Adding a family")[2]
    names = dict(vars(families))
    exec(re.search(r"```python\n(.*?)```", section, re.S)[1], names)
    monkeypatch.setitem(families.FAMILIES, "geometric", names["Geometric"])
    return srb_cli.fit(TABLE, formula="count ~ a + b", family="geometric", exp=True)


def test_it_fits_saves_and_predicts(geometric, tmp_path):
    design = sm.add_constant(TABLE.select("a", "b").to_numpy())
    expected = sm.GLM(TABLE["count"].to_numpy(), design, sm.families.NegativeBinomial(alpha=1)).fit(tol=1e-12)
    np.testing.assert_allclose(column(geometric), expected.params, 1e-6)
    np.testing.assert_allclose(column(geometric, "model_std_error"), expected.bse, 1e-6)
    assert geometric.model.null_deviance == pytest.approx(expected.null_deviance)
    assert str(geometric).startswith("Geometric regression of count")
    geometric.save(tmp_path / "model.srb")
    np.testing.assert_allclose(srb_cli.predict(tmp_path / "model.srb", TABLE)["prediction"], expected.mu, 1e-6)


def test_new_responses_are_refused_without_a_predictive_distribution(geometric):
    with pytest.raises(srb_cli.InputError, match="geometric family has no predictive distribution"):
        srb_cli.predict(geometric, TABLE, interval="response")
