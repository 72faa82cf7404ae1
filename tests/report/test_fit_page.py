import re
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import srb_cli
from tests.support import mixed_table, terms

TABLE = mixed_table()


def words(result):
    return " ".join(str(result).split())


def rows(result, table=0):
    """The cells of one of the page's tables, by their row's name."""
    lines = re.split(r"\n-{9,}\n", str(result))[table + 1].partition("\n\n")[0].splitlines()
    return {cells[0]: cells[1:] for line in lines if len(cells := re.split(r"\s{2,}", line)) > 1}


@pytest.mark.parametrize(
    ("response", "options", "title", "heading"),
    [
        ("binary", {"family": "logistic"}, "Logistic regression", "Odds ratio"),
        ("binary", {"family": "quasibinomial"}, "Quasi-binomial regression", "Odds ratio"),
        ("binary", {"family": "binomial", "link": "log"}, "Binomial regression", "Risk ratio"),
        ("binary", {"family": "binomial", "link": "cloglog"}, "Binomial regression", "Hazard ratio"),
        ("binary", {"family": "probit"}, "Probit regression", "exp(estimate)"),
        ("count", {"family": "quasipoisson"}, "Quasi-Poisson regression", "Rate ratio"),
        ("count", {"family": "negative-binomial"}, "Negative-binomial regression", "Rate ratio"),
        ("positive", {"family": "gamma", "link": "log"}, "Gamma regression", "Ratio of means"),
        ("log(positive)", {}, "Linear regression", "Ratio"),
        ("positive", {"allow": "exp_link"}, "Linear regression", "exp(estimate)"),
    ],
)
def test_ratios_are_named_for_what_they_are_in_one_table(response, options, title, heading):
    text = words(srb_cli.fit(TABLE, formula=f"{response} ~ kind", exp=True, **options))
    assert text.startswith(title) and f"Term {heading} 95% low" in text and text.count("Term ") == 1
    assert ("baseline" in text) == (heading != "exp(estimate)") and ("geometric" in text) == (heading == "Ratio")


def test_a_ratio_in_small_units_does_not_round_to_one():
    table = TABLE.with_columns(pl.col("a") * 1e6)
    slope = smf.glm("binary ~ a", table.to_pandas(), family=sm.families.Binomial()).fit().params["a"]
    ratio, low, high = map(float, rows(srb_cli.fit(table, formula="binary ~ a", family="logistic", exp=True))["a"][:3])
    assert np.log(ratio) == pytest.approx(slope, 0.02) and 1 < low < ratio < high


def test_a_ratio_too_large_for_a_float_is_not_shown_as_infinite():
    result = srb_cli.fit(TABLE.with_columns(pl.col("a") / 1e6), formula="binary ~ a", family="logistic", exp=True)
    assert rows(result)["a"][0] == f"exp({result.coefficient('a').estimate:.0f})"


def test_the_anova_and_the_figures_of_the_fit():
    expected = smf.ols("real ~ a + region", TABLE.to_pandas()).fit()
    test = sm.stats.anova_lm(expected, typ=2).loc["region"]
    result = srb_cli.fit(TABLE, formula="real ~ a + region", anova=True, show="region")
    ((name, (degrees, statistic, _)),) = rows(result, 1).items()
    assert (name, degrees, float(statistic)) == ("region", "2", pytest.approx(test["F"], 1e-3))
    # R counts the variance as a parameter, and statsmodels does not.
    assert f"BIC {expected.bic + np.log(400):.3f}" in words(result) and "396 residual df" in words(result)


def test_absorbed_factors_clusters_and_reasons_for_dropping_rows():
    result = srb_cli.fit(TABLE, formula="real ~ a | firm", cluster=["firm", "month"])
    text = words(replace(result, data=replace(result.data, rows_dropped={"separated": 2, "a_new_reason": 3})))
    for part in ("firm (40 levels)", "40 clusters of firm and 4 clusters of month", "2 set aside", "(a new reason)"):
        assert part in text


def test_marks_names_and_the_f_of_a_test():
    asked = {"estimates": ["lift = exp(a)", "firm[1] - firm[2]"], "tests": "region"}
    result = srb_cli.fit(TABLE, formula="real ~ a + region + C(firm)", cluster="firm", **asked)
    assert rows(result)["a"][-1] == "t" and "lift = exp(a)" in words(result)
    assert rows(result, 1)["lift"][-1] == "t"
    shown = list(map(float, rows(result, 2)["region"][3:5]))
    assert shown == pytest.approx([result.tests[0].f_statistic, result.tests[0].df], 1e-2)
    alone = srb_cli.fit(TABLE, formula="real ~ C(firm)", cluster="firm", estimates="2 * firm[1]")
    assert rows(alone)["firm[1]"][1:] == [*"----!"] and rows(alone, 1)["2 * firm[1]"][1:] == [*"---!"]
    assert "Against R" not in words(alone)


@pytest.mark.parametrize("format_name", ["table", "markdown", "latex", "html"])
@pytest.mark.parametrize("more", [[], ["--root", "l2"], ["--verbose"]])
def test_who_is_told_of_the_method(srb, format_name, more):
    TABLE.select("a", "real").write_csv("table.csv")
    text = " ".join(srb("fit", "table.csv", "--format", format_name, *more).output.split())
    quantile = srb("fit", "table.csv", "--format", "json").result["roots"][0]["quantile"]
    assert (f"within {quantile:.4f}" in text) == ("Time" in text) == (format_name == "table" or bool(more))
    assert ("calibrated fold" in text) == ("iteration" in text) == (more == ["--verbose"])


@pytest.mark.parametrize(
    ("formula", "plain"), [("count ~ a + b", "count ~ a + b"), ("count ~ a | kind", "count ~ a + kind")]
)
def test_the_solver_is_seen_to_descend_to_the_deviance(formula, plain):
    text = words(srb_cli.fit(TABLE, formula=formula, family="poisson", verbose=True))
    steps = list(map(float, re.search(r"The deviance in the last steps: ([\d., ]+) Time", text)[1].split(",")))
    expected = smf.glm(plain, TABLE.to_pandas(), family=sm.families.Poisson()).fit().deviance
    assert steps == sorted(steps, reverse=True) and steps[0] > steps[-1] == pytest.approx(expected, 1e-8)


@pytest.mark.parametrize("length", [50, 150])
def test_a_long_term_is_never_broken(length):
    name = "n" * length
    text = str(srb_cli.fit(TABLE.select("real", pl.col("kind").alias(name)), response="real"))
    assert f"{name} = p" in text and f"{name}[q]" in text.splitlines()


def test_a_number_with_many_events_and_extreme_values_is_not_said_to_have_few():
    random = np.random.default_rng(0)
    table = pl.DataFrame({"balance": random.lognormal(0, 2, 20_000), "y": random.random(20_000) < 0.25})
    result = srb_cli.fit(table, family="logistic")
    assert "L" in rows(result)["balance"][-1] and "extreme values of a predictor" in words(result)


FORMULA = "real ~ a * region + abs(a) + poly(b,2) + C(month) + kind:years"


@pytest.mark.parametrize(
    ("show", "expected"),
    [
        ("region", "region[north] region[west]"),
        ("region[west], a", "region[west] a abs(a)"),
        (["poly(b, 2),intercept", "C(month)[3]"], "poly(b,2)[1] poly(b,2)[2] (Intercept) month[3]"),
        ("B", "poly(b,2)[1] poly(b,2)[2]"),
        ("region:a", "a:region[north] a:region[west]"),
        ("years", "kind[p]:years kind[q]:years"),
        ("*[west]", "region[west] a:region[west]"),
    ],
)
def test_show(show, expected):
    result = srb_cli.fit(TABLE, formula=FORMULA, show=show, resamples=200)
    assert list(rows(result)) == expected.split()
    assert f"Not shown: {14 - len(expected.split())} other terms" in words(result)
    assert len(result.to_dict()["coefficients"]) == len(result.to_frame()) == 14


def test_a_hidden_interaction_is_named():
    assert "the interaction a:region" in words(srb_cli.fit(TABLE, formula=FORMULA, show="a"))
    assert "interaction" not in words(srb_cli.fit(TABLE, formula=FORMULA, show="month"))


def test_an_unknown_name_is_refused_before_the_fit(srb):
    """The fit of this table would end with exit 3."""
    pl.DataFrame({"dose": range(20), "y": [0] * 10 + [1] * 10}).write_csv("table.csv")
    assert srb("fit", "table.csv", "--family", "logistic").code == 3
    outcome = srb("fit", "table.csv", "--family", "logistic", "--show", "doze")
    assert outcome.code == 2 and "Did you mean 'dose'?" in outcome.errors


@pytest.mark.parametrize("more", [[], ["--format", "latex"], ["--format", "markdown", "--plot", "fit.svg"]])
def test_showing_only_a_term_that_is_pruned(srb, more):
    TABLE.select("a", twin="a", y="real").write_csv("table.csv")
    assert terms(srb_cli.fit("table.csv", max_vif=5)) == ["(Intercept)", "a"]
    outcome = srb("fit", "table.csv", "--max-vif", 5, "--show", "twin", *more)
    assert outcome.code == 0 and "twin (collinear)" in outcome.output
