"""What a model with absorbed effects knows after the fit, and the ways of solving for large factors."""

import numpy as np
import polars as pl
import pytest

import srb_cli
from srb_cli import compiled
from srb_cli.absorb import projection, schur
from srb_cli.design import keys
from tests.glm.test_absorb import assert_same_slopes, both, chain, panel
from tests.support import column, warning_codes


def test_an_absorbed_predictor_has_no_effect_and_allows_no_new_value(tmp_path):
    frame = panel().with_columns(born=pl.col("worker").sin())
    srb_cli.fit(frame, formula="poisson ~ x + born | worker", family="poisson").save(path := tmp_path / "model.srb")
    found = srb_cli.effects(path, frame)
    assert [each.estimate is None for each in found.effects] == [False, True]
    assert "effects_undetermined" in warning_codes(found)
    assert [each.estimate for each in srb_cli.effects(path, frame, at="born=0,1").means] == [None, None]
    new = frame.filter(pl.col("poisson") > 0).head(3).with_columns(pl.col("born") + np.array([0, 0.01, 0]))
    with pytest.warns(UserWarning, match="1 row of 3"):
        assert srb_cli.predict(path, new)["prediction"].is_null().to_list() == [False, True, False]


@pytest.mark.parametrize("reference", ["k", "l", "m"])
def test_only_the_levels_that_vary_within_a_worker_can_be_compared(reference):
    """Workers 0 and 1 are always of kind m, and no one else ever is."""
    others = pl.col("kind").replace("m", "k")
    frame = panel().with_columns(kind=pl.when(pl.col("worker") < 2).then(pl.lit("m")).otherwise(others))
    result = srb_cli.fit(frame, formula="linear ~ kind | worker", reference={"kind": reference})
    slope = column(srb_cli.fit(frame.filter(pl.col("worker") >= 2), formula="linear ~ factor(worker) + kind"))[-1]
    expected = {"k": {"l": slope, "m": None}, "l": {"k": -slope, "m": None}, "m": {"k": None, "l": None}}[reference]
    assert {each.level: each.estimate for each in srb_cli.effects(result, frame).effects} == pytest.approx(expected)


@pytest.mark.parametrize("format_2", [False, True])
@pytest.mark.parametrize("fitted", ["TRUE", "True", "true"])
def test_a_truth_is_one_level_however_it_is_spelt(fitted, format_2, monkeypatch):
    def spelt(true):
        false = {"TRUE": "FALSE", "True": "False", "true": "false"}[true]
        return panel().with_columns(flag=pl.when(pl.col("copies") > 1).then(pl.lit(true)).otherwise(pl.lit(false)))

    with monkeypatch.context() as patch:
        if format_2:
            patch.setattr(keys, "_one_spelling", lambda own: own)
        result = srb_cli.fit(spelt(fitted), formula="linear ~ x | flag^year")
    expected = srb_cli.predict(srb_cli.fit(spelt("TRUE"), formula="linear ~ x + flag * factor(year)"), spelt("TRUE"))
    for frame in (*map(spelt, ["TRUE", "True", "true"]), panel().with_columns(flag=pl.col("copies") > 1)):
        np.testing.assert_allclose(srb_cli.predict(result, frame)["prediction"], expected["prediction"], 1e-9)


@pytest.mark.parametrize("patience", [1, 1000])
def test_each_product_with_the_schur_complement(each_way, patience, monkeypatch):
    """By the copied codes, by passes over the rows, and written out, in several strips and for over four columns."""
    monkeypatch.setattr(projection, "MOST_OTHER_LEVELS", -1)
    monkeypatch.setattr(schur, "PATIENCE", patience)
    monkeypatch.setattr(schur, "STRIP_ROWS", 200)
    options = {"family": "poisson", "exposure": "years", "errors": "pooled"}
    assert_same_slopes(*both(panel(), "poisson", "x * kind", "worker + firm + year", **options), 0.01)


def test_weak_links_are_written_out_in_little_memory(monkeypatch):
    written, write_out = [], schur.Iterative._write_out
    monkeypatch.setattr(schur.Iterative, "_write_out", lambda own: written.append(write_out(own)) or written[-1])
    results = [srb_cli.fit(chain(1200), absorb="worker,firm", memory=memory) for memory in ("1MB", None)]
    # In a chain, the complement is tridiagonal.
    assert [each.nnz for each in written] == [3 * 1200 - 2] * 2
    assert column(results[0]) == pytest.approx(column(results[1]), 1e-8)


def test_the_routines_refuse_a_code_out_of_range(with_routines):
    routines, codes, values = compiled.routines, np.array([[0], [2]], np.int32), np.zeros((2, 4))
    own = np.zeros(2, np.int32)
    calls = [
        lambda: routines.add_to_levels(codes, codes.shape, None, np.zeros((4, 2)), values, values.shape),
        lambda: routines.add_from_levels(codes, codes.shape, None, np.zeros((4, 2)), values, values.shape),
        lambda: routines.eliminate_largest(own, codes, codes.shape, None, np.ones(2), values, values, (2, 4), values),
        lambda: routines.connect_nodes(own, codes.ravel(), 2, own.copy()),
    ]
    for call in calls:
        with pytest.raises(ValueError, match="out of range"):
            call()


def test_the_effects_by_label_are_the_dummies_coefficients(srb):
    (frame := panel(workers=30, firms=6)).write_csv("panel.csv")
    srb("fit", "panel.csv", "--formula", "linear ~ x | worker + kind^year", "--save", "model.srb")
    assert srb("predict", "model.srb", "panel.csv", "--absorbed", "-o", "effects.csv").code == 0
    found = pl.read_csv("effects.csv")
    assert found.equals(srb_cli.predict("model.srb", frame, absorbed=True))
    labels = frame.select(pl.col("worker").cast(pl.String), cell=pl.format("{}^{}", "kind", "year"))
    assert found["level"].to_list() == [each for own in labels for each in own.unique(maintain_order=True)]
    assert found["factor"].unique(maintain_order=True).to_list() == ["worker", "kind^year"]
    dummies = (labels.to_numpy()[:, :, None] == found["level"].to_numpy()).any(axis=1)
    # The last row gives the second factor a mean of 0.
    design = np.vstack([np.column_stack([dummies, frame["x"]]), np.r_[found["factor"] != "worker", 0]])
    np.testing.assert_allclose(found["effect"], np.linalg.lstsq(design, np.r_[frame["linear"], 0])[0][:-1], 1e-7, 1e-8)
    assert set(found["group"]) == {1}


@pytest.mark.parametrize("most", [-1, 1000])
def test_unlinked_levels_are_listed_in_groups_and_new_ones_without_an_effect(most, monkeypatch):
    monkeypatch.setattr(projection, "MOST_OTHER_LEVELS", most)
    frame = pl.concat([panel(), panel(1, 100, 5, 3).with_columns(pl.col("worker", "firm") + 1000)])
    result = srb_cli.fit(frame, formula="linear ~ x | worker + firm")
    with pytest.warns(UserWarning, match="No effect for 1 level|within a `group`") as caught:
        found = srb_cli.predict(
            result, pl.DataFrame({"worker": [1000, 0, 777], "firm": [1, None, 1001]}), absorbed=True
        )
    assert (found["group"].to_list(), len(caught)) == ([2, 1, None, 1, 2], 2)
    with pytest.raises(srb_cli.InputError, match="has none"):
        srb_cli.predict(srb_cli.fit(frame, formula="linear ~ x"), frame, absorbed=True)


@pytest.mark.parametrize(
    ("family", "flags"),
    [
        ("linear", "--simultaneous --anova --plot fit.png"),
        ("linear", "--errors hc3 --holdout 0.01"),
        ("poisson", "--cluster firm --cluster year"),
        ("logistic", ""),
    ],
)
@pytest.mark.filterwarnings("ignore:.*no interval")
def test_the_effects_alone(srb, family, flags):
    (frame := panel(workers=30)).write_parquet("panel.parquet")
    command = "fit", "panel.parquet", "--family", family, "--format", "json", *flags.split(), "--formula"
    alone = srb(*command, f"{family} ~ 1 | worker + year", "--save", "model.srb").result
    dummies = srb(*command, f"{family} ~ factor(worker) + factor(year)", "--save", "dummies.srb").result
    assert alone["coefficients"] == []
    for name in ("deviance", "null_deviance", "aic", "residual_df"):
        assert alone["model"][name] == pytest.approx(dummies["model"][name], 1e-8)
    ours, theirs = (srb_cli.predict(path, frame)["prediction"] for path in ("model.srb", "dummies.srb"))
    np.testing.assert_allclose(ours, theirs, 1e-6, 1e-9)


def test_an_estimated_theta_is_biased_in_a_short_panel():
    def codes(absorb, **options):
        options |= {"family": "negative-binomial", "absorb": absorb, "cluster": "worker"}
        return warning_codes(srb_cli.fit(panel(workers=200), response="negative", predictors="x", **options))

    assert "incidental_parameters" in codes("worker")
    assert "incidental_parameters" not in codes("worker", theta=2) + codes("year")


def test_a_large_parquet_dictionary_gives_the_same_levels(tmp_path):
    """Its entries are trimmed and taken for missing as the rows themselves would be."""
    random = np.random.default_rng(0)
    labels = np.array(["NA", " f1", *(f"f{each}" for each in range(9000))])[random.integers(0, 9002, 100_000)]
    frame = pl.DataFrame({"firm": labels, "x": random.normal(size=100_000), "y": random.normal(size=100_000)})
    frame.write_parquet(path := tmp_path / "panel.parquet", use_pyarrow=True)
    stored, held = (srb_cli.fit(each, absorb="firm", na="NA", resamples=20) for each in (path, frame))
    assert stored.data.rows_dropped == held.data.rows_dropped == {"missing": (labels == "NA").sum()}
    assert stored.model.absorbed[0].levels == len({each.strip() for each in labels}) - 1
    assert column(stored) == pytest.approx(column(held), 1e-9)
