"""Each of several models against its own `fit`, and the tests between them against statsmodels."""

import numpy as np
import polars as pl
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from statsmodels.api import families
from statsmodels.stats.anova import anova_lm

import srb_cli
from srb_cli.tables.parts import TablePiece
from tests.support import assert_same_fit, column, mixed_table, terms, warning_codes

ROW = pl.int_range(pl.len())
TABLE = mixed_table(900).with_columns(
    gappy=pl.when(ROW % 9 > 0).then("b"),
    other=pl.when(ROW % 9 != 1).then("years"),
    flag=pl.col("a") > 3,
    day=pl.date(2024, 1, 1 + ROW % 3),
    code=pl.format("c{}", ROW % 70),
)
FEW = {"resamples": 60}


def assert_own_fit(result, data, **options):
    expected = srb_cli.fit(data, **options)
    assert_same_fit(result, expected)
    assert result.data.rows_read == expected.data.rows_read and result.data.rows_dropped == expected.data.rows_dropped
    assert result.model.deviance == pytest.approx(expected.model.deviance)
    return expected


@pytest.fixture(scope="module", params=["csv", "parquet"])
def data(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("table")
    if request.param == "csv":
        for number, part in enumerate(TABLE.iter_slices(500)):
            part.write_csv(folder / f"{number}.csv")
    else:
        TABLE.write_parquet(folder / "table.parquet", row_group_size=100)
    return folder


@pytest.mark.parametrize(
    "options",
    [
        {"formula": "count ~ ns(a, 2) + gappy + kind + flag + day", "family": "poisson", "exposure": "years"},
        {"formula": "real ~ a + C(month) | code", "cluster": "firm^kind", "weights": "weight"},
        {"formula": "binary ~ a + band", "family": "logistic", "define": "band = cut(b, c(0, 4, 9))", "holdout": 0.3},
        {"formula": "real ~ a + firm", "cluster": "firm", "holdout": 0.3, "counts": "weight"},
        {"formula": "real ~ gappy", "sampling_weights": "years", "strata": "month", "cluster": "code"},
    ],
)
def test_each_group_is_its_own_fit(data, options):
    found = srb_cli.models(data, by="region", where="b > 2", **options, **FEW)
    assert [each.by for each in found] == [{"region": name} for name in ("east", "north", "west")]
    for each in found:
        expected = assert_own_fit(each, data, where=["b > 2", f"region = '{each.by['region']}'"], **options, **FEW)
        if each.validation:
            assert each.validation.metrics[0].estimate == pytest.approx(expected.validation.metrics[0].estimate)


def test_in_many_pieces_on_disk(tmp_path):
    table = mixed_table(60_000).with_columns(pl.format("w{}", ROW * 7 % 9000).alias("worker"))
    table.write_parquet(path := tmp_path / "table.parquet", row_group_size=5000)
    options = {"formula": "real ~ a + b + region", "cluster": "worker", **FEW}
    for each in srb_cli.models(path, by="kind", memory="4MB", scratch=tmp_path, **options):
        assert_own_fit(each, path, where=f"kind = '{each.by['kind']}'", **options)
    assert [each.name for each in tmp_path.iterdir()] == ["table.parquet"]


def test_the_table_is_read_once(data, monkeypatch):
    heights, read = [], TablePiece.read

    def counting(piece, wanted, limit=None):
        heights.append((batch := read(piece, wanted, limit)).height * (limit is None))
        return batch

    monkeypatch.setattr(TablePiece, "read", counting)
    found = srb_cli.models(data, formula=["real ~ a", "real ~ poly(a, 2) + kind"], by=["region", "flag"], **FEW)
    assert len(found) == 12 and len(found.nested) == 6 and sum(heights) == len(TABLE)


def test_responses_and_predictors(data):
    found = srb_cli.models(data, response=["real", "positive"], each="a,region", predictors="b", adjusted=True, **FEW)
    assert [each.label for each in found][:4] == ["real: a", "real: region", "real: Adjusted", "positive: a"]
    assert_own_fit(found["positive: region"], data, formula="positive ~ region + b", **FEW)
    assert_own_fit(found[2], data, formula="real ~ a + region + b", **FEW)


def test_default_predictors_leave_out_the_groups_and_the_other_responses():
    found = srb_cli.models(TABLE.select("real", "a", "kind", "positive"), response="real,positive", by="kind", **FEW)
    assert {tuple(terms(each)) for each in found} == {("(Intercept)", "a")}


def test_groups_are_named_and_ordered_as_levels(tmp_path):
    table = TABLE.with_columns(g=pl.Series(["10", "2", "2.0", None] * 225))
    table.write_csv(path := tmp_path / "table.csv")
    found = srb_cli.models(path, formula="real ~ a", by="g", **FEW)
    assert [each.label for each in found] == ["g = 2", "g = 10"] and "no_group" in [each.code for each in found.notes]
    assert_own_fit(found[0], path, formula="real ~ a", where="g = 2", **FEW)
    bands = srb_cli.models(TABLE, formula="real ~ a", by="size", define="size = cut(b, 0:2 * 5, c('s', 'l'))", **FEW)
    assert [each.label for each in bands] == ["size = s", "size = l"]


def test_a_row_keeps_its_number_in_messages():
    table = TABLE.with_columns(pl.when(ROW == 700).then(1e4).otherwise("real").alias("real"))
    found = srb_cli.models(table, formula="real ~ gappy", by="kind", **FEW)
    assert any("row 701" in each.message for each in found.warnings)


def test_a_group_without_an_estimate_does_not_stop_the_others():
    table = TABLE.with_columns(pl.when(region="north").then(0).otherwise("binary").alias("binary"))
    found = srb_cli.models(table, formula="binary ~ a", family="logistic", by="region", **FEW)
    assert len(found) == 2 and [each.by for each in found.failed] == [{"region": "north"}]
    assert "model_failed" in warning_codes(found)
    with pytest.raises(srb_cli.InputError, match="In the model 'region = east'"):
        srb_cli.models(table, formula="real ~ a", family="logistic", by="region")


def test_different_rows_are_told_even_if_they_are_as_many():
    formulas = ["real ~ gappy", "real ~ a + other"]
    found = srb_cli.models(TABLE, formula=formulas, **FEW)
    assert found[0].data.rows_used == found[1].data.rows_used and "different_rows" in warning_codes(found)
    assert not srb_cli.models(TABLE, formula=["real ~ a", "real ~ a + other"], **FEW).nested
    same = srb_cli.models(TABLE, formula=formulas, same_rows=True, **FEW)
    assert "different_rows" not in warning_codes(same) and same[0].data.rows_dropped["same_rows"] == 200
    assert_same_fit(same[0], srb_cli.fit(TABLE.drop_nulls(), formula=formulas[0], **FEW))


def test_references_go_to_the_models_that_have_the_factor():
    options = {"response": "real", "each": "a,month", "categorical": "month", **FEW}
    found = srb_cli.models(TABLE, reference={"month": 3}, **options)
    assert found[1].model.references == {"month": "3"} and "unused_option" not in warning_codes(found)
    with pytest.raises(srb_cli.InputError, match="predictor of no model"):
        srb_cli.models(TABLE, reference={"kind": "p"}, **options)
    uneven = TABLE.filter((pl.col("kind") == "p") | (pl.col("region") != "east"))
    assert "different_references" in warning_codes(srb_cli.models(uneven, formula="real ~ region", by="kind", **FEW))


def test_f_tests_use_the_largest_models_dispersion():
    ours = [
        "a",
        "poly(a, 2)",
        "poly(a, 3) + month",
        "poly(a, 3) + C(month) | kind",
        "poly(a, 3) + C(month) | kind^region",
    ]
    cubic = "a + I(a**2) + I(a**3)"
    theirs = [
        "a",
        "a + I(a**2)",
        f"{cubic} + month",
        f"{cubic} + C(month) + kind",
        f"{cubic} + C(month) + kind * region",
    ]
    found = srb_cli.models(TABLE, formula=[f"real ~ {each}" for each in ours], **FEW).nested
    expected = anova_lm(*(smf.ols(f"real ~ {each}", TABLE.to_pandas()).fit() for each in theirs))[1:]
    assert [each.df for each in found] == list(expected["df_diff"])
    np.testing.assert_allclose([each.statistic for each in found], expected["F"], 1e-6)
    p_values = stats.f.sf(expected["F"], expected["df_diff"], expected["df_resid"].min())
    np.testing.assert_allclose([each.p_value for each in found], p_values, 1e-5)


@pytest.mark.parametrize(
    ("earlier", "later", "nested"),
    [
        ("1", "0 + region", True),
        ("0 + a", "a", True),
        ("ns(b, 2)", "ns(b, 4)", True),
        ("ns(b, 2)", "ns(b, 3) + a", False),
        ("pmin(b, 8.98)", "b + a", False),
        ("b", "a + region", False),
        ("a + offset(years)", "a + b", False),
        ("a | month", "a + b | firm", False),
    ],
)
def test_the_rows_decide_what_is_nested(earlier, later, nested):
    assert bool(srb_cli.models(TABLE, formula=[f"real ~ {earlier}", f"real ~ {later}"], **FEW).nested) == nested


def test_likelihood_ratio_tests():
    formulas = ["count ~ a", "count ~ a + region"]
    poisson = srb_cli.models(TABLE, formula=formulas, family="poisson", **FEW)
    small, large = (smf.glm(each, TABLE.to_pandas(), family=families.Poisson()).fit() for each in formulas)
    assert poisson.nested[0].p_value == pytest.approx(stats.chi2.sf(small.deviance - large.deviance, 2), 1e-6)
    assert "anova_overdispersed" in warning_codes(poisson)
    small, large = (smf.negativebinomial(each, TABLE.to_pandas()).fit(disp=0, method="newton") for each in formulas)
    (found,) = srb_cli.models(TABLE, formula=formulas, family="negative-binomial", **FEW).nested
    assert found.statistic == pytest.approx(2 * (large.llf - small.llf), 1e-5)


@pytest.mark.parametrize("errors", [{"robust": True}, {"cluster": "firm"}])
def test_robust_errors_get_the_wald_test_of_the_same_constraint(errors):
    formulas = ["real ~ a + I(b + years)", "real ~ poly(a, 2) + b + years + region"]
    (found,) = srb_cli.models(TABLE, formula=formulas, **errors).nested
    plain = srb_cli.fit(
        TABLE, formula="real ~ a + I(a^2) + b + years + region", tests="I(a^2), b = years, region", **errors
    )
    assert (found.test, found.df) == ("Wald", 4)
    assert found.statistic == pytest.approx(plain.tests[0].statistic, 1e-6)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"formula": "real ~ a", "each": "b"}, "Leave out -y and --each"),
        ({"each": "b"}, "needs the response"),
        ({"response": "real", "adjusted": True}, "applies to the predictors of --each"),
        ({"formula": ["real ~ a", "real ~ c"]}, "no column 'c'"),
        ({"formula": "real ~ a", "by": "kind", "where": "a > 99"}, "No rows are left"),
        ({"formula": "real ~ a", "names": ["p", "q"]}, "2 headings for 1 column"),
        ({"formula": "real ~ a", "show": "b"}, "matches no term"),
        ({"formula": "real ~ a", "plot": "forest.txt"}, "must end in"),
    ],
)
def test_refusals(options, words):
    with pytest.raises(srb_cli.InputError, match=words):
        srb_cli.models(TABLE, **options)


def test_an_unknown_keyword():
    with pytest.raises(TypeError, match="famly"):
        srb_cli.models(TABLE, famly="poisson")


def test_each_model_can_be_applied():
    found = srb_cli.models(TABLE, formula="real ~ twice", define="twice = 2 * a", by="kind")
    prediction = srb_cli.predict(found["kind = q"], pl.DataFrame({"a": [1.0]}))["prediction"][0]
    assert prediction == pytest.approx(column(found[1]) @ [1, 2])
