"""--define, against the same columns made beforehand with polars."""

import numpy as np
import polars as pl
import pytest

import srb_cli
from tests.support import assert_same_fit, column, mixed_table, terms, warning_codes

TABLE = mixed_table().with_columns(pl.when(pl.int_range(400) % 50 > 0).then("b").alias("b"))
DEFINE = {
    "span": "pmin(years, 1.5)",
    "band": "cut(b, c(0, 3, 6, Inf), labels = c('low', 'middle', 'high'))",
    "large": "a > 3",
    "double": "2 * weight",
    "pair": "firm %/% 2",
    "a": "a / span",
}
B, SPAN = pl.col("b"), pl.col("years").clip(upper_bound=1.5)
MADE = TABLE.with_columns(
    span=SPAN,
    band=pl.when(B <= 3).then(pl.lit("1")).when(B <= 6).then(pl.lit("2")).when(B > 6).then(pl.lit("3")),
    large=pl.col("a") > 3,
    double=2 * pl.col("weight"),
    pair=pl.col("firm") // 2,
    a=pl.col("a") / SPAN,
)
MODEL = {"formula": "count ~ a + band + large", "family": "poisson", "exposure": "span"}


@pytest.fixture(params=["csv", "parquet"])
def path(request, tmp_path):
    getattr(TABLE, f"write_{request.param}")(path := tmp_path / f"table.{request.param}")
    return path


@pytest.mark.parametrize(
    "options",
    [
        {"weights": "double", "cluster": "pair"},
        {"where": "large OR span < 1", "holdout": 0.2},
        {"absorb": "pair", "counts": "double"},
        {"formula": "large ~ ns(a, 2) + relevel(band, ref = 2) + factor(double)", "family": "linear", "exposure": None},
    ],
)
def test_defined_columns_serve_in_every_role(path, options):
    result, expected = srb_cli.fit(path, define=DEFINE, **MODEL | options), srb_cli.fit(MADE, **MODEL | options)
    for field in ("estimate", "std_error", "ci_low"):
        np.testing.assert_allclose(column(result, field), column(expected, field), 1e-7)
    assert result.data.rows_dropped == expected.data.rows_dropped


def test_levels_keep_their_order_and_give_readable_terms():
    result = srb_cli.fit(TABLE, define=[*(f"{k} = {v}" for k, v in DEFINE.items()), "`b cut`=cut(b, c(0, 2, 10))"],
                         response="real", predictors="band,b cut")  # fmt: skip
    assert terms(result)[1:] == ["band[middle]", "band[high]", "b cut[(2,10]]"]


def test_a_saved_model_keeps_them(path, tmp_path):
    srb_cli.fit(path, define=DEFINE, **MODEL).save(saved := tmp_path / "model.srb")
    plain = srb_cli.fit(MADE, **MODEL)

    def predictions(*arguments, **options):
        return srb_cli.predict(*arguments, **options)["prediction"].to_numpy()

    with pytest.warns(UserWarning, match="missing value"):
        expected = predictions(plain, MADE)
        np.testing.assert_allclose(predictions(saved, TABLE.select("a", "b", YEARS="years")), expected)
        np.testing.assert_allclose(predictions(saved, TABLE.select("a", "b", t="years"), define="years = t"), expected)
        np.testing.assert_allclose(
            predictions(saved, TABLE, define={"large": "a > -9"}), predictions(plain, MADE.with_columns(large=True))
        )
    assert srb_cli.validate(saved, path).metrics[0].estimate == pytest.approx(
        srb_cli.validate(plain, MADE).metrics[0].estimate
    )
    groups = srb_cli.effects(saved, path, of="band", by="old", define="old = span > 1").effects
    assert {each.by["old"] for each in groups} == {"FALSE", "TRUE"}
    # The file's own `a` must not pass for the one that the fit made of it.
    with pytest.raises(srb_cli.InputError, match="no column 'years', from which the fit made 'a'"):
        srb_cli.predict(saved, TABLE.select("a", "b"))


def test_effects_say_when_a_related_column_is_held_fixed():
    result = srb_cli.fit(TABLE, define={"square": "a^2"}, formula="real ~ a + square + years")
    assert "effects_of_defined" in warning_codes(srb_cli.effects(result, TABLE, of="a"))
    assert "effects_of_defined" not in warning_codes(srb_cli.effects(result, TABLE, of="years"))


def test_the_response_is_not_explained_by_its_own_source():
    result = srb_cli.fit(TABLE.select("a", "positive"), define=["y = log(positive)", "big = positive > 1", "c = a^2"])
    assert result.model.formula == "y ~ c + a"


@pytest.mark.parametrize("second", ["month", "band"])
def test_clusters_of_combinations(second):
    both = MADE.with_columns(both=pl.concat_str("firm", second, separator="/"))
    options = {"formula": "real ~ weight"}
    result = srb_cli.fit(TABLE, define=DEFINE, cluster=f"firm^{second}", **options)
    assert_same_fit(result, srb_cli.fit(both, cluster="both", **options))
    assert result.bootstrap.cluster_counts == {f"firm^{second}": both["both"].drop_nulls().n_unique()}
    assert srb_cli.validate(result, TABLE).clusters == [f"firm^{second}"]


@pytest.mark.parametrize(
    ("define", "words"),
    [
        ("a == 3", "needs a name"),
        (["x = 1", "x = 2"], "twice"),
        ("x = aa + 1", "no column 'aa'"),
        ("x = scale(a)", "that row alone"),
        ("x = cut(a, 3)", "that row alone"),
        ("x = cut(a, c(0, 1), labels = c('p', 'q'))", "In --define, the labels"),
        ("x = region + 1", "text as a number"),
        ("x = ns(a, 2)", "several columns"),
        ({"x": TABLE["a"]}, "as text"),
        (["x0 = a", *(f"x{n + 1} = x{n} + x{n}" for n in range(30))], "too long"),
    ],
)
def test_refusals(define, words):
    with pytest.raises(srb_cli.InputError, match=words):
        srb_cli.fit(TABLE, define=define, formula="real ~ a")
