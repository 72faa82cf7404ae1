"""Tariffs, against statsmodels' coefficients and against the predictions that they must multiply out to."""

import shlex
import zipfile

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import example, given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from python_calamine import CalamineWorkbook

import srb_cli
from tests.support import ROOT, mixed_table, warning_codes

TABLE = mixed_table(1500).with_columns(age=(pl.col("b") * 4).floor())
COUNTS = {"family": "poisson", "exposure": "years", "resamples": 200}
# How a row's level is found for each rating factor of the formulas below.
LEVELS = {
    "month": pl.col("month").cast(str),
    "cut(b,c(0,3,6,10))": pl.col("b").cut([3, 6], labels=["(0,3]", "(3,6]", "(6,10]"]).cast(str),
    "I(a>3)": (pl.col("a") > 3).cast(str).str.to_uppercase(),
}
FORMULAS = [
    "region * kind + factor(month)",
    "cut(b, c(0, 3, 6, 10)) * region + I(a > 3)",
    "0 + region + kind:region",
    "ns(age, df = 3) * kind + log(age + 1)",
    "region * kind * I(a > 3)",
    "s(age) + (1 | region)",
    "1",
]


def multiplied_out(found, table):
    rates = np.full(table.height, found.base)
    for row in found.relativities:
        inside = pl.all_horizontal(LEVELS.get(name, pl.col(name)) == level for name, level in row.levels.items())
        rates[table.select(inside).to_series().to_numpy()] *= row.relativity or np.nan
    return rates


@settings(max_examples=8)
@example("s(age) + (1 | region)", None, "reference")
@given(st.sampled_from(FORMULAS), st.sampled_from([None, *FORMULAS[:4]]), st.sampled_from(["reference", "largest"]))
def test_the_tables_multiply_out_to_the_predictions(formula, second, base):
    frequency = srb_cli.fit(TABLE, formula=f"count ~ {formula}", **COUNTS)
    severity = second and srb_cli.fit(TABLE, formula=f"positive ~ {second}", family="gamma", link="log", resamples=200)
    found = srb_cli.tariff(frequency, TABLE, times=severity, base=base)
    expected = np.prod([srb_cli.predict(each, TABLE)["prediction"] for each in (frequency, severity) if each], axis=0)
    np.testing.assert_allclose(multiplied_out(found, TABLE) * TABLE["years"].to_numpy(), expected, 1e-9)
    for name, level in found.base_levels.items():
        own = [row for row in found.relativities if row.variable == name]
        assert sum(row.exposure for row in own) == pytest.approx(TABLE["years"].sum())
        assert [row.relativity for row in own if row.level == level] == [1]


def test_a_product_has_the_intervals_of_two_independent_fits():
    frame, options = TABLE.to_pandas(), {"errors": "model", "reference": {"region": "north"}}
    coded = "C(region, Treatment('north'))"
    fits = [
        smf.glm(f"count ~ {coded} + kind", frame, family=sm.families.Poisson(), exposure=frame["years"]).fit(),
        smf.glm(f"positive ~ {coded}", frame, family=sm.families.Gamma(sm.families.links.Log())).fit(),
    ]
    frequency = srb_cli.fit(TABLE, formula="count ~ region + kind", family="poisson", exposure="years", **options)
    # Its reference differs, which must not matter.
    severity = srb_cli.fit(TABLE, formula="positive ~ factor(region)", family="gamma", link="log", errors="model")
    found = srb_cli.tariff(severity, TABLE, times=frequency).to_frame()
    assert found["level"].to_list() == ["", "east", "north", "west", "p", "q"]
    for row, name in ((0, "Intercept"), (1, f"{coded}[T.east]"), (5, "kind[T.q]")):
        estimate, variance = np.sum([[each.params.get(name, 0), each.bse.get(name, 0) ** 2] for each in fits], axis=0)
        expected = np.exp(estimate + np.array([0, -1.96, 1.96]) * variance**0.5)
        np.testing.assert_allclose(found.row(row)[3:], expected, 1e-4)
    assert found["exposure"][1] == pytest.approx(TABLE.filter(region="east")["years"].sum())


@pytest.mark.filterwarnings("ignore:.*no prediction")
@pytest.mark.parametrize(
    "region, kind, unseen", [("west", "q", False), ("west", "p", True), ("east", "q", False), ("east", "p", True)]
)
def test_a_cell_without_claims_has_no_rate_and_spoils_no_other(region, kind, unseen):
    other = (pl.col("region") != region) | (pl.col("kind") != kind)
    fitted = TABLE.filter(other) if unseen else TABLE.with_columns(pl.col("count") * other)
    model = srb_cli.fit(fitted, formula="count ~ region * kind + factor(month)", **COUNTS)
    found = srb_cli.tariff(model, TABLE)
    expected = srb_cli.predict(model, TABLE, rate=True)["prediction"].to_numpy()
    np.testing.assert_allclose(multiplied_out(found, TABLE), expected, 1e-9)
    assert np.isnan(expected).any() and "tariff_undetermined" in warning_codes(found)


def test_a_number_is_shown_at_round_values_with_the_exposure_nearest_to_each():
    model = srb_cli.fit(TABLE, formula="count ~ log(b)", **COUNTS)
    found = srb_cli.tariff(model, TABLE)
    values = np.array([row.levels["b"] for row in found.relativities])
    assert 20 < len(values) < 53 and np.allclose(values[1:-1] * 5, np.rint(values[1:-1] * 5))
    base, slope = float(found.base_levels["b"]), model.coefficients[1].estimate
    np.testing.assert_allclose([row.relativity for row in found.relativities], (values / base) ** slope)
    nearest = np.abs(TABLE["b"].to_numpy()[:, None] - values).argmin(axis=1)
    np.testing.assert_allclose([row.exposure for row in found.relativities], np.bincount(nearest, TABLE["years"]))


def test_text_stays_text_in_the_workbook_and_in_csv(srb):
    labels = {"east": "=1+1", "north": "007", "west": "<r><t>x</t></r>"}
    names = {"region": "a/b: [a name that is too long for a sheet]", "kind": "base"}
    table = TABLE.select(pl.col("region").replace(labels), "kind", "count").rename(names)
    table.write_parquet("table.parquet")
    model = srb_cli.fit(table, formula=f"count ~ `{names['region']}` * base", family="poisson")
    model.save("model.srb")
    assert not srb("tariff", "model.srb", "table.parquet", "-o", "tariff.xlsx", "--plot", "tariff.png").code
    book, found = CalamineWorkbook.from_path("tariff.xlsx"), srb_cli.tariff(model, table)
    assert book.sheet_names == ["Base", "a_b_ _a name that is too long f", "base 2", "a_b_ _a name that is too long 2"]
    assert book.get_sheet_by_index(0).to_python()[1] == ["Base rate", pytest.approx(found.base)]
    rows = book.get_sheet_by_index(1).to_python()[1:]
    assert [row[0] for row in rows] == sorted(labels.values())
    assert [row[2] for row in rows] == pytest.approx([row.relativity for row in found.relativities[:3]])
    assert book.get_sheet_by_index(3).to_python()[3][9] == pytest.approx(found.relativities[-1].relativity)
    with zipfile.ZipFile("tariff.xlsx") as archive:
        assert not any(b"<f>" in archive.read(name) for name in archive.namelist())
    assert ",'=1+1," in srb("tariff", "model.srb", "table.parquet", "--format", "csv").output


@pytest.mark.parametrize(
    "options, message",
    [({"formula": "real ~ kind"}, "--link log"), ({"formula": "count ~ kind | firm", "family": "poisson"}, "absorbs")],
)
def test_models_that_have_no_tariff(options, message):
    with pytest.raises(srb_cli.InputError, match=message):
        srb_cli.tariff(srb_cli.fit(TABLE, **options), TABLE)


def test_bands_are_drawn_as_steps_in_their_own_order_whatever_the_reference(tmp_path):
    formula = "count ~ relevel(cut(b, c(0, 3, 3.05, 10)), 3)"
    srb_cli.fit(TABLE, formula=formula, **COUNTS).save(tmp_path / "model.srb")
    rates = [row.relativity for row in srb_cli.tariff(tmp_path / "model.srb", TABLE).relativities]
    srb_cli.effects(tmp_path / "model.srb", TABLE, at="b")._draw(figure := Figure())
    corners, heights = figure.axes[0].lines[0].get_data()
    assert rates[2] == 1 and corners.tolist() == [0, 3, 3, 3.05, 3.05, 10]
    np.testing.assert_allclose(heights / heights[-1], np.repeat(rates, 2))


def test_the_manuals_script_goes_from_policies_to_a_tariff(srb, tmp_path):
    table = mixed_table(3000).select(
        veh_value=pl.col("b") / 2, exposure="years", numclaims="count",
        claimcst0=900 * pl.col("count") * pl.col("positive"),
        veh_body=pl.col("trials").cast(str), veh_age="weight", gender="kind", area="region", agecat="month",
    )  # fmt: skip
    table.write_parquet("policies.parquet")
    script = (ROOT / "docs/tariff.sh").read_text(encoding="utf-8").replace("\\\n", "")
    lines = [shlex.split(line, comments=True) for line in script.splitlines()]
    values = {"$policies": "policies.parquet", "$bands": next(each[0][6:] for each in lines if "bands=" in str(each))}
    commands = [[values.get(word, word) for word in line[1:]] for line in lines if line[:1] == ["srb"]]
    outcomes = [srb(*command) for command in commands]
    assert [each.code for each in outcomes] == [0] * 8 and len(list(tmp_path.glob("*.png"))) == 4
    total = float(outcomes[-1].output.splitlines()[-1].split()[2].replace(",", ""))
    assert total == pytest.approx(table["claimcst0"].sum(), 0.05)
    sheets = CalamineWorkbook.from_path("tariff.xlsx").sheet_names
    assert sheets == ["Base", "agecat", "area", "veh_age", "value", "gender"]
