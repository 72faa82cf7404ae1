import io
import json
import re
import zipfile

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import srb_cli
from tests.support import FIXTURES, mixed_table

# Written by srb 0.1.0. Never regenerate it: add a file for each new format version.
FIRST = FIXTURES / "model-v1.srb"
NEW = pl.read_csv(FIXTURES / "model-v1-predictions.csv")


def rewritten(path, name, content):
    with zipfile.ZipFile(FIRST) as source, zipfile.ZipFile(path, "w") as target:
        for member in source.namelist():
            target.writestr(member, content(source.read(member)) if member == name else source.read(member))
    return path


def shape(path):
    """The size of each member, but for the digits of the document's numbers."""
    with zipfile.ZipFile(path) as archive:
        sizes = {each.filename: each.file_size for each in archive.infolist()}
        return sizes | {"model.json": len(re.sub(rb"[0-9]", b"", archive.read("model.json")))}


def test_a_file_of_format_version_1_opens_whole():
    found = srb_cli.predict(FIRST, NEW)
    np.testing.assert_allclose(found["prediction"], NEW["from_r"], 1e-7)
    np.testing.assert_allclose(found.select("ci_low", "ci_high"), NEW.select("low", "high"), 1e-12)


def test_the_size_does_not_grow_with_the_rows(tmp_path):
    for rows in (100, 10_000):
        srb_cli.fit(mixed_table(rows), formula="real ~ a + region").save(tmp_path / str(rows))
    assert shape(tmp_path / "100") == shape(tmp_path / "10000")


def test_a_newer_format_is_refused(tmp_path):
    path = rewritten(tmp_path / "new", "model.json", lambda text: json.dumps(json.loads(text) | {"format_version": 99}))
    with pytest.raises(srb_cli.InputError, match="Upgrade srb"):
        srb_cli.predict(path, NEW)


def test_a_pickle_inside_is_refused(tmp_path):
    np.save(pickled := io.BytesIO(), np.array([print], object), allow_pickle=True)
    with pytest.raises(srb_cli.InputError, match="damaged"):
        srb_cli.predict(rewritten(tmp_path / "pickle", "estimates.npy", lambda _: pickled.getvalue()), NEW)


@given(st.floats(0, 0.999), st.booleans())
def test_damage_is_reported_or_harmless(tmp_path_factory, share, cut):
    content, path = bytearray(FIRST.read_bytes()), tmp_path_factory.mktemp("model") / "damaged"
    place = int(share * len(content))
    content[place] ^= 0x55
    path.write_bytes(content[:place] if cut else content)
    try:
        assert srb_cli.predict(path, NEW).equals(srb_cli.predict(FIRST, NEW))
    except srb_cli.InputError as error:
        assert "damaged" in str(error)


def test_a_file_of_format_version_2_opens_whole():
    """A spline, an exposure, weights, clusters and --na -999. The figures are R's."""
    model, new = srb_cli.load(FIXTURES / "model-v2.srb"), pl.read_csv(FIXTURES / "model-v2-predictions.csv")
    np.testing.assert_allclose(srb_cli.predict(model, new)["prediction"], new["from_r"], 1e-7)
    assert (model.details.dispersion, model.residual_df) == (pytest.approx(4.330473484, 1e-6), 74)
    found = srb_cli.validate(model, pl.concat([new, new.with_columns(a=-999.0)]))
    assert found.clusters == ["firm"] and found.data.rows_dropped == {"missing": 12}
    assert found.metrics[2].estimate == pytest.approx(
        new["weight"].dot(new["count"]) / new["weight"].dot(new["from_r"])
    )


@pytest.mark.parametrize("name", ["clustered", "absorbed", "penalized", "survey", "instrumented", "lasso"])
def test_a_file_of_format_version_3_opens_whole(name):
    """Written by srb 0.3.0, as were the intervals. The predictions are from R, mgcv and glmnet."""
    expected = pl.read_csv(FIXTURES / "model-v3-predictions.csv").filter(model=name)
    found = srb_cli.predict(FIXTURES / f"model-v3-{name}.srb", expected)
    np.testing.assert_allclose(found["prediction"], expected["from_r"], 0.01 if name == "penalized" else 1e-6)
    np.testing.assert_allclose(found.select("ci_low", "ci_high"), expected.select("low", "high"), 1e-9)


def test_absorbed_effects_are_saved_and_give_what_dummies_do(tmp_path):
    table, options = mixed_table(), {"family": "poisson", "exposure": "years"}
    srb_cli.fit(table, formula="count ~ a + kind | firm + month", **options).save(path := tmp_path / "absorbed.srb")
    dummies = srb_cli.fit(table, formula="count ~ a + kind + factor(firm) + factor(month)", **options)
    for asked in ({}, {"total": True, "by": "region"}):
        found, expected = (srb_cli.predict(model, table, **asked) for model in (path, dummies))
        np.testing.assert_allclose(found["prediction"], expected["prediction"], 1e-5)
        assert found["ci_low"].is_null().all()
    for ratio in (False, True):
        found, expected = (
            srb_cli.effects(model, table, of="a,kind", ratio=ratio).to_frame() for model in (path, dummies)
        )
        np.testing.assert_allclose(found["estimate"], expected["estimate"], 1e-5)
        assert found["std_error"].to_list() == (
            pytest.approx(expected["std_error"].to_list(), 0.1) if ratio else [None, None]
        )
    np.testing.assert_allclose(
        *(srb_cli.validate(model, table).to_frame()["estimate"] for model in (path, dummies)), 1e-4
    )


@pytest.mark.parametrize(
    "response, options",
    [
        ("real", {}),
        ("binary", {"family": "logistic"}),
        ("binary", {"family": "probit", "weights": "weight"}),
        ("events", {"family": "binomial", "trials": "trials"}),
        ("events", {"family": "quasibinomial", "trials": "trials"}),
        ("count", {"family": "poisson"}),
        ("count", {"family": "negative-binomial"}),
        ("count", {"family": "tweedie", "power": 1.5}),
        ("positive", {"family": "gamma"}),
        ("positive", {"family": "inverse-gaussian", "link": "log"}),
    ],
)
def test_a_saved_model_answers_as_its_result_does(tmp_path, response, options):
    table = mixed_table()
    result = srb_cli.fit(table, formula=f"{response} ~ a + kind", resamples=200, **options)
    result.save(path := tmp_path / "model.srb")
    for ask in ({"interval": "response"}, {"interval": "response", "total": True}):
        assert srb_cli.predict(path, table, **ask).equals(srb_cli.predict(result, table, **ask))
