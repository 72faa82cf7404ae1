import datetime

import numpy as np
import polars as pl
import pytest

import srb_cli
from tests.support import assert_same_fit, column, mixed_table, terms

TABLE = mixed_table().select("a", "region", "binary")


def test_the_default_response():
    assert srb_cli.fit(TABLE).model.response == "binary"
    assert srb_cli.fit(TABLE.rename({"a": "Target"})).model.response == "Target"
    assert srb_cli.fit(TABLE, response="A", predictors="REGION").model.response == "a"


@pytest.mark.parametrize(
    ("no", "yes", "event"),
    [(False, True, "TRUE"), ("no", "yes", "yes"), (1, 2, "2"), (-1.0, 1.0, "1"), ("alive", "dead", "dead")],
)
def test_a_two_valued_response_in_any_spelling(no, yes, event):
    spelled = TABLE.with_columns(pl.col("binary").replace_strict({0: no, 1: yes}))
    result, plain = srb_cli.fit(spelled, family="logistic"), srb_cli.fit(TABLE, family="logistic")
    assert result.model.event == event
    assert_same_fit(result, plain)
    np.testing.assert_allclose(column(srb_cli.fit(spelled, family="logistic", event=no)), -column(plain), 1e-7)


def test_another_reference_level():
    plain, moved = srb_cli.fit(TABLE), srb_cli.fit(TABLE, reference={"region": "west"})
    assert terms(moved) == ["(Intercept)", "a", "region[east]", "region[north]"]
    base, slope, north, west = column(plain)
    np.testing.assert_allclose(column(moved), [base + west, slope, -west, north - west])


def test_numbers_as_levels_sort_as_numbers():
    frame = TABLE.with_columns(region=pl.col("region").replace_strict({"east": 2, "north": 10, "west": 9}))
    assert terms(srb_cli.fit(frame, categorical="region"))[2:] == ["region[9]", "region[10]"]


def test_identifiers_text_dates_and_lists_are_no_default_predictors():
    row = pl.int_range(400)
    frame = TABLE.with_columns(
        customer_id=row * 3, code="K" + row.cast(str), day=(row % 50).cast(pl.Date), items=pl.concat_list("a", "a")
    )
    result = srb_cli.fit(frame, response="binary")
    assert_same_fit(result, srb_cli.fit(TABLE))
    notes = " ".join(note.message for note in result.notes)
    assert all(f"'{name}'" in notes for name in ("customer_id", "code", "day", "items"))


@pytest.mark.parametrize("pattern", ["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%d%b%Y", "%Y-%m-%dT%H:%M:%SZ"])
def test_a_date_that_is_asked_for_counts_in_days(tmp_path, pattern):
    days = 19_000 + np.arange(400) * 7 % 300
    texts = [(datetime.date(1970, 1, 1) + datetime.timedelta(int(day))).strftime(pattern) for day in days]
    TABLE.with_columns(day=pl.Series(texts)).write_csv(tmp_path / "dates.csv")
    dated = srb_cli.fit(tmp_path / "dates.csv", formula="a ~ day", where="day >= '2022-02-01'")
    assert_same_fit(dated, srb_cli.fit(TABLE.with_columns(day=days), formula="a ~ day", where="day >= 19024"))


def test_a_dot_and_backticks_in_a_formula():
    frame = TABLE.rename({"a": "my a"}).with_columns(other=pl.col("my a") ** 2)
    assert terms(srb_cli.fit(frame, formula="binary ~ . - other - region + log(abs(`my a`))")) == [
        "(Intercept)",
        "my a",
        "log(abs(`my a`))",
    ]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("a ~ log(binary)", rf"'log\(binary\)' is infinite or undefined in {(TABLE['binary'] == 0).sum()} rows"),
        ("a ~ I(region + 1)", "text as a number"),
        ("a ~ I(open('made', 'w'))", "no function 'open'"),
        ("a ~ I(binary.__class__)", "no column"),
        ("a ~ (" + "+".join(f"I(binary + {shift})" for shift in range(30)) + ")**64", "limit"),
        ("a ~ I(" + "-" * 5000 + "binary)", "limit"),
        ("a + binary", "one ~"),
    ],
    ids=range(7),
)
def test_a_bad_formula(formula, message):
    with pytest.raises(srb_cli.InputError, match=message):
        srb_cli.fit(TABLE, formula=formula)
