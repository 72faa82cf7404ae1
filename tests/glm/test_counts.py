"""`--counts` gives what the table gives with its rows written out."""

import numpy as np
import polars as pl
import pytest
from scipy.stats import kurtosis

import srb_cli
from tests.support import column, mixed_table, warning_codes

SHORT = mixed_table(70).with_columns(
    rows=pl.Series(np.random.default_rng(1).integers(0, 6, 70)), firm=pl.col("firm") % 12
)
LONG = SHORT[np.repeat(np.arange(70), SHORT["rows"])]
MODELS = [
    {"formula": "real ~ a + region", "weights": "years"},
    {"formula": "real ~ a + b + I(a + b / 9 + years / 5) + region", "max_vif": 5},
    {"formula": "binary ~ a + region", "family": "logistic"},
    {"formula": "binary ~ a + region", "family": "probit", "firth": True},
    {"formula": "events ~ a", "family": "binomial", "trials": "trials"},
    {"formula": "binary ~ a", "family": "binomial", "weights": "weight"},
    {"formula": "count ~ a + region", "family": "poisson", "exposure": "years", "anova": True},
    {"formula": "count ~ a", "family": "negative-binomial"},
    {"formula": "positive ~ a", "family": "gamma", "weights": "weight", "anova": True},
]


@pytest.mark.parametrize("errors", [{}, {"robust": True}, {"cluster": "firm"}], ids=["pooled", "robust", "cluster"])
@pytest.mark.parametrize("options", MODELS, ids=lambda options: options.get("family", "linear"))
def test_the_figures_are_those_of_the_long_table(options, errors):
    short, long = srb_cli.fit(SHORT, counts="rows", **options, **errors), srb_cli.fit(LONG, **options, **errors)
    for field in ("estimate", "model_std_error", "analytic_std_error", "df", "analytic_p_value"):
        np.testing.assert_allclose(column(short, field), column(long, field), 1e-5, err_msg=field)
    for field in ("deviance", "null_deviance", "aic", "bic", "dispersion", "residual_df", "observations", "theta"):
        assert (getattr(short.model, field) or 0) == pytest.approx((getattr(long.model, field) or 0), 1e-6), field
    assert [each.vif for each in short.model.pruned] == pytest.approx([each.vif for each in long.model.pruned])
    assert [each.statistic for each in short.anova or ()] == pytest.approx(
        [each.statistic for each in long.anova or ()]
    )
    assert [each.interval for each in short.coefficients] == [each.interval for each in long.coefficients]
    np.testing.assert_allclose(column(short, "std_error"), column(long, "analytic_std_error"), 0.1)


@pytest.mark.parametrize("errors", [{}, {"robust": True}, {"fold": "paper"}], ids=["pooled", "robust", "paper"])
def test_four_rows_that_stand_for_many_give_normal_replicates(errors):
    cells = pl.DataFrame({"x": [0, 0, 1, 1], "y": [0, 1, 0, 1], "n": [9000, 1000, 7000, 3000]})
    result = srb_cli.fit(cells, family="logistic", counts="n", resamples=20_000, **errors)
    slope, woolf = result.coefficients[1], np.sqrt((1 / cells["n"].to_numpy()).sum())
    assert slope.estimate == pytest.approx(np.log(27 / 7)) and slope.std_error == pytest.approx(woolf, 0.02)
    assert slope.ci_high - slope.ci_low == pytest.approx(2 * 1.96 * woolf, 0.03)
    assert abs(kurtosis(result.replicates[:, 1])) < 0.15 and not warning_codes(result)


def test_the_error_scale_varies_as_in_the_long_table():
    options = {"formula": "real ~ a", "resamples": 5000}
    short, long = (
        each.bootstrap.sigma_star
        for each in (srb_cli.fit(SHORT, counts="rows", **options), srb_cli.fit(LONG, **options))
    )
    assert (short.mean, short.low, short.high) == pytest.approx((long.mean, long.low, long.high), 0.01)


@pytest.mark.parametrize(("value", "fault"), [(-1, "negative"), (1.5, "not a whole number")])
def test_a_count_must_be_one(value, fault):
    with pytest.raises(srb_cli.InputError, match=f"'rows' is {fault} in 70 rows"):
        srb_cli.fit(SHORT.with_columns(rows=value), formula="real ~ a", counts="rows")
