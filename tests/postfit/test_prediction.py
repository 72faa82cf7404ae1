import io

import numpy as np
import polars as pl
import pytest
from scipy import stats

import srb_cli
from tests.dense import design
from tests.support import column, mixed_table

TABLE, NEW = mixed_table(), mixed_table(60, seed=1)
MODELS = {
    "glm(real ~ a * region + log(b) + offset(years), gaussian": {
        "formula": "real ~ a * region + log(b)", "offset": "years",
    },
    "glm(binary ~ a + region * kind, binomial('probit')": {"formula": "binary ~ a + region * kind", "family": "probit"},
    "glm(count ~ I(a^2) + factor(month) + offset(log(years)), poisson": {
        "formula": "count ~ I(a**2) + C(month)", "family": "poisson", "exposure": "years",
    },
    "glm(positive ~ b + I(a > 3), Gamma": {"formula": "positive ~ b + I(a > 3)", "family": "gamma"},
    "glm(cbind(events, trials - events) ~ a, binomial": {
        "formula": "events ~ a", "family": "binomial", "trials": "trials",
    },
    "glm(real ~ a + I(2 * a) + b, gaussian": {"formula": "real ~ a + I(2 * a) + b"},
}  # fmt: skip


def test_predictions_are_those_of_r(fit_in_r, tmp_path):
    old, new, model = tmp_path / "old.csv", tmp_path / "new.csv", tmp_path / "model.srb"
    TABLE.write_csv(old)
    NEW.write_csv(new)
    extra = f"predict(fit, read.csv('{new}'), type = 'response')"
    answers = fit_in_r([{"path": old, "call": f"{call}, table)", "extra": extra} for call in MODELS])
    for options, answer in zip(MODELS.values(), answers, strict=True):
        srb_cli.fit(old, **options).save(model)
        np.testing.assert_allclose(srb_cli.predict(model, new)["prediction"], answer["extra"], 1e-7)


def test_the_interval_is_that_of_the_reflected_replicates():
    result = srb_cli.fit(TABLE, formula="count ~ a + region", family="poisson", exposure="years", method="rb")
    means = np.exp((2 * column(result) - result.replicates) @ design(NEW, ["a", "region"]).T) * NEW["years"].to_numpy()
    found = srb_cli.predict(result, NEW, level=0.8).select("ci_low", "ci_high").to_numpy()
    np.testing.assert_allclose(found.T, np.quantile(means, [0.1, 0.9], axis=0), 1e-10)


def test_a_row_without_a_prediction_keeps_its_place(srb):
    srb_cli.fit(TABLE, formula="real ~ log(b) + region").save("model.srb")
    rows = ["007,2,west", "008,,west", "009,2,south", "=1+1,-1,east", "011,2,", "012,2,east"]
    with open("new.csv", "w") as file:
        file.write("\n".join(["id,b,region", *rows]))
    outcome = srb("predict", "model.srb", "new.csv", "--keep", "id", "--strict")
    frame = pl.read_csv(io.StringIO(outcome.output), schema_overrides={"id": pl.String})
    assert frame["id"].to_list() == ["007", "008", "009", "'=1+1", "011", "012"]
    assert frame["prediction"].is_null().to_list() == [False, True, True, True, True, False]
    assert outcome.code == 4
    assert "2 rows of 6 have a missing value" in outcome.errors and "'south' in 'region'" in outcome.errors


def test_a_separated_level_has_no_prediction():
    frame = TABLE.with_columns(pl.col("count") * (pl.col("region") != "west"))
    with pytest.warns(UserWarning, match="separated"):
        found = srb_cli.predict(srb_cli.fit(frame, formula="count ~ a + region", family="poisson"), NEW)
    assert found["prediction"].is_null().equals(NEW["region"] == "west")


@pytest.mark.parametrize("name", ["out.csv", "out.parquet", "out.json"])
def test_many_pieces_stream_in_order(srb, name):
    result = srb_cli.fit(TABLE, formula="real ~ a + region", resamples=200)
    result.save("model.srb")
    many = mixed_table(8000, seed=2).with_row_index("id")
    many.write_csv("many.csv")
    assert srb("predict", "model.srb", "many.csv", "--keep", "id", "--memory", "2MB", "-o", name).code == 0
    found = {"csv": pl.read_csv, "parquet": pl.read_parquet, "json": pl.read_json}[name[4:]](name)
    assert found["id"].to_list() == list(range(8000))
    np.testing.assert_allclose(found["prediction"], design(many, ["a", "region"]) @ column(result), 1e-12)


@pytest.mark.parametrize("formula", ["real ~ a + region", "real ~ I(a + 1e6) + I(a + b / 1e5) + region"])
def test_many_rows_get_the_intervals_that_few_do(formula):
    result, many = srb_cli.fit(TABLE, formula=formula, resamples=200), mixed_table(1500, seed=3)
    few = pl.concat(srb_cli.predict(result, part) for part in many.iter_slices(500))
    np.testing.assert_allclose(srb_cli.predict(result, many), few, 0, 1e-6)


def test_the_default_interval_is_the_limit_of_the_replicates():
    result = srb_cli.fit(mixed_table(51_000), formula="count ~ a + region", family="poisson", errors="pooled")
    rows = design(NEW, ["a", "region"])
    reaches = np.outer(
        np.sqrt((rows @ result.covariance() * rows).sum(axis=1)), stats.t.ppf([0.5, 0.025, 0.975], 50_996)
    )
    np.testing.assert_allclose(srb_cli.predict(result, NEW), np.exp((rows @ column(result))[:, None] + reaches), 1e-9)


def test_rates_need_no_exposure():
    result = srb_cli.fit(TABLE, formula="count ~ a", family="poisson", exposure="years")
    found = srb_cli.predict(result, NEW.select("a"), rate=True)
    np.testing.assert_allclose(found["prediction"], np.exp(design(NEW, ["a"]) @ column(result)), 1e-12)


def test_pandas_keeps_its_index():
    frame, result = NEW.to_pandas().set_index("positive"), srb_cli.fit(TABLE, formula="real ~ a")
    found = srb_cli.predict(result, frame, where="b > 5", keep="b", pandas=True)
    assert found["b"].equals(frame["b"][frame["b"] > 5]) and list(found) == ["b", "prediction", "ci_low", "ci_high"]


def test_rows_beyond_the_knots_are_noted(srb):
    srb_cli.fit(TABLE, formula="real ~ ns(b, df = 3)").save("model.srb")
    pl.DataFrame({"b": [0.5, 5, 12]}).write_csv("new.csv")
    assert "boundary knots in 2 rows" in srb("predict", "model.srb", "new.csv").errors


def test_the_fits_reading_choices_hold_until_they_are_overruled(tmp_path):
    saved = srb_cli.fit(TABLE, formula="real ~ a")._model
    saved.details.reading.update(na=["-999"], decimal=",", skip_rows=3, flagged=["na", "decimal"])
    (path := tmp_path / "new.csv").write_text("a;b\n1,250;1\n-999;1\n")
    start, slope = saved.estimates
    with pytest.warns(UserWarning, match="missing"):
        assert srb_cli.predict(saved, path)["prediction"].to_list() == [pytest.approx(start + 1.25 * slope), None]
    found = srb_cli.predict(saved, path, decimal=".", not_na="-999")["prediction"]
    np.testing.assert_allclose(found, start + slope * np.array([1250, -999]))
