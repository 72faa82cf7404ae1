"""`--anova` against R's car::Anova."""

import numpy as np
import polars as pl
import pytest

import srb_cli
from tests.support import mixed_table, warning_codes

TABLE = mixed_table(600).with_columns(
    separated=pl.when(pl.col("region") == "west").then(0).otherwise("binary"), copy=2 * pl.col("a")
)
WALD = "test.statistic = 'Wald', vcov. = function(fit) sandwich::vcovHC(fit, 'HC2')"
# The formula, srb's options, R's family and R's test.
CASES = [
    ("real ~ a * region + b", {}, "gaussian", "test.statistic = 'F'"),
    ("positive ~ a * kind + region", {"family": "gamma"}, "Gamma", "test.statistic = 'F'"),
    ("count ~ a + region + offset(log(years))", {"family": "quasipoisson"}, "quasipoisson", "test.statistic = 'F'"),
    ("binary ~ a * region * kind + b", {"family": "logistic"}, "binomial", ""),
    ("separated ~ a + region + kind", {"family": "logistic"}, "binomial", ""),
    ("binary ~ a + copy + region", {"family": "probit"}, "binomial('probit')", "singular.ok = TRUE"),
    ("count ~ 0 + a", {"family": "poisson"}, "poisson", ""),
    ("binary ~ a * region + b", {"family": "logistic", "robust": True}, "binomial", WALD),
]


def test_the_tests_are_those_of_car(on_table_in_r):
    figures = (
        "(function(found) found[rownames(found) != 'Residuals', "
        "c(which(names(found) == 'Df'), grep('^F|^(LR )?Chisq', names(found)), ncol(found))])"
    )
    calls = [
        f"{figures}(car::Anova(glm({formula}, {family}, d, control = glm.control(1e-11, 99)), {test}))"
        for formula, _, family, test in CASES
    ]
    for (formula, options, *_), expected in zip(CASES, on_table_in_r(TABLE, *calls), strict=True):
        found = np.array(
            [
                (each.df, each.statistic, each.p_value)
                for each in srb_cli.fit(TABLE, formula=formula, anova=True, **options).anova
            ],
            float,
        )
        expected = np.atleast_2d(expected)
        expected[expected[:, 0] == 0, 1:] = np.nan
        np.testing.assert_allclose(found[:, :2], expected[:, :2], 1e-5, err_msg=formula)
        # Wald's p-values come from the replicates.
        np.testing.assert_allclose(found[:, 2], expected[:, 2], *((0, 0.05) if "robust" in options else (1e-4, 0)))


def test_bic_and_the_residual_degrees(on_table_in_r):
    model = srb_cli.fit(TABLE, formula="real ~ a + region").model
    fit = "lm(real ~ a + region, d)"
    assert [model.bic, model.residual_df] == pytest.approx(
        on_table_in_r(TABLE, f"c(BIC({fit}), df.residual({fit}))")[0]
    )


def test_tests_and_intervals_that_disagree_are_warned_of_with_few_rows_too():
    """Doll and Hill's British doctors, from Breslow and Day (1987). Pearson's statistic is 11.2 on 4 degrees."""
    years = [18790, 10673, 5710, 2585, 1462, 52407, 43248, 28612, 12663, 5317]
    deaths = [2, 12, 28, 28, 31, 32, 104, 206, 186, 102]
    doctors = pl.DataFrame({"y": deaths, "age": [*"abcde"] * 2, "smoke": [0] * 5 + [1] * 5, "years": years})
    result = srb_cli.fit(doctors, family="poisson", exposure="years", anova=True)
    assert "anova_overdispersed" in warning_codes(result)


@pytest.mark.parametrize(("family", "warned"), [("poisson", True), ("quasipoisson", False)])
def test_overdispersed_counts_are_warned_of(family, warned):
    result = srb_cli.fit(TABLE, formula="count ~ a", family=family, anova=True)
    assert ("anova_overdispersed" in warning_codes(result)) == warned
