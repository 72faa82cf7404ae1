import re
import shlex
from pathlib import Path

import polars as pl
import pytest

from tests.support import mixed_table


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("tabel.csv", "Did you mean 'table.csv'"),
        ("none/*.csv", "No file matches"),
        ("ftp://127.0.0.1/table.csv", "Download it first"),
        ("table.csv -y reel", "Did you mean 'real'"),
        ("table.csv --family poison", "Did you mean 'poisson'"),
        ("table.csv -y count -x a --family logistic", "more than two values"),
        ("table.csv -y region -x a", "holds text"),
        ("table.csv -y count -x a --family gamma", "above 0"),
        ("table.csv -y trials -x a --family binomial --trials events", "between 0 and the trials"),
        ("table.csv -y real -x infinite", "'infinite' is infinite in"),
        ("table.csv -y real -x a --weights a", "negative"),
        ("table.csv -y real -x a --where 'a > 100'", "No rows are left"),
        ("table.csv -y real -x a --categorical a", "more rows than terms"),
        ("table.csv -y real -x real", "both the response and a predictor"),
        ("table.csv -y real -x region --reference region=wets", "Did you mean 'west'"),
        ("table.csv -y real -x a --where \"a IN (SELECT a FROM read_csv('table.csv'))\"", "subquery"),
        ("table.csv --gamma 0", "--gamma must be"),
        ("table.csv --gamma 1.5", "--gamma must be"),
        ("table.csv --gamma nan", "--gamma must be"),
        ("table.csv --gamma much", "--gamma"),
        ("table.csv --gamma 0.8 --time-gain 5", "Keep one"),
        ("table.csv --method rb --gamma 0.8", "Keep one"),
        ("table.csv --robust --cluster firm", "Keep one"),
        ("table.csv --family poisson --link logit", "does not suit"),
        ("table.csv --family tweedie --power 0.5", "--power"),
        ("table.csv --level 95", "0.95"),
        ("table.csv -y real -x a -R 1000000000", "limit"),
        ("table.csv --memory lots", "not a size"),
        ("table.csv -o table.csv", "also an input"),
        ("table.csv -o out.json --save out.json", "also --output"),
        ("table.csv -o none/out.json", "folder does not exist"),
        ("table.csv --plot out.gif", ".png"),
        ("table.csv --colour", "--colour"),
    ],
)
def test_one_message_and_exit_2(srb, arguments, message):
    table = mixed_table().with_columns(pl.col("a") - 1, infinite=1 / pl.col("binary")).write_csv()
    Path("table.csv").write_text(table)
    outcome = srb("fit", *shlex.split(arguments))
    assert (outcome.code, outcome.output, len(outcome.errors.splitlines())) == (2, "", 1)
    assert outcome.errors.startswith("error: ") and message in outcome.errors
    assert [path.name for path in Path().iterdir()] == ["table.csv"] and Path("table.csv").read_text() == table


@pytest.mark.parametrize("formula", ["real ~ a + region", "real ~ poly(a, 12)"])
def test_the_advised_number_of_resamples_is_accepted(srb, formula):
    mixed_table().write_csv("table.csv")
    command = ["fit", "table.csv", "--formula", formula, "--memory", "64MB", "-R"]
    advised = re.search(r"\(-R\) to (\d+)", srb(*command, "300000000").errors)[1]
    assert srb(*command, advised).code == 0
    assert srb(*command, str(int(advised) + 1)).code == 2
