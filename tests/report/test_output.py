import csv
import io
import json
import sys
import xml.etree.ElementTree as ElementTree
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import srb_cli
from tests.dense import DenseFit, design
from tests.support import FIXTURES, SAMPLES, column, mixed_table

FLIGHTS = ["fit", SAMPLES / "flights.csv", "--family", "logistic", "--gamma", 0.8]
HOSTILE = ["[red]x[/red]", "=1+1", "\x1b[2Jclear", "$a^$"]


def test_the_table(srb):
    outcome = srb(*FLIGHTS)
    assert outcome.code == 0
    for text in ("late = 1", "20,449 used of 21,049", "< 0.001", "root l2", "1,000 resamples of size 2,809"):
        assert text in outcome.output
    assert "\x1b" not in outcome.output + outcome.errors


def test_many_long_names_fit_in_eighty_columns(srb):
    names = [f"{'a_long_name_' * (place % 5)}{place}x" for place in range(301)]
    pl.DataFrame(np.random.default_rng(0).normal(size=(700, 301)) * 1e-7, names).write_parquet("wide.parquet")
    output = srb("fit", "wide.parquet", "--exp").output
    assert max(map(len, output.splitlines())) <= 80
    assert set(names) <= set(output.split())


def test_json_csv_and_replicates_hold_the_result_of_the_library(srb):
    expected = srb_cli.fit(SAMPLES / "flights.csv", family="logistic", gamma=0.8)
    assert srb(*FLIGHTS, "-o", "fit.json", "--replicates", "replicates.csv").output == ""
    assert json.loads(Path("fit.json").read_text()) | {"timing": 0} == expected.to_dict() | {"timing": 0}
    np.testing.assert_array_equal(pl.read_csv("replicates.csv"), expected.replicates)
    table = pl.read_csv(io.StringIO(srb(*FLIGHTS, "--format", "csv").output))
    np.testing.assert_array_equal(table["ci_low"], column(expected, "ci_low"))


def assert_holds(found, stored, free=frozenset()):
    """The numbers under the keys in `free` must be there, but may differ."""
    if isinstance(stored, dict):
        for key in stored.keys() - {"message", "files", "iterations", "read", "fit", "prepare", "resample", "total"}:
            if key in free:
                assert type(found[key]) is type(stored[key])
            else:
                assert_holds(found[key], stored[key], free)
    elif isinstance(stored, list):
        for pair in zip(found, stored, strict=True):
            assert_holds(*pair, free)
    else:
        assert found == (pytest.approx(stored, 1e-5) if isinstance(stored, float) else stored)


# The fixtures were written by srb 0.1.0. Never regenerate one: add a file for each new format version.
STORED_FLAGS = ["-x", "hour,origin", "--exp", "--estimate", "exp(10 * hour)", "--test", "origin", "--format", "json"]


def test_every_field_of_a_stored_result_is_still_given(srb):
    random = {"std_error", "ci_low", "ci_high", "exp_ci_low", "exp_ci_high", "p_value", "critical_value", "sigma_star"}
    found = srb(*FLIGHTS, *STORED_FLAGS, "--pool", "paper").result
    assert_holds(found, json.loads((FIXTURES / "result-v1.json").read_text()), random | {"quantile", "mc_error"})


def test_the_paper_fold_gives_the_stored_numbers_for_the_same_seed(srb):
    found = srb(*FLIGHTS[:4], *STORED_FLAGS, "--fold", "paper", "--root", "l2", "--root", "pivot", "--seed", 3).result
    assert_holds(found, json.loads((FIXTURES / "result-v1-paper.json").read_text()))


def test_the_report_gives_the_factor_to_the_standard_errors_of_r(srb):
    table = mixed_table(3000)
    table.write_csv("table.csv")
    factor = DenseFit(design(table, ["a"]), table["count"], "poisson").pool.std()
    outcome = srb("fit", "table.csv", "--formula", "count ~ a", "--family", "poisson")
    assert f"are {factor:.2f} times those of R's glm" in outcome.output and f"{factor:.2f} times R's" in outcome.errors
    assert "R's" not in "".join(srb("fit", "table.csv", "--formula", "binary ~ a", "--family", "logistic")[1:])


def test_a_number_that_does_not_exist_is_null(srb):
    mixed_table().select("a", copy="a", y="count").write_csv("table.csv")
    outcome = srb("fit", "table.csv", "--family", "tweedie", "--power", 1.5, "--format", "json")
    assert "NaN" not in outcome.output
    assert outcome.result["model"]["aic"] is None and outcome.result["coefficients"][2]["estimate"] is None


def test_names_stay_text(srb):
    pl.DataFrame(np.random.default_rng(0).normal(size=(50, 5)), [*HOSTILE, "y"]).write_csv("table.csv")
    output = srb("fit", "table.csv", "--replicates", "replicates.csv", "--plot", "fit.svg").output
    assert "[red]x[/red]" in output and "\\x1b[2Jclear" in output and "\x1b" not in output
    escaped = ["(Intercept)", "[red]x[/red]", "'=1+1", "\\x1b[2Jclear", "$a^$"]
    assert [row[0] for row in csv.reader(io.StringIO(srb("fit", "table.csv", "--format", "csv").output))][1:] == escaped
    assert Path("replicates.csv").read_text().splitlines()[0].split(",") == escaped
    assert "\x1b" not in srb("fit", "table.csv", "-y", "\x1b[2Jclean").errors
    assert ElementTree.parse("fit.svg").getroot().tag.endswith("svg")


@pytest.mark.parametrize(
    ("command", "name", "start"),
    [
        (FLIGHTS, "fit.pdf", b"%PDF"),
        (["compare", SAMPLES / "randhie.parquet", "--repeats", 2, "-R", 100], "gain.png", b"\x89PNG"),
        (["simulate", "-n", 500, "-p", 3, "--datasets", 2, "--repeats", 2, "--root", "pivot"], "error.svg", b"<?xml"),
    ],
)
def test_pictures(srb, command, name, start):
    assert srb(*command, "--plot", name).code == 0
    assert Path(name).read_bytes().startswith(start)


def test_a_picture_without_matplotlib(srb, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    outcome = srb(*FLIGHTS, "--plot", "fit.png")
    assert outcome.code == 2 and "the extra 'plot'" in outcome.errors
