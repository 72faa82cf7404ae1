"""Cross-validation, and penalties together with the other features: supported, or refused with the cause."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import srb_cli
from tests.support import column, mixed_table, warning_codes

TABLE = mixed_table(600).with_columns(pl.col("count") * (1 + pl.col("firm") % 3), part=pl.int_range(600) % 3)
MODELS = [
    {"formula": "count ~ a + s(b) + (1 | firm)"},
    {"formula": "count ~ a + b + C(firm)", "penalty": "ridge", "strength": 0.01},
    {"formula": "count ~ a + b + C(firm)", "penalty": "elastic-net", "strength": 0.01},
]


@pytest.mark.parametrize("formula", ["count ~ a + region", "count ~ a + (1 | firm)"])
def test_cv_validates_each_row_by_a_fit_to_the_other_folds(formula):
    options = {"formula": formula, "family": "poisson", "exposure": "years", "weights": "weight"}
    found = srb_cli.fit(TABLE, cv="part", **options).validation
    parts = TABLE.partition_by("part")
    fits = [srb_cli.fit(TABLE, where=f"part != {part}", **options) for part in range(3)]
    mean = np.concatenate([srb_cli.predict(*pair)["prediction"] for pair in zip(fits, parts, strict=True)])
    counts, weights = pl.concat(parts).select("count", "weight").to_numpy().T
    deviances = 2 * (counts * np.log(counts.clip(1) / mean) - counts + mean)
    assert_allclose(found.metrics[0].estimate, np.average(deviances, weights=weights), 1e-6)
    assert (found.folds, found.data.rows_used) == (3, 600)


def test_cv_counts_the_rows_that_the_other_folds_cannot_predict():
    table = TABLE.with_columns(region=pl.when(pl.int_range(600) == 7).then(pl.lit("alone")).otherwise("region"))
    result = srb_cli.fit(table, formula="real ~ a + region", cv=4)
    assert result.validation.data.rows_used == 599 and "cv_undetermined" in warning_codes(result)


def test_seeded_folds_keep_clusters_whole():
    """The response is its firm's own, so only folds that split the firms can predict it."""
    table = TABLE.with_columns(y=pl.col("firm").sin() + pl.col("a") / 100)
    split, whole = (
        srb_cli.fit(table, formula="y ~ C(firm)", penalty="lasso", **options).penalty.path
        for options in ({}, {"cluster": "firm"})
    )
    assert min(each.cv_deviance for each in split) < 0.01 < 0.4 < min(each.cv_deviance for each in whole)


def test_seeded_folds_share_out_the_rows_behind_a_count():
    """Each level is one counted row, which could not be predicted if it stayed in one fold."""
    table = TABLE.group_by("firm").agg(pl.col("real").mean(), copies=pl.len() * 5).sort("firm")
    path = srb_cli.fit(table, formula="real ~ C(firm)", counts="copies", penalty="lasso").penalty.path
    assert path[-1].cv_deviance < path[0].cv_deviance / 1000


def test_folds_depend_on_the_seed_and_not_on_how_the_rows_are_kept(tmp_path):
    table = mixed_table(30_000)
    table.write_parquet(tmp_path / "t.parquet", row_group_size=4001)
    options = {"formula": "count ~ a + b + region", "family": "poisson", "penalty": "lasso"}
    whole, spilled, reseeded = (
        [each.cv_deviance for each in srb_cli.fit(data, **options, **more).penalty.path[:100]]
        for data, more in ((table, {}), (tmp_path / "t.parquet", {"memory": "1MB"}), (table, {"seed": 1}))
    )
    assert_allclose(whole, spilled, 1e-7)
    assert not np.allclose(whole, reseeded, 1e-6, 0)


@pytest.mark.parametrize("model", MODELS)
def test_counts_are_repeated_rows(model):
    repeated = TABLE[np.repeat(np.arange(600), TABLE["weight"])]
    counted, written = (
        srb_cli.fit(table, family="quasipoisson", **model, **options)
        for table, options in ((TABLE, {"counts": "weight"}), (repeated, {}))
    )
    for field in ("estimate", "std_error"):
        assert_allclose(column(counted, field), column(written, field), 1e-4, 1e-6)


@pytest.mark.parametrize("model", MODELS)
def test_a_saved_model_serves_every_command(model, tmp_path):
    result = srb_cli.fit(TABLE, family="poisson", holdout=0.2, **model)
    result.save(path := tmp_path / "m.srb")
    rows = TABLE.head(50)
    means = srb_cli.predict(path, rows)["prediction"]
    assert_allclose(srb_cli.effects(path, rows, of="a").effects[0].estimate, means.mean() * column(result)[1], 1e-5)
    assert_allclose(
        srb_cli.validate(path, TABLE, rows="held").metrics[0].estimate, result.validation.metrics[0].estimate
    )


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("real ~ (a | firm)", "no random slopes"),
        ("real ~ (1 + a | firm)", "no random slopes"),
        ("real ~ a:(1 | firm)", "must stand alone"),
        ("real ~ s(a) * kind", "must stand alone"),
        ("real ~ region + (1 | region)", "both as a factor and as a random intercept"),
        ("real ~ (1 | a)", "a level for each of the 600 rows"),
        ("real ~ (1 | I(a > -9))", "two levels or more"),
        ("real ~ s(binary)", "at least 3 different values"),
        ("real ~ s(region)", "text as a number"),
        ("real ~ s(a, k = 2)", "from 3 to 100"),
        ("real ~ s(a, bs = 'cr')", "cannot take the argument 'bs'"),
        ("real ~ s(a) | firm", "absorbed effects"),
        ("real ~ s(a);--method;rb", "--method rb"),
        ("real ~ s(a);--penalty;ridge", "has its own"),
        ("binary ~ a;--family;logistic;--firth;--penalty;ridge", "--firth"),
        ("real ~ a;--penalty;lasso;--test;a", "--test needs intervals"),
        ("real ~ s(a);--test;s(a)", "on its own line"),
        ("real ~ s(a) | b ~ years", "cannot be combined"),
        ("real ~ a | b ~ years;--penalty;ridge", "cannot be combined"),
        ("real ~ a | b ~ years;--cv;3", "cannot be combined"),
        ("real ~ a;--sampling-weights;weight;--penalty;ridge", "survey"),
        ("real ~ a;--penalty;lasso;--alpha;0.3", "elastic-net only"),
        ("real ~ a;--penalty;lasso;--lambda;-1", "a number above 0"),
        ("real ~ a;--lambda;1", "Add --penalty"),
        ("real ~ a;--penalty;ridge;--unpenalized;a", "no term to fall on"),
        ("real ~ a;--penalty;ridge;--unpenalized;z", "--unpenalized names 'z'"),
        ("real ~ a;--cv;1", "from 2 to 100"),
        ("real ~ a;--cv;b", "600 values"),
        ("real ~ a;--cv;5;--cluster;kind", "5 folds need as many clusters"),
        ("real ~ a | firm;--cv;5", "absorbed effects"),
        ("real ~ a;--cv;5;--holdout;0.2", "Keep one"),
    ],
)
def test_refusals(srb, flags, cause):
    TABLE.write_csv("t.csv")
    outcome = srb("fit", "t.csv", "--formula", *flags.split(";"))
    assert outcome.code == 2 and cause in " ".join(outcome.errors.split())
