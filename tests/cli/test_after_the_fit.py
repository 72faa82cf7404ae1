"""`effects`, `validate` and totals as commands."""

import inspect
import io
import json
from importlib import import_module

import polars as pl
import pytest

import srb_cli
from tests.support import mixed_table

TABLE = mixed_table().with_columns(pl.col("kind").replace({"p": "=$p\x1b[31m$"}))


@pytest.fixture
def files(srb):
    TABLE.write_csv("table.csv")
    srb_cli.fit(TABLE, formula="binary ~ a * kind", family="logistic", resamples=200).save("model.srb")
    return "model.srb", "table.csv"


@pytest.mark.parametrize("name", ["predict", "effects", "validate", "tariff"])
def test_every_flag_is_a_keyword(name):
    flags = {
        each.removeprefix("no_")
        for each in inspect.signature(getattr(import_module(f"srb_cli.cli.{name}"), name)).parameters
    }
    assert flags - {*inspect.signature(getattr(srb_cli, name)).parameters} <= {
        "format",
        "output",
        "plot",
        "quiet",
        "strict",
    }


@pytest.mark.parametrize(
    "command, rows", [("effects --by kind", "effects"), ("effects --at a --at kind", "means"), ("validate", "metrics")]
)
def test_the_formats_agree_and_text_stays_text(srb, files, tmp_path, command, rows):
    arguments = [*command.split(), *files]
    expected = [each["estimate"] for each in srb(*arguments, "--format", "json").result[rows]]
    csv, table = srb(*arguments, "--format", "csv").output, srb(*arguments, "--plot", "picture.svg").output
    assert pl.read_csv(io.StringIO(csv))["estimate"].to_list() == expected
    assert f"{expected[-1]:.4g}" in table and "\x1b" not in table + csv and ",=" not in csv
    assert "<svg" in (tmp_path / "picture.svg").read_text()


def test_totals_in_each_format(srb, files):
    arguments = ["predict", *files, "--total", "--by", "month", "--interval", "response", "--format"]
    rows = json.loads(srb(*arguments, "json").output)
    assert list(rows[0]) == ["month", "rows", "prediction", "std_error", "ci_low", "ci_high"]
    assert sum(each["prediction"] for each in rows) == pytest.approx(TABLE["binary"].sum())
    assert pl.read_csv(io.StringIO(srb(*arguments, "csv").output)).to_dicts() == rows
    assert f"{rows[0]['prediction']:.2f}" in srb(*arguments, "table").output


def test_a_total_over_its_exposure_is_headed_as_a_rate(srb, files):
    srb(
        "fit", "table.csv", "--formula", "count ~ a", "--family", "poisson", "--exposure", "years", "--save", "rate.srb"
    )
    table = srb("predict", "rate.srb", "table.csv", "--total", "--rate", "--format", "table").output
    assert "Rate" in table and "Total" not in table and f"{TABLE['count'].sum() / TABLE['years'].sum():.4g}" in table


def test_a_table_is_read_as_the_fits_was(srb, files):
    TABLE.with_columns(a=pl.when(pl.col("month") > 1).then("a").otherwise(-999)).write_csv("marked.csv")
    srb("fit", "marked.csv", "--formula", "real ~ a", "--na", "-999", "--save", "marked.srb")
    for command in ("effects", "validate"):
        counts = [
            srb(command, "marked.srb", "marked.csv", "--format", "json", *flags).result["data"]["rows_used"]
            for flags in ([], ["--not-na", "-999"])
        ]
        assert counts == [(TABLE["month"] > 1).sum(), 400]


def test_a_table_of_totals_ends_in_the_grand_total_and_csv_does_not(srb, files):
    arguments = ["predict", *files, "--total", "--by", "region"]
    last = srb(*arguments, "--format", "table").output.splitlines()[-1].split()
    assert last[:2] == ["All", "400"] and float(last[2]) == pytest.approx(TABLE["binary"].sum())
    assert pl.read_csv(srb(*arguments).output.encode())["region"].to_list() == ["east", "north", "west"]


def test_no_output_replaces_a_second_model(srb, files, tmp_path):
    (tmp_path / "old.srb").write_bytes(model := (tmp_path / "model.srb").read_bytes())
    assert srb("validate", *files, "--against", "old.srb", "-o", "old.srb").code == 2
    assert (tmp_path / "old.srb").read_bytes() == model
