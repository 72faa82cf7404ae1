"""The side-by-side table: what its cells say, in each format, from the command and from Python."""

import csv
import io
import json
import math
import re

import pytest

import srb_cli
from tests.support import FIXTURES, mixed_table, warning_codes

TABLE = mixed_table()
FEW = {"resamples": 200}


def cells(found, name):
    """A row of the Markdown table, and the one under it."""
    rows = [
        [cell.strip().replace("\\", "") for cell in line.split("|")[1:-1]] for line in found.to_markdown().split("\n")
    ]
    index = next(index for index, row in enumerate(rows) if row[:1] == [name])
    return rows[index][1:], rows[index + 1][1:]


@pytest.fixture(scope="module")
def panel():
    formulas = ["real ~ a", "real ~ a + b | month", "positive ~ a + region | month + kind"]
    return srb_cli.models(TABLE, formula=formulas, cluster="firm", cells="stars", **FEW)


def test_estimates_stand_over_their_errors(panel):
    estimates, errors = cells(panel, "a")
    for result, estimate, error in zip(panel, estimates, errors, strict=True):
        own = result.coefficient("a")
        stars = sum(own.p_value < bound for bound in (0.05, 0.01, 0.001))
        assert (estimate, error) == (f"{own.estimate:.3f}" + "*" * stars, f"({own.std_error:.3f})")
    assert cells(panel, "b")[0][::2] == ["", ""]
    assert cells(panel, "Response")[0] == ["real", "real", "positive"]
    assert cells(panel, "Absorbed: month") == (["No", "Yes", "Yes"], ["No", "No", "Yes"])
    assert cells(panel, "Rows used") == (["400"] * 3, ["40"] * 3)
    assert cells(panel, "Within R squared")[0][:2] == ["", f"{panel[1].model.within_r_squared:.3f}"]
    assert "clustered by firm" in panel.to_markdown()


def test_crude_and_adjusted_ratios():
    options = {"response": "binary", "family": "logistic", "exp": True, **FEW}
    found = srb_cli.models(TABLE, each="a,region", adjusted=True, **options)
    assert cells(found, "")[0] == ["Crude", "Adjusted"] and cells(found, "region[east]")[0] == ["1 (reference)"] * 2
    expected = [
        srb_cli.fit(TABLE, predictors=each, **options).coefficient("region[west]") for each in ("region", "a,region")
    ]
    texts = [f"{each.exp_estimate:.2f} ({each.exp_ci_low:.2f} to {each.exp_ci_high:.2f})" for each in expected]
    assert cells(found, "region[west]")[0] == texts
    assert "Odds ratios, with 95% intervals" in str(found) and "(Intercept)" not in str(found)
    assert "adjusted for b." in str(srb_cli.models(TABLE, each="a,kind", predictors="b", **options))


def test_many_groups_take_a_row_each(srb):
    TABLE.write_csv("table.csv")
    flags = ["models", "table.csv", "-y", "real", "-x", "a,b", "--by", "trials", "-R", 50]
    models, lines = srb(*flags, "--format", "json").result["models"], srb(*flags).output.split("\n")
    rows = list(csv.DictReader(io.StringIO(srb(*flags, "--format", "csv").output)))
    assert len(models) == len(rows) == 8
    for model, row in zip(models, rows, strict=True):
        slope = model["coefficients"][1]
        assert (row["trials"], float(row["a"])) == (model["by"]["trials"], slope["estimate"])
        assert float(row["a std_error"]) == slope["std_error"] and int(row["Rows used"]) == model["data"]["rows_used"]
        assert any(
            re.match(rf"{row['trials']} +{slope['estimate']:.3f} \({slope['std_error']:.3f}\)", each) for each in lines
        )


def test_saved_results_of_different_families(srb, tmp_path):
    TABLE.write_csv("table.csv")
    for family in ("poisson", "linear"):
        srb("fit", "table.csv", "--formula", "count ~ a + region", "--family", family, "-o", f"{family}.json")
    poisson, linear = (json.loads((tmp_path / f"{name}.json").read_text()) for name in ("poisson", "linear"))
    output = srb("table", "poisson.json", "linear.json", "--exp", "--format", "csv").output
    row = {row["term"]: row for row in csv.DictReader(io.StringIO(output))}["a"]
    assert float(row["poisson"]) == pytest.approx(math.exp(poisson["coefficients"][1]["estimate"]))
    assert float(row["linear ci_low"]) == linear["coefficients"][1]["ci_low"]
    assert re.search("Figures +Rate ratio +Coefficient", srb("table", "poisson.json", "linear.json", "--exp").output)
    assert srb("table", "poisson.json", "linear.json", "-o", "both.html", "--plot", "both.svg").code == 0
    assert (tmp_path / "both.html").read_text().startswith("<!DOCTYPE html>") and (tmp_path / "both.svg").stat().st_size
    assert "would replace it" in srb("table", "poisson.json", "-o", "poisson.json").errors


def test_a_table_of_saved_models_is_the_same_table(panel, tmp_path):
    (path := tmp_path / "models.json").write_text(json.dumps(panel.to_dict()))
    assert srb_cli.table(path, cells="stars").to_latex() == panel.to_latex()
    twice = str(srb_cli.table(nested := srb_cli.models(TABLE, formula=["real ~ a", "real ~ a + b"]), panel[0], nested))
    assert re.findall(r"\(\d\) against \(\d\)", twice) == ["(2) against (1)", "(5) against (4)"]
    old = srb_cli.table(FIXTURES / "result-v1.json", panel[0], names=["Old", "New"])
    assert cells(old, "")[0] == ["Old", "New"] and "different_rows" in [each.code for each in old.notes]


@pytest.mark.parametrize(
    "damage",
    [
        lambda document: [document],
        lambda document: document | {"coefficients": None},
        lambda document: document | {"model": document["model"] | {"deviance": "large"}},
        lambda document: document | {"model": document["model"] | {"family": "unknown"}},
        lambda document: {"format_version": 1, "models": []},
    ],
)
def test_what_is_no_result_is_refused(panel, tmp_path, damage):
    (path := tmp_path / "fit.json").write_text(json.dumps(damage(panel[0].to_dict())))
    with pytest.raises(srb_cli.InputError, match="is no result of srb fit"):
        srb_cli.table(path)


def test_show_and_estimates():
    found = srb_cli.models(TABLE, formula=["real ~ log(b) + a", "real ~ poly(b, 2) + a + kind"], show="b",
                           estimates="twice = 2 * a", **FEW)  # fmt: skip
    names = [line.split()[0] for line in str(found).split("\n") if re.match(r"\S+ +-?\d", line)]
    assert names[:4] == ["log(b)", "poly(b,2)[1]", "poly(b,2)[2]", "twice"]
    assert "exp_link" in warning_codes(srb_cli.table(found, exp=True))


def test_penalized_models():
    smooth = srb_cli.models(TABLE, formula=["real ~ a + b", "real ~ a + s(b) + (1 | firm)"], **FEW)
    lasso = srb_cli.models(TABLE, formula="real ~ a + b", penalty="lasso", by="kind")
    own = srb_cli.fit(TABLE, formula="real ~ a + b", penalty="lasso", where="kind = 'q'")
    assert lasso[1].penalty.path[9].cv_deviance == pytest.approx(own.penalty.path[9].cv_deviance)
    found = srb_cli.table(smooth, lasso)
    assert not found.nested and "firm[" not in str(found) and "s(b)[" not in str(found)
    assert float(cells(found, "Effective df of s(b)")[0][1]) == pytest.approx(smooth[1].smooths[0].edf, 0.005)
    assert float(cells(found, "Lambda")[0][3]) == pytest.approx(lasso[1].penalty.strength, 0.005)
    assert cells(found, "a")[1][2:] == ["", ""]


def test_instruments_beside_least_squares():
    table = TABLE.with_columns(d=TABLE["a"] + TABLE["b"])
    found = srb_cli.table(fitted := srb_cli.models(table, formula=["real ~ d", "real ~ 1 | d ~ b"], **FEW))
    first, second = cells(found, "First-stage F of d")[0]
    assert not first and float(second) == pytest.approx(fitted[1].first_stage[0].statistic, 0.005)
    assert len(set(cells(found, "Model")[0])) == 2


@pytest.mark.parametrize("by", ["kind", "trials"])
def test_models_of_absorbed_effects_alone(by):
    found = srb_cli.models(TABLE, formula="real ~ 1 | month", by=by, **FEW)
    assert f"{found[0].model.r_squared:.3f}" in str(found) and "no coefficient" in found.plot().get_suptitle()
    assert found.to_frame().is_empty()


def test_names_stay_text_and_figures_get_true_signs():
    table = TABLE.rename({"b": "<b>_$%&"}).with_columns(real=-TABLE["real"])
    found = srb_cli.models(table, response="real", predictors="a,<b>_$%&", by="kind", cells="stars,intervals", **FEW)
    latex = found.to_latex()
    assert r"\textless{}b\textgreater{}\_\$\%\&" in latex and latex.count(r"\midrule") == 2
    assert re.search(r"\$-\$[\d.]+\$\^\{\*+\}\$ \(\$-\$[\d.]+ to \$-\$", latex)
    assert "<b>_" not in found.to_html() and "&lt;b&gt;" in found._repr_html_()


def test_the_forest_plot_draws_each_interval(panel, tmp_path):
    (axes,) = panel.plot(tmp_path / "forest.png").axes
    drawn = {tuple(line[:, 0]) for lines in axes.collections for line in lines.get_segments() if line.size}
    assert drawn == {
        (each.ci_low, each.ci_high) for fit in panel for each in fit.coefficients if each.term != "(Intercept)"
    }
    assert (tmp_path / "forest.png").read_bytes().startswith(b"\x89PNG")


def test_every_result_has_every_form(tmp_path):
    fit = srb_cli.fit(TABLE, formula="real ~ a", plot=tmp_path / "fit.svg")
    assert (tmp_path / "fit.svg").stat().st_size
    for result in (fit, srb_cli.effects(fit, TABLE), srb_cli.validate(fit, TABLE)):
        assert r"\toprule" in result.to_latex() and "| ---" in result.to_markdown() and "<table" in result._repr_html_()
        assert result.plot()._repr_png_().startswith(b"\x89PNG")
