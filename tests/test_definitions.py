"""Figures that no comparison with R would notice a slip in, each against its definition written out."""

from functools import partial

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special, stats

import srb_cli
from srb_cli.design.levels import Levels
from srb_cli.glm.special import log_rising, log_rising_derivatives
from tests.dense import DenseFit, design
from tests.support import column, mixed_table, terms, warning_codes

TABLE = mixed_table()
SEPARATED = TABLE.with_columns(pl.col("binary") * (pl.col("region") != "west"))


def lengths(result, information):
    deviations = result.replicates - column(result)[np.isfinite(column(result))]
    return np.sqrt(np.einsum("ij,jk,ik->i", deviations, information, deviations))


def test_the_robust_linear_pivot_is_in_units_of_the_errors_scale():
    frame = TABLE.with_columns(pl.col("real") * 7)
    result = srb_cli.fit(frame, formula="real ~ a + region", robust=True, roots="pivot")
    dense = DenseFit(design(frame, ["a", "region"]), frame["real"], "linear")
    expected = lengths(result, dense.information) / dense.pool.std()
    assert result.roots[0].quantile == pytest.approx(np.quantile(expected, 0.95))


def test_the_pivot_leaves_out_what_stands_in_for_separated_terms():
    frame = TABLE.with_columns(pl.col("binary") * (pl.col("region") != "east"))
    result = srb_cli.fit(frame, formula="binary ~ a + b + region", family="logistic", roots="pivot", errors="pooled")
    rest = frame.filter(pl.col("region") != "east")
    dense = DenseFit(design(rest, ["a", "b", "region"]), rest["binary"], "logistic")
    assert terms(result, "ok") == ["a", "b"]
    expected = lengths(result, np.linalg.inv(dense.inverse[1:3, 1:3]))
    assert result.roots[0].quantile == pytest.approx(np.quantile(expected, 0.95), 1e-5)


def test_aic_counts_separated_terms_and_bic_their_rows():
    result = srb_cli.fit(SEPARATED, formula="binary ~ a + region", family="logistic")
    assert terms(result, "separated") == ["region[west]"]
    assert result.model.aic == pytest.approx(result.model.deviance + 2 * 4)
    assert result.model.bic == pytest.approx(result.model.deviance + np.log(400) * 4)


def test_the_generalized_vif_is_taken_per_column():
    noise = np.random.default_rng(0).normal(size=(2, 400))
    frame = TABLE.select(
        "real",
        "region",
        north=(pl.col("region") == "north") + noise[0] / 9,
        west=(pl.col("region") == "west") + noise[1] / 9,
    )
    correlations = np.corrcoef(design(frame, ["region", "north", "west"])[:, 1:].T)
    determinants = [np.linalg.det(each) for each in (correlations[:2, :2], correlations[2:, 2:], correlations)]
    whole = determinants[0] * determinants[1] / determinants[2]
    singles = np.linalg.inv(correlations).diagonal()[2:]
    assert whole**0.5 < singles.max() < whole
    (first, *_) = srb_cli.fit(frame, response="real", max_vif=5).model.pruned
    assert (first.term, first.vif) == (["north", "west"][singles.argmax()], pytest.approx(singles.max()))


def test_variances_are_also_unequal_if_the_robust_error_is_the_smaller():
    random = np.random.default_rng(0)
    x = random.normal(size=5000)
    (warning,) = srb_cli.fit(
        pl.DataFrame({"x": x, "y": np.exp(-x * x) * random.normal(size=5000)}), errors="pooled"
    ).warnings
    assert warning.code == "unequal_variances" and "is 0.4" in warning.message


def test_shares_are_a_binomial_response():
    frame = TABLE.with_columns(share=pl.col("events") / pl.col("trials"))
    result = srb_cli.fit(frame, formula="share ~ a", family="binomial")
    expected = sm.GLM(frame["share"].to_numpy(), design(frame, ["a"]), sm.families.Binomial()).fit()
    np.testing.assert_allclose(column(result), expected.params, 1e-7)
    assert result.model.event is None and result.model.aic is None and "shares" in [each.code for each in result.notes]


def test_repeated_filters_and_offsets_are_combined():
    result = srb_cli.fit(TABLE, formula="real ~ a", where=["b > 3 OR b < 2", "month > 1"], offset=["years", "b"])
    rows = TABLE.filter(~pl.col("b").is_between(2, 3), pl.col("month") > 1)
    expected = np.polyfit(rows["a"], rows["real"] - rows["years"] - rows["b"], 1)[::-1]
    np.testing.assert_allclose(column(result), expected)


def test_a_flag_given_two_values_is_warned_of(srb, tmp_path):
    TABLE.write_csv(tmp_path / "table.csv")
    command = ["fit", "table.csv", "-y", "real", "-x", "region", "--format", "json", "--seed", 1]
    assert srb(*command, "--seed", 1, "--reference", "region=west").result["warnings"] == []
    result = srb(*command, "--seed", 2, "--reference", "region=west", "--reference", "region=north").result
    assert [each["code"] for each in result["warnings"]] == ["repeated_flag"] * 2
    assert (result["bootstrap"]["seed"], result["model"]["references"]) == (2, {"region": "north"})
    assert "--format json" in srb(*command[:6], "--format", "csv", "--estimate", "region[west]").errors


def test_one_large_count_does_not_hide_overdispersion(on_table_in_r):
    random = np.random.default_rng(1)
    x = np.append(random.normal(size=99), 25)
    frame = pl.DataFrame(
        {"x": x, "y": np.append(random.poisson(np.exp(1 + 0.35 * x[:99]) * random.gamma(1, 1, 99)), 20_000)}
    )
    result = srb_cli.fit(frame, family="negative-binomial")
    (expected,) = on_table_in_r(
        frame, "with(MASS::glm.nb(y ~ x, d, init.theta = 1, control = tight), c(theta, coefficients))"
    )
    np.testing.assert_allclose([result.model.theta, *column(result)], expected, 1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_the_negative_binomial_reaches_a_boundary_under_the_sqrt_link(seed):
    random = np.random.default_rng(seed)
    x = random.normal(size=100)
    y = random.poisson(np.maximum(0.3 + 2 * x, 0.02) ** 2 * random.gamma(0.5, 2, 100))
    result = srb_cli.fit(pl.DataFrame({"x": x, "y": y}), family="negative-binomial", link="sqrt", resamples=200)

    def loss(logarithms):
        slope, theta = np.exp(logarithms)
        return -stats.nbinom.logpmf(y, theta, theta / (theta + (slope * (x - x.min())) ** 2)).sum()

    best = optimize.minimize(loss, [0, 0], method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-9})
    assert "boundary" in warning_codes(result)
    np.testing.assert_allclose([column(result)[1], result.model.theta], np.exp(best.x), 1e-4)


@given(st.floats(0.01, 1e4), st.lists(st.integers(0, 10**7), min_size=1, max_size=5))
def test_the_gamma_function_terms(start, counts):
    counts = np.array(counts, float)
    expected = [
        each(start + counts) - each(start) for each in (special.gammaln, special.digamma, partial(special.polygamma, 1))
    ]
    np.testing.assert_allclose(
        [log_rising(start, counts), *log_rising_derivatives(start, counts)], expected, 1e-9, 1e-10
    )


@pytest.mark.parametrize("spread", [0, 2.5])
def test_the_shape_of_a_large_table(spread):
    random = np.random.default_rng(0)
    x = random.normal(size=150_000)
    y = (
        random.poisson(np.exp(1 + x + random.normal(0, spread, len(x))))
        if spread
        else random.binomial(9, special.expit(x / 9))
    )
    result = srb_cli.fit(pl.DataFrame({"x": x, "y": y}), family="negative-binomial", resamples=200)
    family = sm.families.NegativeBinomial(alpha=1 / result.model.theta) if spread else sm.families.Poisson()
    expected = sm.GLM(y, sm.add_constant(x), family).fit(tol=1e-12)
    np.testing.assert_allclose(column(result), expected.params, 1e-6)
    assert (result.model.theta is None) == (not spread)
    for factor in (0.999, 1.001) if spread else ():
        assert sm.families.NegativeBinomial(alpha=factor / result.model.theta).loglike(y, expected.mu) < expected.llf


@pytest.mark.parametrize(("order", "warned"), [(["control", "case"], True), (["case", "control"], False)])
def test_a_category_whose_own_order_would_flip_the_event(order, warned):
    frame = TABLE.select("a", y=pl.col("binary").replace_strict({0: "control", 1: "case"}).cast(pl.Enum(order)))
    result = srb_cli.fit(frame, family="logistic")
    assert result.model.event == "control" and ("category_order" in warning_codes(result)) == warned
    assert not srb_cli.fit(frame, family="logistic", event="control").warnings


def test_a_level_is_named_for_its_number_and_found_by_its_spelling(tmp_path):
    (tmp_path / "fit.csv").write_text("dose,y\n" + "0.50,1\n0.50,2\n1.25,5\n1.25,7\n1.1,9\n1.1,11\n")
    (tmp_path / "new.csv").write_text("dose,y\n0.50,1\n1.10,1\n1.1,1\n")
    result = srb_cli.fit(tmp_path / "fit.csv", categorical="dose")
    assert result.model.references == {"dose": "0.5"}
    result.save(tmp_path / "model")
    with pytest.warns(UserWarning, match="'1.10'"):
        assert srb_cli.predict(tmp_path / "model", tmp_path / "new.csv")["prediction"].to_list() == pytest.approx(
            [1.5, None, 10]
        )
    # Format 1 kept only the names, so it goes by the number.
    assert Levels(("0.5", "1.25"), None).recode(["0.50", "1.2"]).tolist() == [0, -1]
